"""The astrometric columns of Gaia DR2's `gaia_source`, with the archive's names, order, types and units."""

import erfa
import numpy as np
import pyarrow as pa

from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, RAD_PER_MAS
from agis.formats.records import columns_of
from agis.formats.writing import table_of
from agis.sky.coordinates import Positions, directions, ra_dec_deg
from agis.solver.sources.solutions import CORRELATIONS, FIVE_PARAMETERS, unit_weight_error

_DOUBLE, _FLOAT, _LONG, _INT, _SHORT = pa.float64(), pa.float32(), pa.int64(), pa.int32(), pa.int16()

COLUMNS: dict[str, tuple[pa.DataType, str]] = {
    "solution_id": (_LONG, ""),
    "designation": (pa.string(), ""),
    "source_id": (_LONG, ""),
    "random_index": (_LONG, ""),
    "ref_epoch": (_DOUBLE, "yr"),
    "ra": (_DOUBLE, "deg"),
    "ra_error": (_DOUBLE, "mas"),
    "dec": (_DOUBLE, "deg"),
    "dec_error": (_DOUBLE, "mas"),
    "parallax": (_DOUBLE, "mas"),
    "parallax_error": (_DOUBLE, "mas"),
    "parallax_over_error": (_FLOAT, ""),
    "pmra": (_DOUBLE, "mas / yr"),
    "pmra_error": (_DOUBLE, "mas / yr"),
    "pmdec": (_DOUBLE, "mas / yr"),
    "pmdec_error": (_DOUBLE, "mas / yr"),
    **dict.fromkeys(CORRELATIONS, (_FLOAT, "")),
    "astrometric_n_obs_al": (_INT, ""),
    "astrometric_n_obs_ac": (_INT, ""),
    "astrometric_n_good_obs_al": (_INT, ""),
    "astrometric_n_bad_obs_al": (_INT, ""),
    "astrometric_gof_al": (_FLOAT, ""),
    "astrometric_chi2_al": (_FLOAT, ""),
    "astrometric_excess_noise": (_DOUBLE, "mas"),
    "astrometric_excess_noise_sig": (_DOUBLE, ""),
    "astrometric_params_solved": (_SHORT, ""),
    "astrometric_primary_flag": (pa.bool_(), ""),
    "astrometric_weight_al": (_FLOAT, "1 / mas2"),
    "astrometric_pseudo_colour": (_DOUBLE, "1 / um"),
    "astrometric_pseudo_colour_error": (_DOUBLE, "1 / um"),
    "mean_varpi_factor_al": (_FLOAT, ""),
    "astrometric_matched_observations": (_SHORT, ""),
    "visibility_periods_used": (_SHORT, ""),
    "astrometric_sigma5d_max": (_FLOAT, "mas"),
    "frame_rotator_object_type": (_INT, ""),
    "matched_observations": (_SHORT, ""),
    "duplicated_source": (pa.bool_(), ""),
    "phot_g_mean_mag": (_FLOAT, "mag"),
    "phot_bp_mean_mag": (_FLOAT, "mag"),
    "phot_rp_mean_mag": (_FLOAT, "mag"),
    "bp_rp": (_FLOAT, "mag"),
    "l": (_DOUBLE, "deg"),
    "b": (_DOUBLE, "deg"),
    "ecl_lon": (_DOUBLE, "deg"),
    "ecl_lat": (_DOUBLE, "deg"),
    "unit_weight_error": (_FLOAT, ""),  # not in DR2, whose users compute it
}
# Runs of earlier releases lack these, and keep the columns that their checksums cover.
ADDED_COLUMNS = ("unit_weight_error",)
UNITS = {name: unit for name, (_, unit) in COLUMNS.items()}

# Null for a fall-back solution, whose priors bias them.
_FIVE_PARAMETERS_ONLY = [name for name in COLUMNS if "parallax" in name or "pmra" in name or "pmdec" in name]

# The archive's ecliptic, as its own rows show: this obliquity, from an equinox just off the ICRS origin.
_OBLIQUITY_RAD = 84_381_411.0 * RAD_PER_MAS
_EQUINOX_RA_RAD = -55.42 * RAD_PER_MAS


def other_coordinates(positions: Positions) -> dict[str, np.ndarray]:
    """Return the Galactic and ecliptic columns for records with `ra` and `dec`."""
    galactic_axes = np.array([GALACTIC_CENTRE, np.cross(GALACTIC_POLE, GALACTIC_CENTRE), GALACTIC_POLE])
    ecliptic_axes = erfa.rx(_OBLIQUITY_RAD, erfa.rz(_EQUINOX_RA_RAD, np.eye(3)))
    angles = (angle for axes in (galactic_axes, ecliptic_axes) for angle in ra_dec_deg(directions(positions) @ axes.T))
    return dict(zip(("l", "b", "ecl_lon", "ecl_lat"), angles, strict=True))


def archive_rows(sources: np.ndarray, solutions: np.ndarray, labels: dict[str, np.ndarray]) -> pa.Table:
    """Return the rows for SOURCE and SOLUTION records; `labels` has the columns that neither holds."""
    columns = columns_of(sources) | columns_of(solutions) | labels | other_coordinates(solutions)
    columns["designation"] = np.strings.add("AGIS ", solutions["source_id"].astype(str))
    columns["parallax_over_error"] = solutions["parallax"] / solutions["parallax_error"]
    columns["unit_weight_error"] = unit_weight_error(
        solutions["astrometric_chi2_al"], solutions["astrometric_n_good_obs_al"]
    )
    columns["bp_rp"] = sources["phot_bp_mean_mag"] - sources["phot_rp_mean_mag"]
    for name in _FIVE_PARAMETERS_ONLY:
        columns[name] = np.where(solutions["astrometric_params_solved"] == FIVE_PARAMETERS, columns[name], np.nan)
    table = table_of({name: columns[name] for name in COLUMNS})
    return table.cast(pa.schema({name: kind for name, (kind, _) in COLUMNS.items()}))
