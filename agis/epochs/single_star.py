"""Single stars' solutions from epoch astrometry: the models, and why a source may get none."""

from typing import Literal, NamedTuple

import numpy as np

from agis.constants import AU_PER_YEAR_PER_KM_PER_S, RAD_PER_MAS
from agis.epochs.equations import Motion, Solved, solve, solve_by_transit
from agis.epochs.faults import FAULTS, faults_of
from agis.epochs.observations import DR4_REFERENCE_EPOCH, LISTED_AS, Epochs
from agis.numerics.groups import take_groups
from agis.sky.coordinates import PARALLAX, corrected
from agis.solver.decisions import acceptance
from agis.solver.sources.solutions import (
    CORRELATIONS,
    ERRORS,
    FIVE_PARAMETERS,
    POSITION_ONLY,
    REJECTED,
    fit_columns,
    unit_weight_error,
)
from agis.solver.sources.source_update import Prior, RowFit, Weighting

Model = Literal["dr4", "robust", "dr2", "transits"]
# What is known of a source beside its epoch astrometry. NaN is unknown.
KNOWN = np.dtype([("source_id", np.int64)] + [(name, np.float64) for name in LISTED_AS])
FITTED = np.dtype(
    [("source_id", np.int64), ("astrometric_params_solved", np.int16), ("reason", np.int8)]
    + [
        (name, np.float64)
        for name in ("ra", "dec", "ra_offset", "dec_offset", "parallax", "parallax_over_error", "pmra", "pmdec")
    ]
    + [(name, np.float64) for name in (*ERRORS, *CORRELATIONS, "astrometric_sigma5d_max", "phot_g_mean_mag")]
    + [(f"astrometric_{name}", np.float64) for name in ("gof_al", "chi2_al", "excess_noise", "excess_noise_sig")]
    + [("unit_weight_error", np.float64)]
    + [
        (f"astrometric_{name}", np.int32)
        for name in ("n_obs_al", "n_good_obs_al", "n_bad_obs_al", "matched_observations")
    ]
    + [("visibility_periods_used", np.int32)]
)
RESIDUAL = np.dtype(
    [("source_id", np.int64)]
    + [
        (name, np.float64)
        for name in ("epoch", "scan_pos_angle", "parallax_factor_al", "centroid_pos_al", "centroid_pos_error_al")
    ]
    + [(name, np.float64) for name in ("residual_al", "downweight", "weight")]
    + [("transit_id", np.int64), ("ccd", np.int64)]
)
UNLABELLED = -1
REASONS = (
    "",
    "no usable observation",
    "too few observations, or too few scan directions and epochs, for the parameters",
    "fails the criteria for five parameters",
    "fails the criteria for five parameters, and for a position",
    "fails the criteria for five parameters, and a fall-back needs a magnitude and a position",
    "too few visibility periods to tell a companion from noise",
    "a transit has more than 16 observations, where Gaia has ten CCDs",
    *FAULTS,
)
_UNOBSERVED, SINGULAR, _FALLS_BACK, _FAILS_BOTH, _NO_PRIOR, TOO_FEW_PERIODS, CROWDED, FIRST_BAD_VALUE = range(1, 9)

_COLOUR_PRIOR_PER_UM = 0.085
_SOLAR_ASPECT_ANGLE_DEG, _DR2_COVERAGE_YEARS = 45.0, 1.75115


class FitOptions(NamedTuple):
    model: str = "dr4"
    reference_epoch: float = DR4_REFERENCE_EPOCH
    known: np.ndarray = np.empty(0, KNOWN)  # in order of `source_id`


class Fit(NamedTuple):
    epochs: Epochs
    solutions: np.ndarray  # FITTED records
    rows: RowFit  # empty unless the fit was made `with_residuals`

    def residuals(self) -> np.ndarray:
        """Return RESIDUAL records. Those of a source without a solution have NaN for what the fit gives."""
        records = unfitted_residuals(self.epochs)
        is_solved = np.repeat(self.solutions["astrometric_params_solved"] != REJECTED, np.diff(self.epochs.offsets))
        for name, values in zip(("residual_al", "downweight", "weight"), self.rows, strict=True):
            records[name] = np.where(is_solved, values, np.nan)
        return records


