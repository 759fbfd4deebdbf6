"""Tables, checkpoints and results, in a folder or wherever else fsspec can write.

A blob is written once, under a path of its own, before the row that points to it. So a write that
fails half-way is never read.
"""

import math
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.errors import Unavailable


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

    def read(self, path: str) -> bytes:
        return self.read_many([path])[0]

    def read_many(self, paths: list[str]) -> list[bytes]:
        """Raises `FileNotFoundError` for a blob that is gone."""
        full = [self._full(path) for path in paths]
        with _outages(passing=FileNotFoundError):
            contents = self._files.cat_ranges(full, [None] * len(full), [None] * len(full))
            for content in contents:
                if isinstance(content, Exception):
                    raise content
        return list(contents)

    def remove(self, path: str) -> None:
        """Remove a blob or a folder of them, if it is there."""
        with _outages(), suppress(FileNotFoundError):
            self._files.rm(self._full(path), recursive=True)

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
        path = f"probes/{secrets.token_hex(8)}"
        self.write(path, b"probe")
        self.remove(path)

    def _full(self, path: str) -> str:
        return f"{self._root.rstrip('/')}/{path}"


@contextmanager
def _outages(passing: type[Exception] = InputError) -> Iterator[None]:
    """Each fsspec back end has exceptions of its own, so all are taken as an outage."""
    try:
        yield
    except passing:
        raise
    except Exception as error:
        raise Unavailable("The blob store is unreachable or full.") from error
