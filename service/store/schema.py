"""The tables. A change here needs a migration. Times are seconds since 1970."""

import sqlalchemy as sa

metadata = sa.MetaData()


def _zero(name: str, kind: type[sa.types.TypeEngine]) -> sa.Column:
    return sa.Column(name, kind, nullable=False, server_default="0")


def _partial_index(name: str, *columns: str, where: str) -> sa.Index:
    return sa.Index(name, *columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


datasets = sa.Table(
    "datasets",
    metadata,
    sa.Column("owner", sa.Text, primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("blob", sa.Text, nullable=False),
    sa.Column("description", sa.Text, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("used_at", sa.Double, nullable=False),
    # The blob's bytes. Null, as in `jobs`, until a sweep has measured what 0.2.0 stored.
    sa.Column("size", sa.BigInteger),
)

jobs = sa.Table(
    "jobs",
    metadata,
    # Ids sort by the time of submission.
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("owner", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("method", sa.Text, nullable=False),
    sa.Column("device", sa.Text, nullable=False),
    sa.Column("spec", sa.Text, nullable=False),
    # Cleared when the job ends, so the foreign key protects a dataset just while it is needed.
    sa.Column("needed_dataset", sa.Text),
    sa.Column("inline_blob", sa.Text),
    # Empty if the result is in the table `results`.
    sa.Column("result_blob", sa.Text),
    sa.Column("error", sa.Text),
    sa.Column("done", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("total", sa.BigInteger, nullable=False, server_default="0"),
    # The release that wrote the checkpoints.
    sa.Column("version", sa.Text),
    # Every write of a dispatcher is conditional on this number.
    sa.Column("attempt", sa.Integer, nullable=False, server_default="0"),
    # Leases that ran out since the last checkpoint.
    sa.Column("lapses", sa.Integer, nullable=False, server_default="0"),
    sa.Column("holder", sa.Text),
    sa.Column("lease_until", sa.Double),
    sa.Column("renewed_at", sa.Double),
    sa.Column("run_seconds", sa.Double, nullable=False, server_default="0"),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_hash", sa.Text),
    sa.Column("batch_position", sa.Integer, nullable=False, server_default="0"),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    # The bytes of its inline data, and then of its result.
    sa.Column("size", sa.BigInteger),
    # The positions of the columns that validating it read, as JSON. Null stands for all.
    sa.Column("columns", sa.Text),
    # Whether it will probably end in its first call to a worker.
    sa.Column("small", sa.Boolean, nullable=False, server_default=sa.false()),
    # Whether its checkpoints stay when it ends.
    sa.Column("keeps_parts", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("custom_id", sa.Text),
    sa.Column("metadata", sa.Text, nullable=False, server_default="{}"),
    # Empty for none.
    sa.Column("user", sa.Text, nullable=False, server_default=""),
    _zero("priority", sa.Integer),
    sa.Column("time_limit", sa.Double),
    sa.Column("batch", sa.Text),
    # The API key and the request with which it came.
    sa.Column("key_id", sa.Text),
    sa.Column("request_id", sa.Text),
    # A hash of all that decides its result but the seed.
    sa.Column("fingerprint", sa.Text),
    sa.Column("seed", sa.BigInteger),
    sa.Column("reused_from", sa.Text),
    _zero("cpu_seconds", sa.Double),
    _zero("gpu_seconds", sa.Double),
    sa.ForeignKeyConstraint(
        ["owner", "needed_dataset"], ["datasets.owner", "datasets.id"], name="jobs_dataset"
    ),
    sa.UniqueConstraint("owner", "idempotency_key", "batch_position", name="jobs_idempotency"),
    sa.CheckConstraint(
        "status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')", name="jobs_status"
    ),
    sa.CheckConstraint("(status = 'running') = (lease_until IS NOT NULL)", name="jobs_lease"),
    sa.CheckConstraint("(status = 'succeeded') = (result_blob IS NOT NULL)", name="jobs_result"),
    sa.CheckConstraint("(status = 'failed') = (error IS NOT NULL)", name="jobs_error"),
    sa.CheckConstraint(
        "(status IN ('queued', 'running')) = (finished_at IS NULL)", name="jobs_finished"
    ),
    sa.CheckConstraint("done BETWEEN 0 AND total", name="jobs_progress"),
    sa.Index("jobs_queue", "status", "owner", "small", "priority", "user", "id"),
    sa.Index("jobs_listing", "owner", "id"),
    sa.Index("jobs_needing", "needed_dataset"),
    sa.Index("jobs_age", "finished_at"),
    sa.Index("jobs_sizes", "owner", "size"),
    _partial_index("jobs_batched", "batch", "batch_position", where="batch IS NOT NULL"),
    _partial_index("jobs_reusable", "fingerprint", "seed", where="result_blob IS NOT NULL"),
)

batches = sa.Table(
    "batches",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("owner", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("metadata", sa.Text, nullable=False),
    sa.Column("total", sa.Integer, nullable=False),
    # Of its jobs that have ended.
    *(_zero(status, sa.Integer) for status in ("succeeded", "failed", "cancelled")),
    _zero("cpu_seconds", sa.Double),
    _zero("gpu_seconds", sa.Double),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_hash", sa.Text),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("finished_at", sa.Double),
    sa.UniqueConstraint("owner", "idempotency_key", name="batches_idempotency"),
    sa.CheckConstraint("status IN ('running', 'completed', 'cancelled')", name="batches_status"),
    sa.CheckConstraint("succeeded + failed + cancelled <= total", name="batches_counts"),
    sa.Index("batches_listing", "owner", "id"),
    sa.Index("batches_age", "finished_at"),
)

# The numbers of an owner's newest event, and of the last that was deleted for its age.
streams = sa.Table(
    "streams",
    metadata,
    sa.Column("owner", sa.Text, primary_key=True),
    sa.Column("newest", sa.BigInteger, nullable=False),
    _zero("expired", sa.BigInteger),
)

# An event outlasts the deletion of its job or batch, so it holds none of the owner's own text.
events = sa.Table(
    "events",
    metadata,
    sa.Column("owner", sa.Text, primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("type", sa.Text, nullable=False),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("at", sa.Double, nullable=False),
    sa.Index("events_age", "at"),
)

# Sums over the jobs that ended on a day, which is counted from 1970. They are never deleted.
usage = sa.Table(
    "usage",
    metadata,
    sa.Column("owner", sa.Text, primary_key=True),
    sa.Column("day", sa.Integer, primary_key=True),
    sa.Column("user", sa.Text, primary_key=True),
    sa.Column("jobs", sa.BigInteger, nullable=False),
    sa.Column("cpu_seconds", sa.Double, nullable=False),
    sa.Column("gpu_seconds", sa.Double, nullable=False),
    sa.Column("stored_bytes", sa.BigInteger, nullable=False),
)

checkpoints = sa.Table(
    "checkpoints",
    metadata,
    sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("stop", sa.BigInteger, nullable=False),
    sa.Column("blob", sa.Text, nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Column("seconds", sa.Double, nullable=False),
    sa.Column("device", sa.Text, nullable=False),
    # Where a study's records begin in the blob, after their summary.
    sa.Column("records_at", sa.BigInteger),
    sa.CheckConstraint("start < stop", name="checkpoints_range"),
)

# Results of up to 64 KiB, which are written many to a transaction. Larger ones are blobs.
results = sa.Table(
    "results",
    metadata,
    sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

api_keys = sa.Table(
    "api_keys",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("owner", sa.Text, nullable=False),
    sa.Column("hash", sa.Text, nullable=False, unique=True),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("revoked_at", sa.Double),
    sa.Column("expires_at", sa.Double),
    sa.Column("admin", sa.Boolean, nullable=False, server_default=sa.false()),
)

dispatchers = sa.Table(
    "dispatchers",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("cluster", sa.Text, nullable=False),
    sa.Column("workers", sa.Integer, nullable=False),
    sa.Column("busy_workers", sa.Integer, nullable=False),
    sa.Column("offers_gpu", sa.Boolean, nullable=False),
    sa.Column("busy_seconds", sa.Double, nullable=False),
    sa.Column("lost_workers", sa.Integer, nullable=False),
    sa.Column("alive_until", sa.Double, nullable=False),
)

# One row. No blob from before `empty_at` is this database's.
identity = sa.Table(
    "identity",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("empty_at", sa.Double, nullable=False),
)

# Blobs to remove. Noting them in the transaction that drops their row means a crash leaks none.
garbage = sa.Table(
    "garbage",
    metadata,
    sa.Column("path", sa.Text, primary_key=True),
    sa.Column("due_at", sa.Double, nullable=False),
)
