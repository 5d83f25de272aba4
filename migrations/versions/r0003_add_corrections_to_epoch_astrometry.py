"""Add what the corrections to imported epoch astrometry need."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("instrument_solution", sa.Column("parallax_shift", sa.Double(), nullable=True))
    op.add_column("calibration_parameter", sa.Column("factor_term", sa.SmallInteger(), nullable=True))
    op.add_column("calibration_parameter", sa.Column("column_class", sa.Double(), nullable=True))
