"""Giving a job the result of an identical one of the same owner. Runs in a side process.

The new job gets copies of all that the earlier one left, so either can be deleted.
"""

import hashlib
import json
from typing import Any

from quantinfer.engine.data import Table
from quantinfer.service import VERSION
from quantinfer.service.side_process import Context, TooHeavy
from quantinfer.service.store.blobs import job_folder, parts_folder
from quantinfer.service.store.submissions import NewJob, Reused


def fingerprint(fields: dict[str, Any], table: Table | None) -> str:
    """Hash all that decides a result but the seed: the spec as sent, the data and the release."""
    spec = {name: value for name, value in fields.items() if name not in ("data", "seed")}
    # A result repeats its file's labels and warnings, which the digest leaves out.
    data = table and [table.digest, table.labels, [one.message for one in table.file_warnings]]
    # Only the spec's own fields are sorted: the order within one, such as a grid, has a meaning.
    return hashlib.sha256(json.dumps([VERSION, sorted(spec.items()), data]).encode()).hexdigest()


def with_earlier_result(context: Context, owner: str, new: NewJob, any_seed: bool) -> NewJob:
    """Return a job as `reused`, with the earlier one's seed, or unchanged if there is none."""
    assert new.fingerprint is not None
    seed = None if any_seed else new.seed
    if (found := context.store.submissions.identical(owner, new.fingerprint, seed)) is None:
        return new
    earlier, seed = found
    try:
        reused = _copied(context, earlier, new.id)
    except FileNotFoundError:
        context.store.blobs.remove(job_folder(new.id))
        return new
    spec = json.dumps(json.loads(new.spec) | {"seed": seed})
    return new._replace(reused=reused, seed=seed, spec=spec)


def _copied(context: Context, earlier: Reused, job_id: str) -> Reused:
    """Copy the blobs of a job for another, and return it with their new paths."""
    if context.quick and (earlier.result_blob or earlier.keeps_parts):
        raise TooHeavy
    blobs, checkpoints = context.store.blobs, []
    for checkpoint in context.store.jobs.checkpoints(earlier.id) if earlier.keeps_parts else ():
        blob = f"{parts_folder(job_id)}/0-{checkpoint.start}.parts"
        blobs.copy(checkpoint.blob, blob)
        checkpoints.append(checkpoint._replace(blob=blob))
    result_blob = ""
    if earlier.result_blob:
        result_blob = f"{job_folder(job_id)}/result-0.json"
        blobs.copy(earlier.result_blob, result_blob)
    return earlier._replace(result_blob=result_blob, checkpoints=checkpoints)
