"""Reading uploads and checking jobs. This runs in the side processes of `offload`."""

import hashlib
import json
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import ValidationError

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.jobs import JobOptions
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.api_schemas.uploads import Contents
from quantinfer.engine.advice.choice import with_method
from quantinfer.engine.data import Table, read_table, table_from_columns, write_table
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.service import reuse
from quantinfer.service.ids import is_id
from quantinfer.service.json_body import parse_json
from quantinfer.service.side_process import Context, TooHeavy
from quantinfer.service.store.blobs import Blobs, job_folder
from quantinfer.service.store.datasets import NewDataset
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.submissions import NewJob, new_job_id
from quantinfer.service.tables import open_table

T = TypeVar("T")

# Beyond this, the quick lane does not even try.
QUICK_JOBS = 10
# A job is small if its model of memory, and the table from which it takes its rows, are within
# these. Nearly all such jobs are prepared within a second.
_SMALL_JOB_BYTES, _SMALL_JOB_TABLE_ROWS = 2**26, 10_000_000


class Checked(NamedTuple):
    """A job that passed its checks. `spec` has its seed, and `read` the columns that it read."""

    fields: dict[str, Any]  # as they were sent, or as advice completed them
    spec: BaseSpec
    table: Table | None
    inputs: Any
    read: list[int]


def read_upload(context: Context, path: Path, options: ReadOptions) -> NewDataset:
    """Store a file as a table."""
    table = read_table(path, options, context.settings.limits)
    contents = Contents(
        n_rows=table.n_rows, columns=table.columns, reading=table.reading, warnings=table.warnings
    )
    dataset_id, description = table.digest, contents.model_dump_json()
    blob = f"datasets/{secrets.token_hex(16)}.parquet"
    return NewDataset(dataset_id, blob, description, _store(context.store.blobs, blob, table))


def _store(blobs: Blobs, blob: str, table: Table) -> int:
    """Return the blob's size."""
    with blobs.create(blob) as file:
        write_table(table, file)
        return file.tell()


def request_hash(context: Context, body: bytes) -> str:
    """A hash of a request that does not depend on its spacing or on the order of its fields."""
    return hashlib.sha256(json.dumps(parse_json(body), sort_keys=True).encode()).hexdigest()


def check_jobs(context: Context, owner: str, body: bytes, batch: bool) -> list[NewJob]:
    """Check every job of a request, and store its inline data. One bad job refuses them all."""
    document = parse_json(body)
    blob_of = dataset_finder(context, owner)
    if not batch:
        return [check_job(context, owner, document, blob_of)]
    new: list[NewJob] = []
    try:
        for position, fields in enumerate(_batch_members(context, document)):
            try:
                new.append(check_job(context, owner, fields, blob_of))
            except InputError as error:
                place = f"jobs.{position}"
                field = f"{place}.{error.field}" if error.field else place
                raise InputError(error.code, f"{place}: {error.message}", field) from None
    except BaseException:
        remove_blobs_of(context.store.blobs, new)
        raise
    return new


def remove_blobs_of(blobs: Blobs, refused: Iterable[NewJob]) -> None:
    with suppress(Unavailable):
        for new in refused:
            if new.inline_blob or new.reused:
                blobs.remove(job_folder(new.id))


def _batch_members(context: Context, document: dict[str, Any]) -> list[dict[str, Any]]:
    members = document.get("jobs")
    listed = isinstance(members, list) and all(isinstance(member, dict) for member in members)
    if set(document) != {"jobs"} or not members or not listed:
        message = 'A batch is {"jobs": [spec, ...]}, with at least one spec.'
        raise InputError("invalid_spec", message, "jobs")
    settings = context.settings
    most = min(
        settings.max_batch_jobs, settings.max_queued_jobs_per_owner, settings.max_queued_jobs
    )
    if len(members) > most:
        message = f"A batch holds at most {most:,} jobs. Split this one."
        raise InputError("limit_exceeded", message, "jobs")
    if context.quick and len(members) > QUICK_JOBS:
        raise TooHeavy
    return list(members)


def split_options(fields: dict[str, Any]) -> tuple[JobOptions, dict[str, Any]]:
    """Return the options of a submission, and the fields of its spec. A null option is left out."""
    given = {name: fields[name] for name in JobOptions.model_fields if fields.get(name) is not None}
    try:
        options = JobOptions.model_validate(given)
    except ValidationError as error:
        raise first_fault(error, "invalid_request") from None
    return options, {k: value for k, value in fields.items() if k not in JobOptions.model_fields}


