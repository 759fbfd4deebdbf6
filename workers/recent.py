"""A cache that keeps the values used most recently, up to a number of bytes."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class _Entry(NamedTuple, Generic[Value]):
    value: Value
    size: int
    used_at: float


class Recent(Generic[Key, Value]):
    """Safe to share between threads. The newest value is kept even if it alone is too large."""

    def __init__(self, capacity: int, dropped: Callable[[Value], None] = lambda _: None) -> None:
        """`dropped` is called with each value that leaves."""
        self._capacity = capacity
        self._dropped = dropped
        self._entries: OrderedDict[Key, _Entry[Value]] = OrderedDict()
        self._size = 0
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Key) -> Value | None:
        with self._lock:
            if (entry := self._entries.pop(key, None)) is None:
                return None
            self._entries[key] = _Entry(entry.value, entry.size, time.monotonic())
            return entry.value

    def put(self, key: Key, value: Value, size: int) -> None:
        with self._lock:
            self.drop(key)
            while self._entries and self._size + size > self._capacity:
                self.drop(next(iter(self._entries)))
            self._entries[key] = _Entry(value, size, time.monotonic())
            self._size += size

    def drop(self, key: Key) -> None:
        with self._lock:
            if (entry := self._entries.pop(key, None)) is not None:
                self._size -= entry.size
                self._dropped(entry.value)

    def drop_unused(self, seconds: float) -> None:
        """Drop the values that were last used more than `seconds` ago."""
        with self._lock:
            while self._entries:
                key, entry = next(iter(self._entries.items()))
                if time.monotonic() - entry.used_at <= seconds:
                    return
                self.drop(key)
