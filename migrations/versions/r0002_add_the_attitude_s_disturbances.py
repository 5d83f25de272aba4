"""Add the attitude's disturbances."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "clank",
        sa.Column("run_id", sa.BigInteger(), nullable=False),
        sa.Column("time_tcb", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("amplitude", sa.Double(), nullable=False),
        sa.Column("amplitude_error", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f("clank_run_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "time_tcb", name=op.f("clank_pkey")),
    )
    op.create_table(
        "hit",
        sa.Column("run_id", sa.BigInteger(), nullable=False),
        sa.Column("start_tcb", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("end_tcb", sa.BigInteger(), nullable=False),
        sa.Column("peak_rate", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f("hit_run_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "start_tcb", name=op.f("hit_pkey")),
    )
    op.create_table(
        "attitude_noise",
        sa.Column("run_id", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("stage", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("start_tcb", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("end_tcb", sa.BigInteger(), nullable=False),
        sa.Column("noise_al", sa.Double(), nullable=False),
        sa.Column("noise_ac", sa.Double(), nullable=False),
        sa.Column("left_out", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(
            ["run_id", "stage"],
            ["instrument_solution.run_id", "instrument_solution.stage"],
            name=op.f("attitude_noise_run_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("run_id", "stage", "start_tcb", name=op.f("attitude_noise_pkey")),
    )
    op.add_column("calibration_parameter", sa.Column("column_bin", sa.SmallInteger(), nullable=True))
    op.add_column("global_parameter", sa.Column("error", sa.Double(), nullable=True))
