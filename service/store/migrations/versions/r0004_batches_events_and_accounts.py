"""Batches, events, usage, the options beside a spec, and keys that expire or administer."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def _zero(name: str, kind: type[sa.types.TypeEngine]) -> sa.Column:
    return sa.Column(name, kind, nullable=False, server_default="0")


def upgrade() -> None:
    texts = ("custom_id", "batch", "key_id", "request_id", "fingerprint", "reused_from")
    for column in (
        *(sa.Column(name, sa.Text) for name in texts),
        sa.Column("metadata", sa.Text, nullable=False, server_default="{}"),
        sa.Column("user", sa.Text, nullable=False, server_default=""),
        sa.Column("time_limit", sa.Double),
        sa.Column("seed", sa.BigInteger),
        _zero("priority", sa.Integer),
        _zero("cpu_seconds", sa.Double),
        _zero("gpu_seconds", sa.Double),
    ):
        op.add_column("jobs", column)
    op.drop_index("jobs_queue", "jobs")
    op.create_index("jobs_queue", "jobs", ["status", "owner", "small", "priority", "user", "id"])
    for name, columns, condition in (
        ("jobs_batched", ["batch", "batch_position"], sa.text("batch IS NOT NULL")),
        ("jobs_reusable", ["fingerprint", "seed"], sa.text("result_blob IS NOT NULL")),
    ):
        op.create_index(name, "jobs", columns, sqlite_where=condition, postgresql_where=condition)

    op.add_column("api_keys", sa.Column("expires_at", sa.Double))
    op.add_column(
        "api_keys", sa.Column("admin", sa.Boolean, nullable=False, server_default=sa.false())
    )

    op.create_table(
        "batches",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("metadata", sa.Text, nullable=False),
        sa.Column("total", sa.Integer, nullable=False),
        *(_zero(status, sa.Integer) for status in ("succeeded", "failed", "cancelled")),
        _zero("cpu_seconds", sa.Double),
        _zero("gpu_seconds", sa.Double),
        sa.Column("idempotency_key", sa.Text),
        sa.Column("request_hash", sa.Text),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("finished_at", sa.Double),
        sa.UniqueConstraint("owner", "idempotency_key", name="batches_idempotency"),
        sa.CheckConstraint(
            "status IN ('running', 'completed', 'cancelled')", name="batches_status"
        ),
        sa.CheckConstraint("succeeded + failed + cancelled <= total", name="batches_counts"),
        sa.Index("batches_listing", "owner", "id"),
        sa.Index("batches_age", "finished_at"),
    )
    op.create_table(
        "streams",
        sa.Column("owner", sa.Text, primary_key=True),
        sa.Column("newest", sa.BigInteger, nullable=False),
        _zero("expired", sa.BigInteger),
    )
    op.create_table(
        "events",
        sa.Column("owner", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
        sa.Index("events_age", "at"),
    )
    op.create_table(
        "usage",
        sa.Column("owner", sa.Text, primary_key=True),
        sa.Column("day", sa.Integer, primary_key=True),
        sa.Column("user", sa.Text, primary_key=True),
        sa.Column("jobs", sa.BigInteger, nullable=False),
        sa.Column("cpu_seconds", sa.Double, nullable=False),
        sa.Column("gpu_seconds", sa.Double, nullable=False),
        sa.Column("stored_bytes", sa.BigInteger, nullable=False),
    )
