"""Waiting for a job, a batch or an owner's events to change, for long polls and event streams."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from quantinfer.service.store.signals import Signals


class Watch:
    def __init__(self) -> None:
        self.closing = False
        self._events: defaultdict[str, set[asyncio.Event]] = defaultdict(set)

    def listen(self, signals: Signals) -> None:
        loop = asyncio.get_running_loop()

        def hear(topic: str) -> None:
            if topic in self._events:
                loop.call_soon_threadsafe(self._wake, topic)

        signals.subscribe(hear)

    @contextmanager
    def topic(self, topic: str) -> Iterator[asyncio.Event]:
        """An event that is set when the topic's subject may have changed."""
        event = asyncio.Event()
        self._events[topic].add(event)
        try:
            yield event
        finally:
            self._events[topic].remove(event)
            if not self._events[topic]:
                del self._events[topic]

    def close(self) -> None:
        """End all waits, so that the server can stop."""
        self.closing = True
        for topic in self._events:
            self._wake(topic)

    def _wake(self, topic: str) -> None:
        for event in self._events.get(topic, ()):
            event.set()
