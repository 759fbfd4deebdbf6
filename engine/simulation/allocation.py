"""Keeps the allocator and the garbage collector from slowing a batch of small replications."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np


@contextmanager
def short_lived(count: int) -> Iterator[None]:
    """Run a batch of `count` replications, nearly all of whose objects end with it.

    They live just long enough for Python to take them for lasting, and then to walk every object of
    the process in search of cycles. So the collector waits for the batch's end. A lone replication
    may be long, and is left alone.
    """
    _reuse_large_blocks()
    paused = count > 1 and gc.isenabled()
    if paused:
        gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.enable()


@cache
def _reuse_large_blocks() -> None:
    """Lead glibc to reuse a stack's arrays, where it would map fresh pages for each.

    It does so for sizes up to that of the largest block that was ever freed, if that is under
    32 MiB. The block here is never touched, and no option of the user's process is changed.
    """
    np.empty(2**25 - 2**16, np.uint8)
