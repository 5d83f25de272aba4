"""Add the results of `agis orbits`, and the unit weight error of the runs to come."""

from itertools import combinations

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_FIVE = ("ra", "dec", "parallax", "pmra", "pmdec")
_WITH_ERRORS = (
    *_FIVE,
    *(f"{letter}_thiele_innes" for letter in "abfg"),
    *("eccentricity", "period", "t_periastron", "a0", "inclination", "arg_periastron", "node_angle"),
    *("mass_function", "companion_mass", "accel_ra", "accel_dec", "deriv_accel_ra", "deriv_accel_dec"),
)
_OPTIONAL = {
    sa.Text: ("nss_solution_type", "reason"),
    sa.Double: (
        *(name + end for name in _WITH_ERRORS for end in ("", "_error")),
        *("ref_epoch", "ra_offset", "dec_offset", "false_alarm_probability", "rival_period"),
    ),
    sa.REAL: (
        *(f"{one}_{other}_corr" for one, other in combinations(_FIVE, 2)),
        *("significance", "shared_noise", "goodness_of_fit", "unit_weight_error", "phot_g_mean_mag"),
    ),
}
_REQUIRED = {
    sa.Boolean: ("alias_flag", "rival_flag", "long_period_flag", "circular_flag", "face_on_flag"),
    sa.Integer: ("astrometric_n_obs_al", "astrometric_n_good_obs_al"),
    sa.SmallInteger: (
        *("n_wild_transits", "astrometric_matched_observations"),
        *("visibility_periods_used", "astrometric_params_solved"),
    ),
}


def upgrade() -> None:
    op.create_table(
        "orbit_source",
        sa.Column("run_id", sa.BigInteger(), nullable=False),
        sa.Column("source_id", sa.BigInteger(), autoincrement=False, nullable=False),
        *(sa.Column(name, kind()) for kind, names in _OPTIONAL.items() for name in names),
        *(sa.Column(name, kind(), nullable=False) for kind, names in _REQUIRED.items() for name in names),
        sa.Column("corr_vec", sa.ARRAY(sa.REAL()), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f("orbit_source_run_id_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "source_id", name=op.f("orbit_source_pkey")),
    )
    op.add_column("run", sa.Column("has_added_columns", sa.Boolean(), server_default=sa.false(), nullable=False))
    op.alter_column("run", "has_added_columns", server_default=sa.true())
    for table in ("catalogue_source", "fitted_source"):
        op.add_column(table, sa.Column("unit_weight_error", sa.REAL()))
    _extend_views()


def _extend_views() -> None:
    """They are replaced, not dropped, so that their grants and the views built on them stay."""
    names = "SELECT name FROM delivery_view UNION SELECT 'gaia_source'"
    ours = f"SELECT name, pg_get_viewdef(to_regclass(name)) FROM ({names}) views"
    for name, query in op.get_bind().execute(sa.text(ours)).all():
        if query:
            columns, rest = query.split("FROM", 1)
            op.get_bind().exec_driver_sql(f'CREATE OR REPLACE VIEW "{name}" AS {columns}, unit_weight_error FROM{rest}')
