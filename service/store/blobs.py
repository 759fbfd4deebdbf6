"""Tables, checkpoints and results, in a folder or wherever else fsspec can write.

A blob is written once, under a path of its own, before the row that points to it. So a write that
fails half-way is never read.
"""

import io
import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import BinaryIO, cast

import fsspec
from fsspec.implementations.local import LocalFileSystem

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.errors import NotRemoved, Unavailable

_PROBE = "probes/" + "0" * 16
_COPY_BYTES = 2**24


def job_folder(job_id: str) -> str:
    return f"jobs/{job_id}"


def parts_folder(job_id: str) -> str:
    return f"{job_folder(job_id)}/parts"


class Blobs:
    def __init__(self, url: str) -> None:
        try:
            # Other processes write too, so a cached listing would be stale.
            self._files, self._root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            message = f"Cannot open the blob store: {error}. S3 needs: pip install s3fs."
            raise InputError("invalid_setting", message, "blob_url") from None
        self._local = isinstance(self._files, LocalFileSystem)

    @contextmanager
    def create(self, path: str) -> Iterator[BinaryIO]:
        """A file to write. It is durable when the block ends, and removed if the block fails."""
        full = self._full(path)
        try:
            with _outages():
                if self._local:
                    os.makedirs(os.path.dirname(full), exist_ok=True)
                with self._files.open(full, "wb") as file:
                    yield file
                    if self._local:
                        file.flush()
                        os.fsync(file.fileno())
        except BaseException:
            with suppress(Unavailable):
                self.remove(path)
            raise

    def write(self, path: str, content: bytes) -> None:
        with self.create(path) as file:
            file.write(content)

    def copy(self, source: str, path: str) -> None:
        """Copy a blob a piece at a time. Raises `FileNotFoundError` if it is gone."""
        original = self.open(source)
        with self.create(path) as file:
            shutil.copyfileobj(original, file, _COPY_BYTES)

    def read(self, path: str, start: int | None = None, stop: int | None = None) -> bytes:
        """Return a blob, or a range of its bytes. Raises `FileNotFoundError` if it is gone."""
        with _outages(passing=FileNotFoundError):
            content: bytes = self._files.cat_file(self._full(path), start=start, end=stop)
        return content

    def open(self, path: str) -> BinaryIO:
        """Return a file that fetches only the bytes that are read from it, and needs no closing."""
        with _outages(passing=FileNotFoundError):
            size = self._files.size(self._full(path))
        return cast(BinaryIO, _Ranges(partial(self.read, path), size))

    def remove(self, path: str) -> None:
        """Remove a blob or a folder of them, if it is there."""
        full = self._full(path)
        with _outages():
            with suppress(FileNotFoundError, PermissionError):
                self._files.rm(full, recursive=True)
            # S3 answers a bulk delete with an error for each key, and s3fs drops those.
            left = self._files.find(full)
        if left:
            raise NotRemoved("The blob store refuses to delete.")

    def sizes(self, folder: str) -> dict[str, int]:
        """The bytes of each blob in a folder, at any depth."""
        with _outages():
            found = self._files.find(self._full(folder), detail=True)
        return {name.removeprefix(self._full("")): facts["size"] for name, facts in found.items()}

    def written_at(self, path: str) -> float:
        """In seconds since 1970. Infinite if the blob is gone, or the back end does not say."""
        with _outages(), suppress(FileNotFoundError, NotImplementedError):
            return float(self._files.modified(self._full(path)).timestamp())
        return math.inf

    def probe(self) -> None:
        """Raise `Unavailable` unless a blob can be written."""
        # One name for all, so that a store that refuses to delete keeps one blob and no more.
        self.write(_PROBE, b"probe")
        with suppress(NotRemoved):
            self.remove(_PROBE)

    def _full(self, path: str) -> str:
        return f"{self._root.rstrip('/')}/{path}"


class _Ranges(io.RawIOBase):
    """A file of `size` bytes, each read of which is a call of `fetch(start, stop)`."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._at, io.SEEK_END: self._size}[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._at + size, self._size)
        content = self._fetch(self._at, stop) if stop > self._at else b""
        self._at += len(content)
        return content


@contextmanager
def _outages(passing: type[Exception] = InputError) -> Iterator[None]:
    """Each fsspec back end has exceptions of its own, so all are taken as an outage."""
    try:
        yield
    except passing:
        raise
    except Exception as error:
        raise Unavailable("The blob store is unreachable or full.") from error
