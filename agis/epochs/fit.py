"""Source solutions from epoch astrometry, on the kernel of the secondary solutions."""

import math
from typing import Literal, NamedTuple

import numpy as np

from agis.constants import AU_PER_YEAR_PER_KM_PER_S, RAD_PER_MAS, S_PER_DAY, VISIBILITY_GAP_DAYS
from agis.epochs.faults import FAULTS, faults_of
from agis.epochs.observations import DR4_REFERENCE_EPOCH, Ccds, Epochs, Fact
from agis.numerics.groups import take_groups
from agis.numerics.kernel import kernel, unsigned
from agis.numerics.lanes import WIDTH, load, store
from agis.numerics.trigonometry import sin_cos
from agis.sky.coordinates import PARALLAX, PMDEC, corrected
from agis.solver import acceptance
from agis.solver.solutions import CORRELATIONS, ERRORS, FIVE_PARAMETERS, POSITION_ONLY, REJECTED, fit_columns
from agis.solver.source_update import OUTLIER_DOWNWEIGHT, Prior, SourceRows, SourceUpdate, Weighting, update_sources

Model = Literal["dr4", "robust", "dr2"]
# What is known of a source beside its epoch astrometry. NaN is unknown.
KNOWN = np.dtype(
    [("source_id", np.int64)] + [(name, np.float64) for name in ("ra", "dec", "phot_g_mean_mag", "radial_velocity")]
)
FITTED = np.dtype(
    [("source_id", np.int64), ("astrometric_params_solved", np.int16), ("reason", np.int8)]
    + [
        (name, np.float64)
        for name in ("ra", "dec", "ra_offset", "dec_offset", "parallax", "parallax_over_error", "pmra", "pmdec")
    ]
    + [(name, np.float64) for name in (*ERRORS, *CORRELATIONS, "astrometric_sigma5d_max", "phot_g_mean_mag")]
    + [(f"astrometric_{name}", np.float64) for name in ("gof_al", "chi2_al", "excess_noise", "excess_noise_sig")]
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
)
REASONS = (
    "",
    "no usable observation",
    "too few observations, or too few scan directions and epochs, for the parameters",
    "fails the criteria for five parameters",
    "fails the criteria for five parameters, and for a position",
    "fails the criteria for five parameters, and a fall-back needs a magnitude and a position",
    *FAULTS,
)
_UNOBSERVED, _SINGULAR, _FALLS_BACK, _FAILS_BOTH, _NO_PRIOR, FIRST_BAD_VALUE = range(1, 7)

_COLOUR_PRIOR_PER_UM = 0.085
_SOLAR_ASPECT_ANGLE_DEG, _DR2_COVERAGE_YEARS = 45.0, 1.75115
_TRANSIT_GAP_YEARS, _VISIBILITY_GAP_YEARS = 120 / S_PER_DAY / 365.25, VISIBILITY_GAP_DAYS / 365.25


class FitOptions(NamedTuple):
    model: Model = "dr4"
    reference_epoch: float = DR4_REFERENCE_EPOCH
    known: np.ndarray = np.empty(0, KNOWN)  # in order of `source_id`


class Fit(NamedTuple):
    epochs: Epochs
    solutions: np.ndarray  # FITTED records
    update: SourceUpdate

    def residuals(self) -> np.ndarray:
        """Return RESIDUAL records. Those of a source without a solution have NaN for what the fit gives."""
        ccds, counts = self.epochs.ccds, np.diff(self.epochs.offsets)
        records = np.empty(len(ccds.years), RESIDUAL)
        records["source_id"], records["epoch"] = (
            np.repeat(self.solutions["source_id"], counts),
            DR4_REFERENCE_EPOCH + ccds.years,
        )
        records["scan_pos_angle"], records["parallax_factor_al"] = ccds.scan_angle_deg, ccds.parallax_factor
        records["centroid_pos_al"], records["centroid_pos_error_al"] = ccds.position_mas, ccds.error_mas
        is_solved = np.repeat(self.solutions["astrometric_params_solved"] != REJECTED, counts)
        for name, values in zip(("residual_al", "downweight", "weight"), self.update.along, strict=True):
            records[name] = np.where(is_solved, values, np.nan)
        return records


