"""The embedded Ray's folder, which lies where cleaners of temporary files look."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path


class Scratch:
    """Made once Ray has started in `folder`, and kept for the life of the process."""

    def __init__(self, folder: Path) -> None:
        # systemd's cleaner passes over a folder that is locked. The descriptor stays open.
        with suppress(OSError):
            fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)
        sockets = [path for path in folder.glob("session_latest/sockets/*") if path.is_socket()]
        self._needed = [*folder.iterdir(), folder / "session_latest" / "logs", *sockets]

    def check(self) -> None:
        """Without these files Ray runs on, says nothing, and can start no more workers."""
        for path in self._needed:
            if not path.exists():
                raise FileNotFoundError(
                    f"Ray's {path} was removed, probably by a cleaner of temporary files. "
                    "Set TMPDIR to a folder with a short path that is not cleaned."
                )
