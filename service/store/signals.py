"""Wake-ups between threads and processes.

A signal says only that something may have changed. It can be lost, so whoever waits on one also
looks at the database now and then.
"""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress

import sqlalchemy as sa

CHANNEL = "quantinfer"
# The topics, beside the id of each job.
QUEUED = "queued"
WITHDRAWN = "withdrawn"
_LOOK_SECONDS = 0.5


class Signals:
    """Carried by LISTEN and NOTIFY on PostgreSQL, and over a socket pair on SQLite."""

    def __init__(self, postgresql: sa.Engine | None) -> None:
        self._postgresql = postgresql
        self._callbacks: list[Callable[[str], None]] = []
        self._peer: socket.socket | None = None
        self._closed = threading.Event()

    def subscribe(self, callback: Callable[[str], None]) -> None:
        """`callback` is called with each topic, from any thread."""
        self._callbacks.append(callback)
        if self._postgresql is not None:
            threading.Thread(target=self._listen, args=[self._postgresql], daemon=True).start()
            self._postgresql = None

    def link(self, peer: socket.socket) -> None:
        """Exchange signals with the process at the other end of a datagram socket."""
        self._peer = peer
        threading.Thread(target=self._receive, args=[peer], daemon=True).start()

    def publish(self, topic: str) -> None:
        self._deliver(topic)
        if self._peer is not None:
            with suppress(OSError):
                self._peer.send(topic.encode(), socket.MSG_DONTWAIT)

    def close(self) -> None:
        self._closed.set()
        self._callbacks = []

    def _deliver(self, topic: str) -> None:
        for callback in self._callbacks:
            # The subscriber's event loop may have closed.
            with suppress(RuntimeError):
                callback(topic)

    def _receive(self, peer: socket.socket) -> None:
        with suppress(OSError):
            while topic := peer.recv(256):
                self._deliver(topic.decode())

    def _listen(self, engine: sa.Engine) -> None:
        import psycopg

        arguments, options = engine.dialect.create_connect_args(engine.url)
        options = {"connect_timeout": 5, "keepalives_idle": 30, **options, "autocommit": True}
        while not self._closed.is_set():
            with suppress(psycopg.Error), psycopg.connect(*arguments, **options) as connection:
                connection.execute(f"LISTEN {CHANNEL}")
                while not self._closed.is_set():
                    for notice in connection.notifies(timeout=_LOOK_SECONDS):
                        self._deliver(notice.payload)
            self._closed.wait(_LOOK_SECONDS)