@np.errstate(all="ignore")  # a source with absurd values gets its reason at the end
def fit_sources(epochs: Epochs, options: FitOptions) -> Fit:
    """Fit every source, or say why not.

    `dr4` repeats the archive's solution: AGIS's own excess noise, no downweighting, and a sixth parameter
    for the colour. `robust` has five parameters, and finds outliers and excess noise itself. `dr2` adds to
    that the acceptance criteria and the fall-back of Lindegren et al. 2018, Sect. 4.3.
    """
    known, n = _known(epochs, options.known), len(epochs.facts)
    rows, prior = _rows(epochs, options), Prior.none(n, 5 + (options.model == "dr4"))
    prior.weight[:, 5:] = _COLOUR_PRIOR_PER_UM**-2
    weighting = Weighting.GIVEN if options.model == "dr4" else Weighting.ROBUST
    excess_noise_mas = epochs.facts["low"][:, Fact.AGIS_EXCESS_NOISE]
    update = update_sources(rows, rows.without_rows(), prior, weighting, excess_noise_mas)
    if np.nan_to_num(known["radial_velocity"]).any():
        rows = _with_perspective(
            rows, epochs, options, np.nan_to_num(known["radial_velocity"]) * update.correction[:, PARALLAX]
        )
        update = update_sources(rows, rows.without_rows(), prior, weighting, excess_noise_mas)

    solutions = _solutions(epochs, update, known, options.model)
    if options.model == "dr2":
        _fall_back(epochs, rows, known, update, solutions)
    _mark_bad_values(epochs, solutions, options.model)
    is_rejected, is_position = (solutions["astrometric_params_solved"] == kind for kind in (REJECTED, POSITION_ONLY))
    for name in FITTED.names or ():
        if FITTED[name].kind == "f" and name != "phot_g_mean_mag":
            solutions[name][is_rejected | (is_position & ("parallax" in name or "pm" in name))] = np.nan
    return Fit(epochs, solutions, update)


def _known(epochs: Epochs, listed: np.ndarray) -> np.ndarray:
    """Return KNOWN records from the list where it has a value, and else from the source's own rows."""
    known, middle = np.empty(len(epochs.facts), KNOWN), (epochs.facts["low"] + epochs.facts["high"]) / 2
    place = np.minimum(np.searchsorted(listed["source_id"], epochs.facts["source_id"]), len(listed) - 1)
    for name, fact in zip(
        (KNOWN.names or ())[1:], (Fact.RA0, Fact.DEC0, Fact.G_MAG, Fact.RADIAL_VELOCITY), strict=True
    ):
        known[name] = middle[:, fact]
        if len(listed):
            is_given = (listed["source_id"][place] == epochs.facts["source_id"]) & ~np.isnan(listed[name][place])
            known[name][is_given] = listed[name][place[is_given]]
    return known


def _rows(epochs: Epochs, options: FitOptions) -> SourceRows:
    n = len(epochs.ccds.years)
    rows = SourceRows(
        epochs.offsets, np.empty((5 + (options.model == "dr4"), n)), epochs.ccds.position_mas, np.empty(n)
    )
    _fill_rows(epochs.ccds, options.reference_epoch - DR4_REFERENCE_EPOCH, rows)
    return rows


@kernel
def _fill_rows(ccds: Ccds, epoch_years: float, rows: SourceRows) -> None:
    n = len(ccds.years)
    for start in range(0, n, WIDTH):
        count = min(n - start, WIDTH)
        years, error_mas = load(ccds.years, start, 0, count) - epoch_years, load(ccds.error_mas, start, 0, count)
        sin, cos = sin_cos(load(ccds.scan_angle_deg, start, 0, count))
        factor, colour = load(ccds.parallax_factor, start, 0, count), load(ccds.colour_factor, start, 0, count)
        partials = sin, cos, factor, years * sin, years * cos, -colour
        for parameter in range(len(partials)):
            if parameter < len(rows.design):
                store(rows.design, parameter * n + start, 0, count, partials[parameter])
        store(rows.variance_mas2, start, 0, count, error_mas * error_mas)


def _with_perspective(
    rows: SourceRows, epochs: Epochs, options: FitOptions, km_per_s_times_mas: np.ndarray
) -> SourceRows:
    """A receding source's parallax and displacement shrink as its distance grows."""
    growth_per_year = np.repeat(km_per_s_times_mas * (AU_PER_YEAR_PER_KM_PER_S * RAD_PER_MAS), np.diff(rows.offsets))
    design = rows.design.copy()
    design[PARALLAX : PMDEC + 1] /= 1 + growth_per_year * (
        epochs.ccds.years + DR4_REFERENCE_EPOCH - options.reference_epoch
    )
    return rows._replace(design=design)


