"""Wake-ups between threads and processes.

A signal says only that something may have changed. It can be lost, so whoever waits on one also
looks at the database now and then.
"""

import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import sqlalchemy as sa

CHANNEL = "quantinfer"
# The topics, beside the id of each job and batch, and that of each owner's events.
QUEUED = "queued"
WITHDRAWN = "withdrawn"
_LOOK_SECONDS = 0.5
# PostgreSQL carries messages of under 8,000 bytes, and a topic has at most 32.
_MESSAGE_BYTES, _TOPICS_A_MESSAGE = 8000, 200


def messages_of(topics: Sequence[str]) -> Iterator[str]:
    """Join topics into few messages, since a transaction may end a thousand jobs."""
    for first in range(0, len(topics), _TOPICS_A_MESSAGE):
        yield " ".join(topics[first : first + _TOPICS_A_MESSAGE])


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

    def publish(self, message: str) -> None:
        self._deliver(message)
        if self._peer is not None:
            with suppress(OSError):
                self._peer.send(message.encode(), socket.MSG_DONTWAIT)

    def close(self) -> None:
        self._closed.set()
        self._callbacks = []

    def _deliver(self, message: str) -> None:
        for callback in self._callbacks:
            # The subscriber's event loop may have closed.
            with suppress(RuntimeError):
                for topic in message.split():
                    callback(topic)

    def _receive(self, peer: socket.socket) -> None:
        with suppress(OSError):
            while message := peer.recv(_MESSAGE_BYTES):
                self._deliver(message.decode())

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
