"""The client of a quantinfer service. It imports neither JAX nor Ray."""

import builtins
import math
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from quantinfer import arguments
from quantinfer.api_schemas.accounts import Usage
from quantinfer.api_schemas.batches import Event, EventPage, EventType
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import DryRun, Job, JobPage, Status
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.own_processes import LOCAL_ONLY
from quantinfer.api_schemas.uploads import Dataset
from quantinfer.arguments import Fields
from quantinfer.batches import Batches
from quantinfer.errors import ServiceError
from quantinfer.progress import progress_bar
from quantinfer.results import Advice, Result, in_order, kept_name
from quantinfer.transport import (
    LONG_TIMEOUT,
    PAGE_SIZE,
    POLL_SECONDS,
    Transport,
    as_error,
    as_json,
    idempotency_header,
    path_of,
    query_of,
)

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class Client:
    """Runs jobs on a server.

    `url` and `api_key` default to QUANTINFER_URL and QUANTINFER_API_KEY. While the server is busy
    or restarting, a request is repeated for up to `retry_seconds`; that never makes a second job.
    A fault in a spec or its data raises `InputError`, and any other failure `ServiceError`.
    """

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 60
    ) -> None:
        self._transport = Transport(url, api_key, retry_seconds)
        self.url = self._transport.url
        self.batches = Batches(self._transport, self._sendable)

    def upload(self, data: Any, *, read_options: Fields | None = None) -> Dataset:
        """Store a file, a pandas or Polars frame, or a dict of columns, for any number of jobs."""
        options = arguments.read_options(read_options)
        if isinstance(data, str | PathLike):
            return self._upload_file(arguments.existing_file(data), options)
        from quantinfer.engine.data import write_table

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.parquet")
            with path.open("wb") as file:
                write_table(arguments.as_table(data, options, Limits()), file)
            return self._upload_file(path, ReadOptions())

    def submit(
        self,
        data: Any = None,
        spec: Fields | None = None,
        *,
        read_options: Fields | None = None,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Job:
        """Queue a job. The arguments are those of `quantinfer.run`; `data` may be an upload.

        Beside the spec's fields it takes `custom_id`, `metadata`, `user`, `priority`, `time_limit`
        and `reuse`. Submitting again with the same `idempotency_key` returns the first job, unless
        that was cancelled.
        """
        body = self._body(data, arguments.spec_fields(spec, fields), read_options)
        headers = idempotency_header(idempotency_key)
        answer = self._transport.request("POST", "/v1/jobs", content=body, headers=headers)
        return Job.model_validate_json(answer)

    def dry_run(
        self,
        data: Any = None,
        spec: Fields | None = None,
        *,
        read_options: Fields | None = None,
        **fields: Any,
    ) -> DryRun:
        """Check a job as `submit` does, and return its cost and warnings. Nothing is queued."""
        body = self._body(data, arguments.spec_fields(spec, fields), read_options)
        answer = self._transport.request("POST", "/v1/jobs", content=body, params={"dry_run": True})
        return DryRun.model_validate_json(answer)

    def status(self, job: Job | str, *, wait: float = 0) -> Job:
        """Return the job as it is now, or as soon as it ends within `wait` seconds."""
        answer = self._transport.request("GET", _path(job), params={"wait": min(wait, 60)})
        return Job.model_validate_json(answer)

    def wait(
        self,
        job: Job | str,
        *,
        timeout: float | None = None,
        progress: bool = True,
        kept: bool | None = None,
    ) -> Result:
        """Return the result once there is one. After a `TimeoutError`, the job carries on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        state = self.status(job)
        with progress_bar(state.method, progress) as report:
            while not state.finished:
                report(state.progress.done, state.progress.total)
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"Job {state.id} is still {state.status}.")
                state = self.status(job, wait=min(left, POLL_SECONDS[bool(progress)]))
        if state.error is not None:
            raise as_error(state.error)
        return self.result(job, kept=kept)

    def result(self, job: Job | str, *, kept: bool | None = None) -> Result:
        """Return the result of a job that has succeeded.

        `kept` says whether to fetch its replications or draws too, for `to_frame`. By default
        they are fetched if the spec set `keep_replications` or `keep_draws`.
        """
        result = Result.model_validate_json(self._transport.request("GET", f"{_path(job)}/result"))
        name = kept_name(result.method)
        if name and (result.provenance.spec.get(f"keep_{name}") if kept is None else kept):
            result.keep(self._kept(job, name))
        return result

    def replications(self, job: Job | str) -> "pd.DataFrame":
        """Return the tests and estimates of each of a study's replications that has finished."""
        return in_order(self._kept(job, "replications")).to_pandas()

    def draws(self, job: Job | str) -> "pd.DataFrame":
        """Return the coefficients of each draw of a job that set `keep_draws`."""
        return in_order(self._kept(job, "draws")).to_pandas()

    def run(
        self,
        data: Any = None,
        spec: Fields | None = None,
        *,
        progress: bool = True,
        **fields: Any,
    ) -> Result:
        """Submit a job and wait for it. An interrupt cancels the job."""
        job = self.submit(data, spec, **fields)
        try:
            return self.wait(job, progress=progress)
        except KeyboardInterrupt:
            with suppress(ServiceError):
                self.cancel(job)
            raise

    def cancel(self, job: Job | str) -> Job:
        """Stop a job. One that has already ended stays as it is."""
        return Job.model_validate_json(self._transport.request("POST", f"{_path(job)}/cancel"))

    def list(
        self,
        status: Status | None = None,
        limit: int | None = None,
        *,
        metadata: Mapping[str, str] | None = None,
        method: str | None = None,
        dataset: str | None = None,
        batch: str | None = None,
        user: str | None = None,
        custom_id: str | None = None,
        created_after: datetime | str | None = None,
    ) -> builtins.list[Job]:
        """Return your jobs, newest first. Each filter that is given must match."""
        query = query_of(metadata, status=status, method=method, dataset=dataset, batch=batch)
        query |= query_of(user=user, custom_id=custom_id, created_after=created_after)
        return self._transport.listing("jobs", JobPage, query, limit)

    def events(
        self, cursor: str | None = None, *, type: EventType | None = None, follow: bool = False
    ) -> Iterator[Event]:
        """Yield your jobs and batches in the order in which they ended, from after a `cursor`.

        Save each event's `cursor` once you have dealt with it. With `follow`, wait for more.
        """
        while True:
            wait = POLL_SECONDS[False] if follow else 0
            query = query_of(cursor=cursor, type=type, wait=wait, limit=PAGE_SIZE)
            answer = self._transport.request("GET", "/v1/events", params=query)
            page = EventPage.model_validate_json(answer)
            yield from page.events
            if not follow and len(page.events) < PAGE_SIZE:
                return
            cursor = page.next_cursor

    def usage(
        self,
        start: date | str | None = None,
        end: date | str | None = None,
        user: str | None = None,
    ) -> Usage:
        """Return your CPU and GPU seconds by day and user; by default for the last 31 days."""
        query = query_of(start=start, end=end, user=user)
        return Usage.model_validate_json(self._transport.request("GET", "/v1/usage", params=query))

    def advise(self, data: Any, *, read_options: Fields | None = None, **fields: Any) -> Advice:
        """As `quantinfer.advise`. The specs in the answer name the uploaded dataset."""
        body = self._body(data, arguments.spec_fields(None, fields), read_options)
        return Advice.model_validate_json(
            self._transport.request("POST", "/v1/advice", content=body)
        )

    def close(self) -> None:
        self._transport.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def _kept(self, job: Job | str, name: str) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        content = self._transport.request("GET", f"{_path(job)}/{name}", timeout=LONG_TIMEOUT)
        return pq.ParquetFile(pa.BufferReader(content)).read()

    def _upload_file(self, path: Path, options: ReadOptions) -> Dataset:
        query = options.model_dump(exclude_none=True)
        answer = self._transport.request("POST", "/v1/datasets", path, params=query)
        return Dataset.model_validate_json(answer)

    def _body(self, data: Any, fields: dict[str, Any], read_options: Fields | None) -> bytes:
        return as_json(self._sendable(data, fields, read_options))

    def _sendable(self, data: Any, fields: Any, read_options: Fields | None) -> dict[str, Any]:
        """Upload data, and return a spec's fields with their id."""
        if not isinstance(fields, dict):
            raise InputError("invalid_spec", "A job is a dict of a spec's fields.", "jobs")
        if _holds_function(fields.get("process")) or _holds_function(fields.get("methods")):
            raise InputError("python_function", LOCAL_ONLY)
        if data is not None:
            stored = (
                data if isinstance(data, Dataset) else self.upload(data, read_options=read_options)
            )
            fields = fields | {"dataset": stored.id}
        return fields


def _holds_function(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_function, value))
    return callable(value.get("function") if isinstance(value, dict) else value)


def _path(job: Job | str) -> str:
    return path_of("jobs", job.id if isinstance(job, Job) else job, "job")