def unfitted_residuals(epochs: Epochs) -> np.ndarray:
    ccds, records = epochs.ccds, np.zeros(len(epochs.ccds.years), RESIDUAL)
    records["source_id"] = np.repeat(epochs.facts["source_id"], np.diff(epochs.offsets))
    records["epoch"] = DR4_REFERENCE_EPOCH + ccds.years
    records["scan_pos_angle"], records["parallax_factor_al"] = ccds.scan_angle_deg, ccds.parallax_factor
    records["centroid_pos_al"], records["centroid_pos_error_al"] = ccds.position_mas, ccds.error_mas
    return records


@np.errstate(all="ignore")  # a source with absurd values gets its reason at the end
def fit_sources(epochs: Epochs, options: FitOptions, with_residuals: bool = False) -> Fit:
    """Fit every source, or say why not.

    `dr4` repeats the archive's solution: AGIS's own excess noise, no downweighting, and a sixth parameter
    for the colour. `robust` has five parameters, and finds outliers and excess noise itself. `dr2` adds to
    that the acceptance criteria and the fall-back of Lindegren et al. 2018, Sect. 4.3. `transits` is like
    `robust`, but a transit's CCDs may share an error, and be outliers together.
    """
    known, n = _known(epochs, options.known), len(epochs.facts)
    prior = Prior.none(n, 5 + (options.model == "dr4"))
    prior.weight[:, 5:] = _COLOUR_PRIOR_PER_UM**-2
    weighting = Weighting.GIVEN if options.model == "dr4" else Weighting.ROBUST
    motion = Motion(options.reference_epoch - DR4_REFERENCE_EPOCH, np.zeros(n))
    if (km_per_s := np.nan_to_num(known["radial_velocity"])).any():
        parallax_mas = solve(epochs, motion, prior, weighting, keep_rows=False).update.correction[:, PARALLAX]
        motion = motion._replace(growth_per_year=km_per_s * parallax_mas * (AU_PER_YEAR_PER_KM_PER_S * RAD_PER_MAS))
    if options.model == "transits":
        solved = solve_by_transit(epochs, motion, with_residuals)
    else:
        solved = solve(epochs, motion, prior, weighting, with_residuals)

    solutions = _solutions(epochs, solved, known, options.model)
    if options.model == "dr2":
        _fall_back(epochs, motion, known, solved.update.along, solutions)
    _mark_bad_values(epochs, solutions, options.model)
    blank_unsolved(solutions)
    return Fit(epochs, solutions, solved.update.along)


def blank_unsolved(solutions: np.ndarray) -> None:
    """Put NaN in place of the figures that a source's kind of solution does not give."""
    is_rejected, is_position = (solutions["astrometric_params_solved"] == kind for kind in (REJECTED, POSITION_ONLY))
    for name in solutions.dtype.names or ():
        if solutions[name].dtype.kind == "f" and name != "phot_g_mean_mag":
            solutions[name][is_rejected | (is_position & ("parallax" in name or "pm" in name))] = np.nan


def _known(epochs: Epochs, listed: np.ndarray) -> np.ndarray:
    """Return KNOWN records from the list where it has a value, and else from the source's own rows."""
    known, middle = np.empty(len(epochs.facts), KNOWN), (epochs.facts["low"] + epochs.facts["high"]) / 2
    for name, fact in LISTED_AS.items():
        given = listed_values(listed, epochs.facts["source_id"], name)
        known[name] = np.where(np.isnan(given), middle[:, fact], given)
    return known


def listed_values(listed: np.ndarray, source_ids: np.ndarray, name: str) -> np.ndarray:
    """Return a field of a list that is in order of `source_id`, and NaN for a source that is not in it."""
    if not len(listed):
        return np.full(len(source_ids), np.nan)
    own = listed[np.minimum(np.searchsorted(listed["source_id"], source_ids), len(listed) - 1)]
    return np.where(own["source_id"] == source_ids, own[name], np.nan)


