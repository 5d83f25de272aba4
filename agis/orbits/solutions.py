"""The search of a batch of sources, from their CCD observations to a record each."""

from typing import NamedTuple, get_args

import numpy as np

from agis.epochs.observations import DR4_REFERENCE_EPOCH, Epochs
from agis.epochs.single_star import (
    CROWDED,
    RESIDUAL,
    SINGULAR,
    TOO_FEW_PERIODS,
    FitOptions,
    blank_unsolved,
    fit_sources,
    listed_values,
)
from agis.orbits import elements
from agis.orbits.choice import Contest
from agis.orbits.columns import ACCELERATIONS, FROM_SINGLE_FIT, MASSES, RECORD, SIZES, Kind, OrbitModel
from agis.orbits.elements import Orbits, errors_of
from agis.orbits.likelihood import CHI2, MISFIT, N_GOOD, ORBIT, SHARED_MAS2, SINGLE
from agis.orbits.means import Averaged, averaged
from agis.orbits.models import Models, ends_years, fit_models
from agis.sky.coordinates import PARAMETERS, corrected
from agis.solver.sources.solutions import CORRELATIONS, REJECTED, unit_weight_error
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT, goodness_of_fit

_FORCED = dict(zip(get_args(OrbitModel)[1:], list(Kind)[1:], strict=True))
_FIVE = ("ra_offset", "dec_offset", *PARAMETERS[2:])


class Searched(NamedTuple):
    solutions: np.ndarray  # RECORD
    residuals: np.ndarray


@np.errstate(all="ignore")  # sources without a solution are carried along, and blanked at the end
def search_sources(epochs: Epochs, options: FitOptions, with_residuals: bool) -> Searched:
    """Fit a single star first. The models then fit what it leaves, so they inherit its checks and its perspective."""
    single = fit_sources(epochs, options._replace(model="robust"), with_residuals=True)
    rows, richest = _blank_records(single.solutions), _FORCED.get(options.model, Kind.Orbital)
    _reject(rows, rows["visibility_periods_used"] <= SIZES[richest], TOO_FEW_PERIODS)
    average = averaged(epochs, single.rows.residual_mas, options.reference_epoch - DR4_REFERENCE_EPOCH)
    # A transit that is too long for the lanes has been cut up, and its pieces' shared noise would pass for a signal.
    _reject(rows, np.diff(average.means.offsets) > rows["astrometric_matched_observations"], CROWDED)
    models = fit_models(average.means, (richest + 1) * (rows["astrometric_params_solved"] != REJECTED))
    (first, last), n_transits = ends_years(average.means), np.diff(average.means.offsets)

    contest = Contest(models.states[..., MISFIT], n_transits, last - first)
    if options.model in _FORCED:
        kinds, chance = np.full(len(rows), richest), contest.false_alarms()[:, richest - 1]
    else:
        kinds, chance = contest.winners()
    rows["nss_solution_type"], rows["false_alarm_probability"] = kinds, chance
    chosen = models.states[np.arange(len(rows)), kinds]
    _reject(rows, ~np.isfinite(chosen[:, MISFIT]), SINGULAR)
    _rate_fits(rows, chosen, n_transits)

    five = np.column_stack([single.solutions[name] for name in _FIVE])[:, None]
    models.states[..., :SINGLE] += five
    models.alternatives[..., :SINGLE] += five
    orbits = Orbits(
        models.states[:, -1], models.covariances[:, -1], models.alternatives, (first + last) / 2, last - first
    )
    for kind in Kind:
        own = (kinds == kind) & (rows["astrometric_params_solved"] != REJECTED)
        if own.any() and kind == Kind.Orbital:
            rows[own] = _with_orbits(rows[own], Orbits._make(each[own] for each in orbits), options.known)
        elif own.any():
            rows[own] = _with_polynomials(rows[own], models.states[own], models.covariances[own], kind)
    rows["ra"], rows["dec"], *_ = corrected(epochs.origins(), np.column_stack([rows[name] for name in _FIVE])).T
    blank_unsolved(rows)

    is_good = _of_ccds(average, _of_transits(models, average, kinds)[:, 1]) * average.downweight >= OUTLIER_DOWNWEIGHT
    rows["astrometric_n_good_obs_al"] = np.diff(np.r_[0, np.cumsum(is_good)][epochs.offsets])
    residuals = _residuals(single.residuals(), rows, average, models) if with_residuals else np.empty(0, RESIDUAL)
    return Searched(rows, residuals)


