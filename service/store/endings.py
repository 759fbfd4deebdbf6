"""Ending jobs. Their events, their usage and their batches' counts change in the same transaction.

Each owner's events are numbered 1, 2, ... from its row in `streams`, which stays locked until the
commit. So the numbers become visible in order and with no gaps, which those of a sequence do not,
and a reader who has seen one number has missed no lower one. That lock also guards the owner's rows
in `usage` and `batches`. It is taken after those of the jobs, and in the order of the owners.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from quantinfer.api_schemas.jobs import UNFINISHED, Status
from quantinfer.service.store.blobs import parts_folder
from quantinfer.service.store.database import Database, Now, among
from quantinfer.service.store.retention import discard
from quantinfer.service.store.schema import batches, checkpoints, events, jobs, streams, usage
from quantinfer.service.store.signals import WITHDRAWN

# A dispatcher may write to a withdrawn job's folder until it hears of the withdrawal.
STRAGGLER_SECONDS = 60
DAY_SECONDS = 86_400
_READ = "id owner user batch attempt inline_blob version keeps_parts cpu_seconds gpu_seconds"

# Built once: building a statement costs more than running it.
ENDING = sa.select(*(jobs.c[name] for name in _READ.split())).order_by(jobs.c.id).with_for_update()
_END = (
    jobs.update()
    .where(jobs.c.id == sa.bindparam("which"))
    .values(finished_at=Now(), holder=sa.null(), lease_until=sa.null(), needed_dataset=sa.null())
)
_KEPT_BYTES = (
    sa.select(checkpoints.c.job, sa.func.sum(checkpoints.c.size))
    .where(among(checkpoints.c.job))
    .group_by(checkpoints.c.job)
)
_NEWEST = sa.select(streams.c.newest, Now()).where(streams.c.owner == sa.bindparam("owner"))
_COUNTS = ("succeeded", "failed", "cancelled", "cpu_seconds", "gpu_seconds")
_COUNT = (
    batches.update()
    .where(batches.c.id == sa.bindparam("which"))
    .values({name: batches.c[name] + sa.bindparam(f"more_{name}") for name in _COUNTS})
)
_ALL_ENDED = sa.select(batches.c.id, batches.c.status).where(
    among(batches.c.id),
    batches.c.succeeded + batches.c.failed + batches.c.cancelled == batches.c.total,
)

# A job's row of `ENDING`, with the values that it ends with.
_Ended = dict[str, Any]


def events_topic(owner: str) -> str:
    """Return the signal of an owner's new events."""
    return hashlib.sha256(owner.encode()).hexdigest()[:30]


def end_job(
    database: Database, connection: sa.Connection, condition: Any, status: Status, **values: Any
) -> bool:
    """End the jobs that meet `condition`, and return whether there were any."""
    rows = connection.execute(ENDING.where(condition)).all()
    end_jobs(database, connection, rows, status, [values] * len(rows))
    return bool(rows)


def cancel_jobs(
    database: Database, connection: sa.Connection, condition: Any, whole_batches: bool = False
) -> None:
    """Cancel the unfinished jobs that meet `condition`.

    Say `whole_batches` if it takes in all the jobs of any batch that it touches. Such a batch then
    ends as cancelled, and gives up its idempotency key.
    """
    rows = connection.execute(ENDING.where(condition, jobs.c.status.in_(UNFINISHED))).all()
    if whole_batches and (ids := sorted({row.batch for row in rows if row.batch})):
        stopped = batches.update().where(among(batches.c.id))
        connection.execute(stopped.values(status="cancelled", idempotency_key=None), {"ids": ids})
    end_jobs(database, connection, rows, "cancelled", [{}] * len(rows))
    database.announce(connection, [WITHDRAWN])


