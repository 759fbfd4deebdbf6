"""The sizes of blobs, for quotas, and the database's identity, for the sweep of blobs."""

import secrets
import time

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # Null in the rows that are there, until a sweep has measured their blobs.
    op.add_column("datasets", sa.Column("size", sa.BigInteger))
    op.add_column("jobs", sa.Column("size", sa.BigInteger))
    op.create_index("jobs_sizes", "jobs", ["owner", "size"])

    identity = op.create_table(
        "identity",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("empty_at", sa.Double, nullable=False),
    )
    anything = sa.text("SELECT 1 FROM datasets UNION ALL SELECT 1 FROM jobs LIMIT 1")
    used = op.get_bind().execute(anything).first()
    op.bulk_insert(
        identity, [{"id": secrets.token_hex(16), "empty_at": 0 if used else time.time()}]
    )