def _blank_records(singles: np.ndarray) -> np.ndarray:
    rows = np.zeros(len(singles), RECORD)
    for name in RECORD.names or ():
        if name in (*FROM_SINGLE_FIT, "reason"):
            rows[name] = singles[name]
        elif rows[name].dtype.kind == "f":
            rows[name] = np.nan
    return rows


def _reject(rows: np.ndarray, which: np.ndarray, reason: int) -> None:
    """A source keeps its first reason."""
    which = which & (rows["astrometric_params_solved"] != REJECTED)
    rows["astrometric_params_solved"][which], rows["reason"][which] = REJECTED, reason


def _rate_fits(rows: np.ndarray, states: np.ndarray, n_transits: np.ndarray) -> None:
    sizes, is_solved = np.array(SIZES)[rows["nss_solution_type"]], rows["astrometric_params_solved"] != REJECTED
    rows["shared_noise"] = np.sqrt(states[:, SHARED_MAS2])
    rows["n_wild_transits"] = np.where(is_solved, n_transits - states[:, N_GOOD], 0)
    rows["goodness_of_fit"] = goodness_of_fit(states[:, CHI2], states[:, N_GOOD] - sizes)
    rows["unit_weight_error"] = unit_weight_error(states[:, CHI2], states[:, N_GOOD], sizes)


def _put(rows: np.ndarray, names: tuple[str, ...], values: np.ndarray, covariance: np.ndarray, size: int) -> None:
    """Write values with their errors, and the correlations of the first `size`."""
    errors = errors_of(covariance)
    for number, name in enumerate(names):
        rows[_FIVE[number] if number < SINGLE else name], rows[f"{name}_error"] = values[:, number], errors[:, number]
    correlation = covariance / (errors[:, :, None] * errors[:, None, :])
    for name, (i, j) in CORRELATIONS.items():
        rows[name] = correlation[:, i, j]
    later, earlier = np.tril_indices(size, -1)
    rows["corr_vec"][:, : len(later)] = correlation[:, earlier, later]


def _with_polynomials(rows: np.ndarray, states: np.ndarray, covariances: np.ndarray, kind: Kind) -> np.ndarray:
    size = SIZES[kind]
    values, covariance = states[:, kind, :size], covariances[:, kind, :size, :size]
    _put(rows, (*PARAMETERS, *ACCELERATIONS)[:size], values, covariance, size)
    if size > SINGLE:
        last = values[:, -2:, None]
        rows["significance"] = np.sqrt(np.sum(last * np.linalg.solve(covariance[:, -2:, -2:], last), axis=(1, 2)))
    return rows


def _with_orbits(rows: np.ndarray, orbits: Orbits, known: np.ndarray) -> np.ndarray:
    _put(rows, elements.NAMES, orbits.values(), orbits.covariance(), ORBIT)
    rows["significance"], rows["rival_period"] = rows["a0"] / rows["a0_error"], orbits.rival_periods_days()
    elements.judge(rows, orbits.span_years)
    elements.weigh_companions(rows, *(listed_values(known, rows["source_id"], name) for name in MASSES))
    return rows


def _of_transits(models: Models, average: Averaged, kinds: np.ndarray) -> np.ndarray:
    """Return each transit's residual and trust under its source's model."""
    of_transit = np.repeat(kinds, np.diff(average.means.offsets))
    return models.rows[of_transit, np.arange(len(of_transit))]


def _of_ccds(average: Averaged, of_transits: np.ndarray) -> np.ndarray:
    return np.repeat(of_transits, np.diff(average.transits.starts))


def _residuals(records: np.ndarray, rows: np.ndarray, average: Averaged, models: Models) -> np.ndarray:
    """Turn the residuals from a single star into those from the chosen model. A transit's weights add up to its own."""
    means, (left_mas, trust) = average.means, _of_transits(models, average, rows["nss_solution_type"]).T
    shared_mas = np.repeat(rows["shared_noise"], np.diff(means.offsets))
    is_solved = np.where(np.isnan(shared_mas), np.nan, 1)
    records["residual_al"] += _of_ccds(average, is_solved * (left_mas - means.residual_mas))
    records["downweight"] = average.downweight * _of_ccds(average, is_solved * trust)
    kept_share = _of_ccds(average, means.variance_mas2 / (means.variance_mas2 + shared_mas**2))
    records["weight"] = records["downweight"] * kept_share / records["centroid_pos_error_al"] ** 2
    return records
