"""How a long-lived process of ours manages its memory."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The options of glibc's mallopt: M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, at its largest.
_ALLOCATOR = {-1: 2**28, -2: 2**26, -3: 2**25}


def keep_freed_memory() -> None:
    """Have the allocator keep up to 256 MiB that it would give back to the system.

    A worker's threads would otherwise take each large array as fresh pages, which costs more than
    most of what is then done with it.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def starting_up() -> Iterator[None]:
    """Collect nothing during the block, and afterwards never look at what it made.

    Imports make much that lasts and little garbage. Walking it slows them, and later stalls the
    process at each full collection.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
