"""Add the noise model, the stretches that it sets aside, and draws of the instrument's errors."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def _create_part_of_solution(name: str, keys: dict[str, type], values: dict[str, type]) -> None:
    op.create_table(
        name,
        sa.Column("run_id", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("stage", sa.Text(), nullable=False),
        *(sa.Column(column, kind(), autoincrement=False, nullable=False) for column, kind in (keys | values).items()),
        sa.ForeignKeyConstraint(
            ["run_id", "stage"],
            ["instrument_solution.run_id", "instrument_solution.stage"],
            name=op.f(f"{name}_run_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("run_id", "stage", *keys, name=op.f(f"{name}_pkey")),
    )


def upgrade() -> None:
    _create_part_of_solution(
        "noise_cell",
        {"from_g_mag": sa.Double, "start_tcb": sa.BigInteger},
        dict.fromkeys(("scale_al", "shared_al", "scale_ac", "shared_ac"), sa.Double),
    )
    _create_part_of_solution(
        "set_aside",
        dict.fromkeys(("fov", "ccd_row", "ccd_strip"), sa.SmallInteger)
        | dict.fromkeys(("start_tcb", "end_tcb"), sa.BigInteger),
        {"offset_al": sa.Double},
    )
    op.create_table(
        "drawn_shard",
        sa.Column("run_id", sa.BigInteger(), nullable=False),
        sa.Column("shard", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f("drawn_shard_run_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "shard", name=op.f("drawn_shard_pkey")),
    )