def _solutions(epochs: Epochs, update: SourceUpdate, known: np.ndarray, model: Model) -> np.ndarray:
    solutions, correction, n_obs = np.zeros(len(known), FITTED), update.correction[:, :5], np.diff(epochs.offsets)
    origin = np.c_[epochs.facts["low"][:, [Fact.RA0, Fact.DEC0]], np.zeros((len(known), 3))]
    groups = np.zeros((2, len(known)), np.int64)
    _count_groups(epochs.offsets, epochs.ccds.years, update.along.downweight, groups)
    columns = fit_columns(update, epochs.offsets)
    columns["ra"], columns["dec"], *_ = corrected(origin, correction).T
    columns["parallax_over_error"] = correction[:, PARALLAX] / columns["parallax_error"]
    columns |= dict(zip(("ra_offset", "dec_offset", "parallax", "pmra", "pmdec"), correction.T, strict=True))
    columns |= {"astrometric_matched_observations": groups[0], "visibility_periods_used": groups[1]}
    columns |= {"source_id": epochs.facts["source_id"], "phot_g_mean_mag": known["phot_g_mean_mag"]}
    solutions["astrometric_sigma5d_max"] = np.nan
    for name, values in columns.items():
        solutions[name] = values
    is_solved = update.solved & np.isfinite(correction).all(axis=1)
    solutions["astrometric_params_solved"] = is_solved * FIVE_PARAMETERS
    solutions["reason"] = np.select([n_obs == 0, ~is_solved], [_UNOBSERVED, _SINGULAR])
    if model == "dr2":
        years = np.r_[epochs.ccds.years, 0]
        coverage_years = np.maximum(years[epochs.offsets[1:] - 1] - years[epochs.offsets[:-1]], _DR2_COVERAGE_YEARS)
        solutions["astrometric_sigma5d_max"] = acceptance.sigma5d_max_mas(
            update.covariance, _SOLAR_ASPECT_ANGLE_DEG, coverage_years
        )
    return solutions


@kernel
def _count_groups(offsets: np.ndarray, years: np.ndarray, downweight: np.ndarray, out: np.ndarray) -> None:
    """Count each source's transits, and the visibility periods of its good observations."""
    for source in range(len(offsets) - 1):
        last, last_good, transits, periods = -math.inf, -math.inf, 0, 0
        for i in range(unsigned(offsets[source]), unsigned(offsets[source + 1])):
            transits, last = transits + (years[i] - last > _TRANSIT_GAP_YEARS), years[i]
            if downweight[i] >= OUTLIER_DOWNWEIGHT:
                periods, last_good = periods + (last - last_good >= _VISIBILITY_GAP_YEARS), last
        out[0, source], out[1, source] = transits, periods


def _fall_back(
    epochs: Epochs, rows: SourceRows, known: np.ndarray, update: SourceUpdate, solutions: np.ndarray
) -> None:
    """Refit, in place, the sources that fail the criteria. One of unknown magnitude is judged as a bright one."""
    from agis.options import AcceptanceOptions  # pydantic would add a tenth to the start of every other fit

    criteria = AcceptanceOptions()
    failed = ~acceptance.accepts_five_parameters(solutions, np.nan_to_num(known["phot_g_mean_mag"]), criteria)
    failed &= solutions["reason"] != _UNOBSERVED
    solutions["astrometric_params_solved"][failed], solutions["reason"][failed] = REJECTED, _NO_PRIOR
    failed &= np.isfinite(known["ra"] + known["dec"] + known["phot_g_mean_mag"])
    own_rows, prior = (
        rows.take(failed),
        Prior(np.zeros((failed.sum(), 5)), acceptance.fall_back_sigmas(known[failed]) ** -2),
    )
    again = update_sources(own_rows, own_rows.without_rows(), prior, Weighting.ROBUST)
    own = _solutions(epochs.take(failed), again, known[failed], "dr2")
    accepted = acceptance.accepts_position(own, criteria)
    own["astrometric_params_solved"], own["reason"] = (
        accepted * POSITION_ONLY,
        np.where(accepted, _FALLS_BACK, _FAILS_BOTH),
    )
    solutions[failed] = own
    for whole, part in zip(update.along, again.along, strict=True):
        whole[take_groups(rows.offsets, failed)[1]] = part


def _mark_bad_values(epochs: Epochs, solutions: np.ndarray, model: Model) -> None:
    fault = faults_of(epochs, needs_excess_noise=model == "dr4")
    is_bad = (fault >= 0) & (solutions["reason"] != _UNOBSERVED)
    solutions["astrometric_params_solved"][is_bad], solutions["reason"][is_bad] = (
        REJECTED,
        FIRST_BAD_VALUE + fault[is_bad],
    )
