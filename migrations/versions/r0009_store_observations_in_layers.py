"""Let a shard have a file for each time that its delivery grew, and note which input went into which."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("input_file", sa.Column("layer", sa.Integer))
    op.add_column("input_file", sa.Column("stamp", sa.Text))
    op.add_column("shard", sa.Column("added_sha256", sa.ARRAY(sa.Text)))
