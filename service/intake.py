"""Reading uploads and checking jobs. This runs in the side processes of `offload`."""

import hashlib
import io
import json
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.uploads import Contents
from quantinfer.engine.data import Table, load_table, read_table, table_from_columns, write_table
from quantinfer.engine.jobs import job
from quantinfer.service.ids import is_id
from quantinfer.service.json_body import parse_json
from quantinfer.service.side_process import Context, TooHeavy
from quantinfer.service.store.blobs import Blobs, job_folder
from quantinfer.service.store.datasets import NewDataset, StoredDataset
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.jobs import NewJob, new_job_id

T = TypeVar("T")

# Beyond these, the quick lane does not even try.
_QUICK_CELLS = 2_000_000
_QUICK_JOBS = 10
_TABLES_KEPT = 8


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


def fingerprint(context: Context, body: bytes) -> str:
    """A hash of a request that does not depend on its spacing or on the order of its fields."""
    return hashlib.sha256(json.dumps(parse_json(body), sort_keys=True).encode()).hexdigest()


def check_jobs(context: Context, owner: str, body: bytes, batch: bool) -> list[NewJob]:
    """Check every job of a request, and store its inline data. One bad job refuses them all."""
    document = parse_json(body)
    if not batch:
        return [_check_job(context, owner, document)]
    new: list[NewJob] = []
    try:
        for position, fields in enumerate(_batch_members(context, document)):
            try:
                new.append(_check_job(context, owner, fields))
            except InputError as error:
                place = f"jobs.{position}"
                field = f"{place}.{error.field}" if error.field else place
                raise InputError(error.code, f"{place}: {error.message}", field) from None
    except BaseException:
        remove_inline_data(context.store.blobs, new)
        raise
    return new


def remove_inline_data(blobs: Blobs, refused: list[NewJob]) -> None:
    with suppress(Unavailable):
        for new in refused:
            if new.inline_blob:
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
    if context.quick and len(members) > _QUICK_JOBS:
        raise TooHeavy
    return list(members)


def _check_job(context: Context, owner: str, fields: dict[str, Any]) -> NewJob:
    limits = context.settings.limits
    spec = job.with_seed(parse_spec(fields))
    if spec.data is not None and spec.dataset is not None:
        raise InputError("two_datasets", "Give a dataset or inline data, not both.", "data")
    if spec.device == "gpu":
        _require_gpu(context)
    table = None
    if spec.dataset is not None:
        table = _table(context, owner, spec.dataset)
    elif spec.data is not None:
        table = table_from_columns(spec.data, limits)
    job.validate(spec.model_copy(update={"data": None}), table, limits)

    job_id, inline_blob, size = new_job_id(), None, 0
    if table is not None and spec.dataset is None:
        inline_blob = f"{job_folder(job_id)}/data.parquet"
        size = _store(context.store.blobs, inline_blob, table)
    # The fields as they were sent, for a method may tell a default from a choice.
    kept = {name: value for name, value in fields.items() if name != "data"} | {"seed": spec.seed}
    return NewJob(
        job_id, spec.method, spec.device, json.dumps(kept), spec.dataset, inline_blob, size
    )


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
    return function(_table(context, owner, dataset_id), *arguments)


def _table(context: Context, owner: str, dataset_id: str) -> Table:
    dataset = context.store.datasets.get(owner, dataset_id) if is_id(dataset_id) else None
    if dataset is not None:
        with suppress(FileNotFoundError):
            return _load(context, dataset)
    message = "You have no dataset with this id. Upload the file to /v1/datasets, and use its id."
    raise InputError("unknown_dataset", message, "dataset")


def _load(context: Context, dataset: StoredDataset) -> Table:
    contents = json.loads(dataset.description)
    if contents["n_rows"] * len(contents["columns"]) <= _QUICK_CELLS:
        return _load_small(context.store.blobs, dataset.blob)
    if context.quick:
        raise TooHeavy
    return _load_blob(context.store.blobs, dataset.blob)


def _load_blob(blobs: Blobs, blob: str) -> Table:
    return load_table(io.BytesIO(blobs.read(blob)))


# A blob never changes, so this cannot go stale.
_load_small = lru_cache(_TABLES_KEPT)(_load_blob)
