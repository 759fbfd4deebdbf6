"""Batches of jobs on a server, as `Client.batches`."""

import builtins
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from quantinfer import arguments
from quantinfer.api_schemas import batches
from quantinfer.api_schemas.batches import Batch, BatchPage, BatchStatus
from quantinfer.api_schemas.errors import InputError
from quantinfer.arguments import Fields
from quantinfer.progress import progress_bar
from quantinfer.reports.files import require_writable
from quantinfer.results import Result
from quantinfer.transport import (
    LONG_TIMEOUT,
    POLL_SECONDS,
    Transport,
    as_json,
    idempotency_header,
    path_of,
    query_of,
)

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = {".jsonl": "jsonl", ".parquet": "parquet", ".csv": "csv"}


class BatchItem(batches.BatchItem):
    """A job of a batch: its `custom_id`, `id` and `status`, and its `result` or else `error`."""

    result: Result | None


class Batches:
    """Wherever a method takes a `batch`, that is one that it returned, or its id."""

    def __init__(self, transport: Transport, sendable: Callable[..., dict[str, Any]]) -> None:
        """`sendable` uploads data, and returns the fields of a spec with their dataset's id."""
        self._transport = transport
        self._sendable = sendable

    def submit(
        self,
        jobs: Iterable[Fields],
        data: Any = None,
        *,
        defaults: Fields | None = None,
        metadata: Mapping[str, str] | None = None,
        read_options: Fields | None = None,
        idempotency_key: str | None = None,
    ) -> Batch:
        """Queue many jobs, each a dict of a spec's fields and options. A faulty one fails alone.

        `data` and `defaults` serve each job that does not give its own. `metadata` is the batch's.
        """
        if isinstance(jobs, Mapping | str | PathLike):
            message = "Give the jobs first, as a list of dicts, and then the data."
            raise InputError("invalid_request", message, "jobs")
        body = {
            # A None stays, since it takes a default back.
            "jobs": [self._sendable(None, arguments.plain(job), None) for job in jobs],
            "defaults": self._sendable(data, arguments.spec_fields(defaults, {}), read_options),
            "metadata": dict(metadata or {}),
        }
        answer = self._transport.request(
            "POST",
            "/v1/batches",
            content=as_json(body),
            headers=idempotency_header(idempotency_key),
            timeout=LONG_TIMEOUT,
        )
        return Batch.model_validate_json(answer)

    def status(self, batch: Batch | str, *, wait: float = 0) -> Batch:
        """Return the batch as it is now, or as soon as it ends within `wait` seconds."""
        answer = self._transport.request("GET", _path(batch), params={"wait": min(wait, 60)})
        return Batch.model_validate_json(answer)

    def wait(
        self, batch: Batch | str, *, timeout: float | None = None, progress: bool = True
    ) -> Batch:
        """Return the batch once all its jobs have ended. After a `TimeoutError`, they carry on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        state = self.status(batch)
        with progress_bar("batch", progress) as report:
            while not state.finished:
                report(state.counts.ended, state.counts.total)
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"Batch {state.id} is still running.")
                state = self.status(batch, wait=min(left, POLL_SECONDS[bool(progress)]))
        return state

    def results(self, batch: Batch | str, *, partial: bool = False) -> Iterator[BatchItem]:
        """Yield each job's outcome, in the order of submission. Only one is in memory at a time.

        The batch must have ended, unless you ask for the `partial` results so far.
        """
        with self.download(batch, "jsonl", None, partial) as path, path.open("rb") as lines:
            yield from map(BatchItem.model_validate_json, lines)

    def to_frame(
        self, batch: Batch | str, table: str = "estimates", *, partial: bool = False
    ) -> "pd.DataFrame":
        """Return one of the results' tables, such as `tests`, for all the jobs together.

        A job that has no result has one row, with the code of its `job_error`.
        """
        import pandas as pd

        with self.download(batch, "parquet", table, partial) as path:
            return pd.read_parquet(path)

    def save(
        self,
        batch: Batch | str,
        path: str | PathLike[str],
        table: str | None = None,
        *,
        partial: bool = False,
    ) -> None:
        """Write all results to a .jsonl file, or one of their tables to .parquet or .csv."""
        with self.download(batch, format_of(Path(path)), table, partial) as downloaded:
            shutil.copyfile(downloaded, path)

    def cancel(self, batch: Batch | str) -> Batch:
        """Stop the jobs that have not ended. The results of the others stay."""
        return Batch.model_validate_json(self._transport.request("POST", f"{_path(batch)}/cancel"))

    def delete(self, batch: Batch | str) -> None:
        """Stop and remove a batch, with its jobs and their results."""
        self._transport.request("DELETE", _path(batch), timeout=LONG_TIMEOUT)

    def list(
        self,
        status: BatchStatus | None = None,
        limit: int | None = None,
        *,
        metadata: Mapping[str, str] | None = None,
        created_after: datetime | str | None = None,
    ) -> builtins.list[Batch]:
        """Return your batches, newest first."""
        query = query_of(metadata, status=status, created_after=created_after)
        return self._transport.listing("batches", BatchPage, query, limit)

    @contextmanager
    def download(
        self, batch: Batch | str, form: str, table: str | None, partial: bool
    ) -> Iterator[Path]:
        """Give the path of a temporary file with the results, as `jsonl`, `parquet` or `csv`."""
        query = query_of(format=form, table=table, partial=partial)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "results")
            self._transport.request("GET", f"{_path(batch)}/results", into=path, params=query)
            yield path


def format_of(path: Path) -> str:
    """Return the format that a path's suffix names, and refuse a path that cannot be written."""
    if path.suffix.lower() not in _FORMATS:
        message = f"The format of {path} is not known. End its name with {', '.join(_FORMATS)}."
        raise InputError("unknown_format", message, "output")
    require_writable(path)
    return _FORMATS[path.suffix.lower()]


def _path(batch: Batch | str) -> str:
    return path_of("batches", batch.id if isinstance(batch, Batch) else batch, "batch")
