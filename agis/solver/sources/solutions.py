"""The record of one source's solution. Fields that the Gaia archive has carry its names and units."""

from itertools import combinations

import numpy as np

from agis.sky.coordinates import PARAMETERS
from agis.solver.sources.source_update import SourceUpdate, goodness_of_fit

# The archive's `astrometric_params_solved`: a bit per published parameter.
FIVE_PARAMETERS, POSITION_ONLY, REJECTED = 31, 3, 0

ERRORS = tuple(f"{name}_error" for name in PARAMETERS)
CORRELATIONS = {f"{PARAMETERS[i]}_{PARAMETERS[j]}_corr": (i, j) for i, j in combinations(range(5), 2)}

# Unlike the archive's, a fall-back record keeps the parallax and proper motion that its priors gave.
SOLUTION = np.dtype(
    [("source_id", np.int64), ("astrometric_params_solved", np.int16)]
    + [(name, np.float64) for name in (*PARAMETERS, *ERRORS, *CORRELATIONS)]
    + [(f"astrometric_{name}", np.int32) for name in ("n_obs_al", "n_obs_ac", "n_good_obs_al", "n_bad_obs_al")]
    + [(f"astrometric_{name}", np.float64) for name in ("gof_al", "chi2_al", "excess_noise", "excess_noise_sig")]
    + [(f"astrometric_{name}", np.float64) for name in ("weight_al", "pseudo_colour", "pseudo_colour_error")]
    + [("astrometric_sigma5d_max", np.float64), ("mean_varpi_factor_al", np.float64)]
    + [(name, np.int32) for name in ("astrometric_matched_observations", "visibility_periods_used")]
    + [("matched_observations", np.int32), ("window_class", np.int16), ("nu_eff_used", np.float64)]
)


def covariance_of(solutions: np.ndarray) -> np.ndarray:
    """Return the covariance of each SOLUTION record's five parameters."""
    errors, correlation = (
        np.column_stack([solutions[name] for name in ERRORS]),
        np.tile(np.eye(5), (len(solutions), 1, 1)),
    )
    for name, (i, j) in CORRELATIONS.items():
        correlation[:, i, j] = correlation[:, j, i] = solutions[name]
    return correlation * errors[:, :, None] * errors[:, None, :]


def fit_columns(update: SourceUpdate, offsets: np.ndarray) -> dict[str, np.ndarray]:
    """Return the archive's columns for the errors and the quality of a fit to along-scan rows at `offsets`."""
    errors, n_obs = update.errors, np.diff(offsets)
    columns = dict(zip(ERRORS, errors.T, strict=False))
    for name, (i, j) in CORRELATIONS.items():
        columns[name] = update.covariance[:, i, j] / (errors[:, i] * errors[:, j])
    return columns | {
        "astrometric_n_obs_al": n_obs,
        "astrometric_n_good_obs_al": update.n_good_al,
        "astrometric_n_bad_obs_al": n_obs - update.n_good_al,
        "astrometric_gof_al": goodness_of_fit(update.chi2_al, update.n_good_al - errors.shape[1]),
        "astrometric_chi2_al": update.chi2_al,
        "astrometric_excess_noise": update.excess_noise_mas,
        "astrometric_excess_noise_sig": update.excess_noise_sig,
    }


def unit_weight_error(chi2: np.ndarray, n_good: np.ndarray, n_parameters: np.ndarray | int = 5) -> np.ndarray:
    """Return the size of the residuals over their stated errors, which is 1 for a model that fits."""
    return np.sqrt(chi2 / np.where(n_good > n_parameters, n_good - n_parameters, np.nan))


def fits_no_single_star(unit_weight_error: np.ndarray, goodness_of_fit: np.ndarray) -> np.ndarray:
    """The first limit is the usual one for Gaia (Lindegren 2018). The second keeps chance from passing it."""
    return (unit_weight_error > 1.4) & (goodness_of_fit > 5)


def fits_worse_than_most(chi2: np.ndarray, n_good: np.ndarray) -> np.ndarray:
    """As `fits_no_single_star`, after taking out any noise that the typical source has beyond its errors."""
    ratio = unit_weight_error(chi2, n_good)
    usual = max(float(np.median(np.nan_to_num(ratio, nan=1.0))), 1.0)
    return fits_no_single_star(ratio / usual, goodness_of_fit(chi2 / usual**2, n_good - 5))
