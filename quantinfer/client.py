"""The client of a quantinfer service. It imports neither JAX nor Ray."""

import builtins
import math
import tempfile
import time
import uuid
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

from pydantic_core import to_json

from quantinfer import arguments
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import Job, JobPage, Status
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.own_processes import LOCAL_ONLY
from quantinfer.api_schemas.uploads import Dataset
from quantinfer.arguments import Fields
from quantinfer.errors import ServiceError
from quantinfer.progress import progress_bar
from quantinfer.results import Advice, Result, in_order, kept_name
from quantinfer.transport import Transport, as_error

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# A long poll returns at once when the job ends, so these only set how often progress is shown.
_POLL_SECONDS = {True: 1.0, False: 30.0}
_PAGE_SIZE = 1000
# The service writes a whole table of replications before it answers.
_KEPT_SECONDS = 3600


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

        Submitting again with the same `idempotency_key` returns the first job.
        """
        body = self._body(data, arguments.spec_fields(spec, fields), read_options)
        key = idempotency_key or uuid.uuid4().hex
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            message = "An idempotency key is ASCII text with no space at either end."
            raise InputError("invalid_request", message, "idempotency_key")
        answer = self._transport.request(
            "POST", "/v1/jobs", content=body, headers={"Idempotency-Key": key}
        )
        return Job.model_validate_json(answer)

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
                state = self.status(job, wait=min(left, _POLL_SECONDS[bool(progress)]))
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

    def list(self, status: Status | None = None, limit: int | None = None) -> builtins.list[Job]:
        """Return your jobs, newest first."""
        jobs: builtins.list[Job] = []
        query: dict[str, Any] = {"status": status} if status else {}
        while limit is None or len(jobs) < limit:
            query["limit"] = min(_PAGE_SIZE, limit - len(jobs)) if limit else _PAGE_SIZE
            page = JobPage.model_validate_json(
                self._transport.request("GET", "/v1/jobs", params=query)
            )
            jobs += page.jobs
            if page.next_cursor is None:
                break
            query["cursor"] = page.next_cursor
        return jobs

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

        content = self._transport.request("GET", f"{_path(job)}/{name}", timeout=_KEPT_SECONDS)
        return pq.ParquetFile(pa.BufferReader(content)).read()

    def _upload_file(self, path: Path, options: ReadOptions) -> Dataset:
        query = options.model_dump(exclude_none=True)
        answer = self._transport.request("POST", "/v1/datasets", path, params=query)
        return Dataset.model_validate_json(answer)

    def _body(self, data: Any, fields: dict[str, Any], read_options: Fields | None) -> bytes:
        if _holds_function(fields.get("process")) or _holds_function(fields.get("methods")):
            raise InputError("python_function", LOCAL_ONLY)
        if data is not None:
            stored = (
                data if isinstance(data, Dataset) else self.upload(data, read_options=read_options)
            )
            fields = fields | {"dataset": stored.id}
        try:
            return to_json(fields)
        except ValueError as error:
            raise InputError("invalid_spec", f"The spec is not plain data. {error}") from None


def _holds_function(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_function, value))
    return callable(value.get("function") if isinstance(value, dict) else value)


def _path(job: Job | str) -> str:
    job_id = job.id if isinstance(job, Job) else job.strip()
    if not job_id.strip("."):
        raise InputError("invalid_request", "Give the job's id, as `submit` returned it.", "job")
    return f"/v1/jobs/{quote(job_id, safe='')}"
