"""Let a checkpoint have several rows, as one field holds only 1 GB."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("checkpoint", sa.Column("piece", sa.Integer, nullable=False, server_default="0"))
    op.drop_constraint("checkpoint_pkey", "checkpoint")
    op.create_primary_key("checkpoint_pkey", "checkpoint", ["run_id", "stage", "piece"])
