"""Keeps Python's garbage collector away from what a process of ours holds for life."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