def _solutions(epochs: Epochs, solved: Solved, known: np.ndarray, model: str) -> np.ndarray:
    update = solved.update
    solutions, correction, n_obs = np.zeros(len(known), FITTED), update.correction[:, :5], np.diff(epochs.offsets)
    columns = fit_columns(update, epochs.offsets)
    columns["ra"], columns["dec"], *_ = corrected(epochs.origins(), correction).T
    columns["parallax_over_error"] = correction[:, PARALLAX] / columns["parallax_error"]
    columns["unit_weight_error"] = unit_weight_error(update.chi2_al, update.n_good_al)
    columns |= dict(zip(("ra_offset", "dec_offset", "parallax", "pmra", "pmdec"), correction.T, strict=True))
    columns |= {
        "astrometric_matched_observations": solved.transits,
        "visibility_periods_used": solved.visibility_periods,
    }
    columns |= {"source_id": epochs.facts["source_id"], "phot_g_mean_mag": known["phot_g_mean_mag"]}
    solutions["astrometric_sigma5d_max"] = np.nan
    for name, values in columns.items():
        solutions[name] = values
    is_solved = update.solved & np.isfinite(correction).all(axis=1)
    solutions["astrometric_params_solved"] = is_solved * FIVE_PARAMETERS
    solutions["reason"] = np.select([n_obs == 0, ~is_solved], [_UNOBSERVED, SINGULAR])
    if model == "dr2":
        years = np.r_[epochs.ccds.years, 0]
        coverage_years = np.maximum(years[epochs.offsets[1:] - 1] - years[epochs.offsets[:-1]], _DR2_COVERAGE_YEARS)
        solutions["astrometric_sigma5d_max"] = acceptance.sigma5d_max_mas(
            update.covariance, _SOLAR_ASPECT_ANGLE_DEG, coverage_years
        )
    return solutions


def _fall_back(epochs: Epochs, motion: Motion, known: np.ndarray, rows: RowFit, solutions: np.ndarray) -> None:
    """Refit, in place, the sources that fail the criteria. One of unknown magnitude is judged as a bright one."""
    from agis.settings.solution import AcceptanceOptions  # pydantic would add a tenth to the start of every other fit

    criteria = AcceptanceOptions()
    failed = ~acceptance.accepts_five_parameters(solutions, np.nan_to_num(known["phot_g_mean_mag"]), criteria)
    failed &= solutions["reason"] != _UNOBSERVED
    solutions["astrometric_params_solved"][failed], solutions["reason"][failed] = REJECTED, _NO_PRIOR
    failed &= np.isfinite(known["ra"] + known["dec"] + known["phot_g_mean_mag"])
    prior = Prior(np.zeros((failed.sum(), 5)), acceptance.fall_back_sigmas(known[failed]) ** -2)
    few, own_motion = epochs.take(failed), motion._replace(growth_per_year=motion.growth_per_year[failed])
    again = solve(few, own_motion, prior, Weighting.ROBUST, keep_rows := len(rows.weight) > 0)
    own = _solutions(few, again, known[failed], "dr2")
    accepted = acceptance.accepts_position(own, criteria)
    own["astrometric_params_solved"], own["reason"] = (
        accepted * POSITION_ONLY,
        np.where(accepted, _FALLS_BACK, _FAILS_BOTH),
    )
    solutions[failed] = own
    if keep_rows:
        for whole, part in zip(rows, again.update.along, strict=True):
            whole[take_groups(epochs.offsets, failed)[1]] = part


def _mark_bad_values(epochs: Epochs, solutions: np.ndarray, model: str) -> None:
    fault = faults_of(epochs, needs_excess_noise=model == "dr4")
    is_bad = (fault >= 0) & (solutions["reason"] != _UNOBSERVED)
    solutions["astrometric_params_solved"][is_bad], solutions["reason"][is_bad] = (
        REJECTED,
        FIRST_BAD_VALUE + fault[is_bad],
    )
