"""The rows of `agis orbits`. Columns that the archive's tables of non-single stars have carry its names and units."""

from enum import IntEnum
from typing import Literal

import numpy as np
import pyarrow as pa

from agis.epochs.fitter import Fitter
from agis.sky.coordinates import PARAMETERS
from agis.solver.sources.solutions import CORRELATIONS

OrbitModel = Literal["auto", "acceleration7", "acceleration9", "orbit"]


class Kind(IntEnum):
    """The archive's `nss_solution_type`."""

    Single = 0
    Acceleration7 = 1
    Acceleration9 = 2
    Orbital = 3


SIZES = (5, 7, 9, 12)  # the number of each kind's parameters
# Each of these has an `_error`. After the five parameters, `corr_vec` takes them in this order.
ACCELERATIONS = {"accel_ra": "mas / yr2", "accel_dec": "mas / yr2"}
ACCELERATIONS |= {"deriv_accel_ra": "mas / yr3", "deriv_accel_dec": "mas / yr3"}
FITTED_ELEMENTS = {f"{letter}_thiele_innes": "mas" for letter in "abfg"}
FITTED_ELEMENTS |= {"eccentricity": "", "period": "d", "t_periastron": "d"}
ANGLES = ("inclination", "arg_periastron", "node_angle")
ELEMENTS = FITTED_ELEMENTS | {"a0": "mas"} | dict.fromkeys(ANGLES, "deg") | {"mass_function": "solMass"}
FLAGS = ("alias_flag", "rival_flag", "long_period_flag", "circular_flag", "face_on_flag")
MASSES = ("mass", "mass_error")  # of the star, in the list of sources
MOST_CORRELATIONS = SIZES[-1] * (SIZES[-1] - 1) // 2

_WITH_ERRORS = ELEMENTS | {"companion_mass": "solMass"} | ACCELERATIONS
_ASTROMETRY = ("ref_epoch", *(name + end for name in PARAMETERS for end in ("", "_error")), *CORRELATIONS)
_COUNTS = ("astrometric_n_obs_al", "astrometric_n_good_obs_al", "astrometric_matched_observations")
FROM_SINGLE_FIT = ("source_id", *_COUNTS, "visibility_periods_used", "astrometric_params_solved", "phot_g_mean_mag")
COLUMNS: dict[str, tuple[pa.DataType, str]] = {
    "source_id": Fitter.columns["source_id"],
    "nss_solution_type": (pa.string(), ""),
    **{name: Fitter.columns[name] for name in (*_ASTROMETRY, "ra_offset", "dec_offset")},
    **{name + end: (pa.float64(), unit) for name, unit in _WITH_ERRORS.items() for end in ("", "_error")},
    "corr_vec": (pa.list_(pa.float32()), ""),
    "significance": (pa.float32(), ""),
    "false_alarm_probability": (pa.float64(), ""),
    **dict.fromkeys(FLAGS, (pa.bool_(), "")),
    "rival_period": (pa.float64(), "d"),
    "shared_noise": (pa.float32(), "mas"),
    "goodness_of_fit": (pa.float32(), ""),
    "unit_weight_error": (pa.float32(), ""),
    "n_wild_transits": (pa.int16(), ""),
    **{name: Fitter.columns[name] for name in FROM_SINGLE_FIT[1:]},
    "reason": (pa.string(), ""),
}
_CODES = ("nss_solution_type", "reason")
RECORD = np.dtype(
    [(name, np.int8) for name in _CODES]
    + [(name, bool) for name in FLAGS]
    + [(name, np.int64) for name, (kind, _) in COLUMNS.items() if pa.types.is_integer(kind)]
    + [(name, np.float64) for name, (kind, _) in COLUMNS.items() if pa.types.is_floating(kind)]
    + [("corr_vec", np.float32, MOST_CORRELATIONS)]
)
