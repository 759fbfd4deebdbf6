"""What a job reads and whether it is small, small results, and summaries in checkpoints."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("columns", sa.Text))
    for name in ("small", "keeps_parts"):
        op.add_column(
            "jobs", sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false())
        )
    jobs = sa.table("jobs", sa.column("method"), sa.column("keeps_parts"))
    op.execute(jobs.update().where(jobs.c.method == "simulation").values(keeps_parts=sa.true()))
    op.drop_index("jobs_queue", "jobs")
    op.create_index("jobs_queue", "jobs", ["status", "owner", "small", "id"])

    op.add_column("checkpoints", sa.Column("records_at", sa.BigInteger))
    op.create_table(
        "results",
        sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
