"""Compiled kernels on disk. A fault of the disk or of a file costs a compilation and no more."""

import hashlib
import os
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from quantinfer.engine.devices import cache_directory

# Room for about a thousand kernels. Beyond it, those that were used least recently go.
_MOST_BYTES = 2**28
# What even an empty file, such as a lock, is taken to occupy.
_BLOCK_BYTES = 4096
# A process that is suspended while it compiles must not hold the others up for good.
_PATIENCE_SECONDS = 60.0
_POLL_SECONDS = 0.02
_SEAL_BYTES = hashlib.sha256().digest_size


def read(key: str) -> bytes | None:
    """Return what this user wrote under `key`, if it is there and whole."""
    with suppress(OSError), (_folder() / key).open("rb") as file:
        # A kernel is machine code, so whoever could write the file could run anything as us.
        if _is_private(os.fstat(file.fileno())):
            seal, packed = file.read(_SEAL_BYTES), file.read()
            if seal == _seal(key, packed):
                with suppress(OSError):
                    os.utime(file.name)
                return zlib.decompress(packed)
    return None


def write(key: str, content: bytes) -> None:
    packed = zlib.compress(content, 1)
    with suppress(OSError):
        folder = _folder()
        descriptor, draft = tempfile.mkstemp(dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(key, packed) + packed)
            os.replace(draft, folder / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(folder)


@contextmanager
def turn(key: str) -> Iterator[None]:
    """Wait for any other process that is making `key`. The lock ends with its holder's process."""
    with ExitStack() as held:
        # filelock's Timeout is an OSError too.
        with suppress(OSError, NotImplementedError):
            lock = FileLock(_folder() / f"{key}.lock", mode=0o600, fallback_to_soft=False)
            held.enter_context(lock.acquire(_PATIENCE_SECONDS, _POLL_SECONDS))
        yield


def _folder() -> Path:
    """Each user has a folder, since several may be given the same cache directory."""
    try:
        folder = cache_directory() / f"kernels-{os.getuid() if os.name == 'posix' else 0}"
    except RuntimeError as error:
        raise FileNotFoundError("This user has no home directory.") from error
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.is_symlink() or not _is_ours(folder.stat()):
        raise PermissionError(f"{folder} is not this user's own folder.")
    return folder


def _is_ours(status: os.stat_result) -> bool:
    return os.name != "posix" or status.st_uid == os.getuid()


def _is_private(status: os.stat_result) -> bool:
    shared = os.name == "posix" and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return _is_ours(status) and not shared


def _seal(key: str, packed: bytes) -> bytes:
    """It covers the key, so that a file under another's name is refused too."""
    return hashlib.sha256(key.encode() + packed).digest()


def _prune(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        with suppress(FileNotFoundError):
            status = path.lstat()
            files.append((status.st_mtime_ns, max(status.st_size, _BLOCK_BYTES), path))
    room = _MOST_BYTES
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
