"""Keeps a dispatcher running beside the API.

The dispatcher has a process of its own, because Ray ends a driver whose cluster has died, and
because the API should answer however busy the dispatcher is.
"""

import json
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress

from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.store.errors import Unavailable

logger = logging.getLogger(__name__)

# A socket's path holds 107 bytes, of which Ray takes about 64.
_LONGEST_TEMP_PATH = 28
_LONGEST_BACKOFF_SECONDS = 30.0
# Time to release leases and stop Ray, beyond the time allowed for chunks to end.
_EXIT_SECONDS = 15.0


class Supervisor:
    def __init__(self, store: Store, settings: Settings) -> None:
        # Of the dispatcher, while it runs.
        self.name = ""
        self._store = store
        self._settings = settings
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._supervise, daemon=True)
        ours, self._theirs = socket.socketpair(type=socket.SOCK_DGRAM)
        store.signals.link(ours)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _supervise(self) -> None:
        backoff = 0.0
        while not self._stopping.wait(backoff):
            started = time.monotonic()
            name = self.name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
            try:
                status = self._run_once()
            except OSError as error:
                status = error.errno or 1
                logger.error("The dispatcher cannot start: %s", error)
            # It is known to be dead, so its jobs need not wait for their leases to run out.
            with suppress(Unavailable):
                self._store.leases.recover(name)
                self._store.dispatchers.retire(name)
            if not self._stopping.is_set():
                logger.error("The dispatcher ended with status %d, and is started again.", status)
            lasted = time.monotonic() - started > _LONGEST_BACKOFF_SECONDS
            backoff = 0.0 if lasted else min(2 * backoff + 0.5, _LONGEST_BACKOFF_SECONDS)

    def _run_once(self) -> int:
        short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP_PATH
        scratch = tempfile.mkdtemp(prefix="qi", dir=None if short else "/tmp")
        orders = {
            "name": self.name,
            "scratch": scratch,
            "signals": self._theirs.fileno(),
            "settings": self._settings.model_dump(mode="json"),
        }
        try:
            # -P keeps the user's folder off the import path. A session of its own keeps Ctrl-C
            # from reaching Ray before the jobs are handed back.
            with subprocess.Popen(
                [sys.executable, "-P", "-m", "quantinfer.service.dispatcher"],
                stdin=subprocess.PIPE,
                bufsize=0,
                pass_fds=[self._theirs.fileno()],
                start_new_session=True,
            ) as process:
                assert process.stdin is not None
                process.stdin.write(json.dumps(orders).encode() + b"\n")
                while process.poll() is None and not self._stopping.wait(0.1):
                    pass
                self.name = ""
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(self._settings.shutdown_seconds + _EXIT_SECONDS)
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            return process.returncode
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
