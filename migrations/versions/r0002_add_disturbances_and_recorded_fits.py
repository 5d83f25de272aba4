"""Add disturbances and recorded fits."""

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
        "fitted_source",
        sa.Column("run_id", sa.BigInteger(), nullable=False),
        sa.Column("source_id", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("ref_epoch", sa.Double(), nullable=True),
        sa.Column("ra", sa.Double(), nullable=True),
        sa.Column("ra_error", sa.Double(), nullable=True),
        sa.Column("dec", sa.Double(), nullable=True),
        sa.Column("dec_error", sa.Double(), nullable=True),
        sa.Column("parallax", sa.Double(), nullable=True),
        sa.Column("parallax_error", sa.Double(), nullable=True),
        sa.Column("parallax_over_error", sa.REAL(), nullable=True),
        sa.Column("pmra", sa.Double(), nullable=True),
        sa.Column("pmra_error", sa.Double(), nullable=True),
        sa.Column("pmdec", sa.Double(), nullable=True),
        sa.Column("pmdec_error", sa.Double(), nullable=True),
        sa.Column("ra_dec_corr", sa.REAL(), nullable=True),
        sa.Column("ra_parallax_corr", sa.REAL(), nullable=True),
        sa.Column("ra_pmra_corr", sa.REAL(), nullable=True),
        sa.Column("ra_pmdec_corr", sa.REAL(), nullable=True),
        sa.Column("dec_parallax_corr", sa.REAL(), nullable=True),
        sa.Column("dec_pmra_corr", sa.REAL(), nullable=True),
        sa.Column("dec_pmdec_corr", sa.REAL(), nullable=True),
        sa.Column("parallax_pmra_corr", sa.REAL(), nullable=True),
        sa.Column("parallax_pmdec_corr", sa.REAL(), nullable=True),
        sa.Column("pmra_pmdec_corr", sa.REAL(), nullable=True),
        sa.Column("astrometric_n_obs_al", sa.Integer(), nullable=False),
        sa.Column("astrometric_n_good_obs_al", sa.Integer(), nullable=False),
        sa.Column("astrometric_n_bad_obs_al", sa.Integer(), nullable=False),
        sa.Column("astrometric_gof_al", sa.REAL(), nullable=True),
        sa.Column("astrometric_chi2_al", sa.REAL(), nullable=True),
        sa.Column("astrometric_excess_noise", sa.Double(), nullable=True),
        sa.Column("astrometric_excess_noise_sig", sa.Double(), nullable=True),
        sa.Column("astrometric_params_solved", sa.SmallInteger(), nullable=False),
        sa.Column("visibility_periods_used", sa.SmallInteger(), nullable=False),
        sa.Column("ra_offset", sa.Double(), nullable=True),
        sa.Column("dec_offset", sa.Double(), nullable=True),
        sa.Column("astrometric_matched_observations", sa.SmallInteger(), nullable=False),
        sa.Column("astrometric_sigma5d_max", sa.REAL(), nullable=True),
        sa.Column("phot_g_mean_mag", sa.REAL(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f("fitted_source_run_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "source_id", name=op.f("fitted_source_pkey")),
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
    op.add_column("run", sa.Column("kind", sa.Text(), server_default="solution", nullable=False))
    op.add_column("solver_pass", sa.Column("iterating_s", sa.Double(), nullable=True))
    # Earlier runs had neither, and would otherwise be read with the new defaults.
    op.execute(
        """UPDATE run SET settings = settings
        || '{"corrective": {"enabled": false}, "weights": {"attitude_noise": false}}'::jsonb"""
    )