def row_of(options: JobOptions, spec: BaseSpec | None, fields: dict[str, Any]) -> NewJob:
    """Begin the row of a job. A faulty item of a batch may have no `spec`."""
    # The fields as they were sent, for a method may tell a default from a choice.
    kept = {name: value for name, value in fields.items() if name != "data"}
    return NewJob(
        new_job_id(),
        method=spec.method if spec else "",
        device=spec.device if spec else "auto",
        spec=json.dumps(kept | {"seed": spec.seed} if spec else {}),
        seed=spec.seed if spec else None,
        custom_id=options.custom_id,
        metadata=json.dumps(options.metadata),
        user=options.user or "",
        priority=options.priority,
        time_limit=options.time_limit,
    )


def check_spec(context: Context, fields: dict[str, Any], blob_of: Callable[[str], str]) -> Checked:
    """Validate a spec against its data. `blob_of` finds a dataset by its id."""
    limits = context.settings.limits
    fields = _with_method(context, fields, blob_of)
    spec = job.with_seed(parse_spec(fields))
    if spec.data is not None and spec.dataset is not None:
        raise InputError("two_datasets", "Give a dataset or inline data, not both.", "data")
    if spec.device == "gpu":
        _require_gpu(context)
    table, read = None, list[int]()
    with dataset_errors():
        if spec.dataset is not None:
            table = open_table(context, blob_of(spec.dataset), read)
        elif spec.data is not None:
            table = table_from_columns(spec.data, limits)
        spec = spec.model_copy(update={"data": None})
        return Checked(fields, spec, table, job.validate(spec, table, limits), read)


def check_job(
    context: Context, owner: str, submitted: dict[str, Any], blob_of: Callable[[str], str]
) -> NewJob:
    """Validate a submission, and store its inline data and the blobs that it reuses."""
    options, fields = split_options(submitted)
    fields, spec, table, inputs, read = check_spec(context, fields, blob_of)
    small = (
        spec.device != "gpu"
        and footprint_of(spec, inputs).peak <= _SMALL_JOB_BYTES
        and (table is None or table.n_rows <= _SMALL_JOB_TABLE_ROWS)
    )
    fingerprint = reuse.fingerprint(fields, table)
    new = row_of(options, spec, fields)._replace(small=small, fingerprint=fingerprint)
    if options.reuse:
        new = reuse.with_earlier_result(context, owner, new, any_seed=fields.get("seed") is None)
    if spec.dataset is not None:
        return new._replace(needed_dataset=spec.dataset, columns=json.dumps(sorted(read)))
    if table is None:
        return new
    blob = f"{job_folder(new.id)}/data.parquet"
    return new._replace(inline_blob=blob, size=_store(context.store.blobs, blob, table))


def _with_method(
    context: Context, fields: dict[str, Any], blob_of: Callable[[str], str]
) -> dict[str, Any]:
    """Let advice complete a spec that names no method."""
    if fields.get("method") is not None:
        return {name: value for name, value in fields.items() if name != "advice"}
    dataset = fields.get("dataset")
    with dataset_errors():
        table = open_table(context, blob_of(dataset), []) if isinstance(dataset, str) else None
        return with_method(fields, table, context.settings.limits)


def _require_gpu(context: Context) -> None:
    """While no dispatcher is up nothing is known, and the job is judged when it runs."""
    living = context.store.dispatchers.living()
    if living and not any(dispatcher.offers_gpu for dispatcher in living):
        message = (
            'This job asks for a GPU, and this service has none. Set device to "auto" or "cpu".'
        )
        raise InputError("no_gpu", message, "device")


def with_table(
    context: Context, owner: str, dataset_id: str, function: Callable[..., T], *arguments: Any
) -> T:
    """Return `function(table, *arguments)` for one of an owner's datasets."""
    with dataset_errors():
        blob = _dataset_blob(context, owner, dataset_id)
        return function(open_table(context, blob, []), *arguments)


def dataset_finder(context: Context, owner: str) -> Callable[[str], str]:
    """Return what gives the blob of an owner's dataset, and looks each up once."""
    return cache(partial(_dataset_blob, context, owner))


def _dataset_blob(context: Context, owner: str, dataset_id: str) -> str:
    dataset = context.store.datasets.get(owner, dataset_id) if is_id(dataset_id) else None
    if dataset is None:
        raise FileNotFoundError(dataset_id)
    return dataset.blob


@contextmanager
def dataset_errors() -> Iterator[None]:
    """Refuse a dataset that is not there. Columns are read late, so it can also go meanwhile."""
    try:
        yield
    except FileNotFoundError:
        message = (
            "You have no dataset with this id. Upload the file to /v1/datasets, and use its id."
        )
        raise InputError("unknown_dataset", message, "dataset") from None
