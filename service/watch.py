"""Waiting for a job to change, for long polls and event streams."""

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
    def job(self, job_id: str) -> Iterator[asyncio.Event]:
        """An event that is set when the job may have changed."""
        event = asyncio.Event()
        self._events[job_id].add(event)
        try:
            yield event
        finally:
            self._events[job_id].remove(event)
            if not self._events[job_id]:
                del self._events[job_id]

    def close(self) -> None:
        """End all waits, so that the server can stop."""
        self.closing = True
        for job_id in self._events:
            self._wake(job_id)

    def _wake(self, job_id: str) -> None:
        for event in self._events.get(job_id, ()):
            event.set()