def end_jobs(
    database: Database,
    connection: sa.Connection,
    rows: Sequence[Any],
    status: Status,
    values: list[dict[str, Any]],
) -> None:
    """Give jobs their last status and further `values`, and free what only running needs.

    `rows` are of the query `ENDING`.
    """
    if not rows:
        return
    changes = [
        {"status": status, "size": 0, "which": row.id} | own
        for row, own in zip(rows, values, strict=True)
    ]
    connection.execute(_END, changes)
    discard(database, connection, [row.inline_blob for row in rows if row.inline_blob])
    if chunked := [row.id for row in rows if row.version and not row.keeps_parts]:
        connection.execute(checkpoints.delete().where(among(checkpoints.c.job)), {"ids": chunked})
        discard(database, connection, list(map(parts_folder, chunked)), STRAGGLER_SECONDS)
    kept_bytes: dict[str, int] = {}
    if keeping := [row.id for row in rows if row.keeps_parts]:
        found = connection.execute(_KEPT_BYTES, {"ids": keeping})
        kept_bytes = {job_id: int(size) for job_id, size in found}

    by_owner: defaultdict[str, list[_Ended]] = defaultdict(list)
    for row, change in zip(rows, changes, strict=True):
        size = change["size"] + kept_bytes.get(row.id, 0)
        by_owner[row.owner].append(row._asdict() | change | {"size": size})
    for owner, ended in sorted(by_owner.items()):
        now = _add_events(database, connection, owner, "job", ended)
        _add_usage(database, connection, owner, int(now // DAY_SECONDS), ended)
        if finished := _count_in_batches(connection, status, ended):
            _add_events(database, connection, owner, "batch", finished)


def _add_events(
    database: Database, connection: sa.Connection, owner: str, kind: str, ended: list[_Ended]
) -> float:
    """Lock an owner's stream, add an event for each job or batch, and return the time."""
    connection.execute(database.adding(streams, "newest"), {"owner": owner, "newest": len(ended)})
    newest, now = connection.execute(_NEWEST, {"owner": owner}).one()
    shared = {"owner": owner, "type": kind, "at": now}
    connection.execute(
        events.insert(),
        [
            shared | {"number": number, "id": one["id"], "status": one["status"]}
            for number, one in enumerate(ended, newest - len(ended) + 1)
        ],
    )
    database.announce(connection, [events_topic(owner), *(one["id"] for one in ended)])
    return float(now)


def _add_usage(
    database: Database, connection: sa.Connection, owner: str, day: int, ended: list[_Ended]
) -> None:
    rows = [
        {"owner": owner, "day": day, "user": user, "jobs": len(own)}
        | {name: sum(one[name] for one in own) for name in ("cpu_seconds", "gpu_seconds")}
        | {"stored_bytes": sum(one["size"] for one in own)}
        for user, own in _grouped(ended, "user").items()
    ]
    summed = "jobs", "cpu_seconds", "gpu_seconds", "stored_bytes"
    connection.execute(database.adding(usage, *summed), rows)


def _count_in_batches(
    connection: sa.Connection, status: Status, ended: list[_Ended]
) -> list[_Ended]:
    """Count ended jobs in their batches, and return the batches that end with them."""
    by_batch = _grouped([one for one in ended if one["batch"]], "batch")
    if not by_batch:
        return []
    increments = [
        {f"more_{name}": 0 for name in _COUNTS}
        | {f"more_{name}": sum(one[name] for one in own) for name in ("cpu_seconds", "gpu_seconds")}
        | {f"more_{status}": len(own), "which": batch}
        for batch, own in by_batch.items()
    ]
    connection.execute(_COUNT, increments)
    finished = [
        {"id": row.id, "status": "completed" if row.status == "running" else row.status}
        for row in connection.execute(_ALL_ENDED, {"ids": list(by_batch)})
    ]
    for one in finished:
        this = batches.update().where(batches.c.id == one["id"])
        connection.execute(this.values(status=one["status"], finished_at=Now()))
    return finished


def _grouped(ended: list[_Ended], name: str) -> dict[str, list[_Ended]]:
    groups = defaultdict(list)
    for one in ended:
        groups[one[name]].append(one)
    return groups
