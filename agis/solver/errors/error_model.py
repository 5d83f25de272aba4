"""From the formal errors to the true ones, by magnitude.

Two draws say little of one source, but much of a band of magnitude. In each, the instrument acts like a further
variance on every observation, so a source's variance grows by a share that follows its own mean weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agis.instrument.observations import Shard
from agis.numerics.statistics import band_edges
from agis.solver.equations.weighing import SourceFits
from agis.solver.errors.draws import common_turn, draw, leverage_on_means
from agis.solver.global_solution.normal_equations import NormalEquations
from agis.solver.sources.solutions import ERRORS

_BAND_MAG, _FEWEST_IN_BAND, _MOST_BANDS_WORTH = 1.0, 150, 12
_TOLERANCE_UAS, _MOST_ITERATIONS = 1.0, 25
_DOUBT_SIGMA = 2.0
_PRIMARIES_FOR_ALL_DRAWS = 40_000
# A few sources in badly calibrated cells must not speak for their band.
_MOST_OVER_MEAN = 12.0
_BRIGHT_MAG = 13.0

# Per primary. χ² and ν are those of its transits' means along scan.
FIT = np.dtype([(name, np.float32) for name in ("g_mag", "mean_weight", "chi2", "nu")])


class ErrorModel(NamedTuple):
    """Per band of magnitude. Without bands it leaves the errors formal."""

    from_g_mag: np.ndarray = np.empty(0)
    unit_variance: np.ndarray = np.empty(0)  # the variance of the transits' means over what their weights assume
    instrument_mas2: np.ndarray = np.empty((0, len(ERRORS)))  # (band, parameter)
    bright_spin_mas_per_year: np.ndarray = np.empty(0)  # of the bright stars in each draw, about each axis

    def variance_factors(self, g_mag: np.ndarray, mean_weight: np.ndarray) -> np.ndarray:
        """Return the true variances over the formal ones, as (source, parameter)."""
        if not len(self.from_g_mag):
            return np.ones((len(g_mag), len(ERRORS)))
        growth = self.instrument_mas2[self.band_of(g_mag)] * np.nan_to_num(mean_weight)[:, None]
        return self.unit_variance_of(g_mag)[:, None] * (1 + growth)

    def unit_variance_of(self, g_mag: np.ndarray) -> np.ndarray:
        return self.unit_variance[self.band_of(g_mag)] if len(self.from_g_mag) else np.ones(len(g_mag))

    def band_of(self, g_mag: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.from_g_mag[1:], g_mag, side="right")

    def applied(self, solutions: np.ndarray, g_mag: np.ndarray) -> np.ndarray:
        """Return SOLUTION records with true errors. Their correlations stay."""
        solutions, factors = solutions.copy(), self.variance_factors(g_mag, solutions["astrometric_weight_al"])
        for name, factor in zip(ERRORS, np.sqrt(factors).T, strict=True):
            solutions[name] *= factor
        return solutions


def fit_records(shard: Shard, fits: SourceFits) -> np.ndarray:
    records = np.zeros(len(shard.sources), FIT)
    records["g_mag"] = shard.sources["phot_g_mean_mag"]
    records["mean_weight"] = fits.total_weight() / np.maximum(np.diff(fits.along.offsets), 1)
    records["chi2"], records["nu"] = fits.misfit_of_means()
    return records


class Solved(NamedTuple):
    """The primaries after their last pass."""

    astrometry: np.ndarray
    covariance: np.ndarray
    fits: np.ndarray


def error_model(equations: NormalEquations, primaries: Solved, n_draws: int) -> ErrorModel:
    variance = np.diagonal(primaries.covariance, axis1=1, axis2=2)
    usable, fits = np.isfinite(variance).all(axis=1), primaries.fits
    n_draws = min(n_draws, -(-n_draws * _PRIMARIES_FOR_ALL_DRAWS // len(fits)))
    draws = [draw(equations, number, _TOLERANCE_UAS, _MOST_ITERATIONS, is_rough=True) for number in range(n_draws)]
    responses = [equations.source_response(each.step_mas) for each in draws]
    turns = (common_turn(primaries.astrometry, variance, each) for each in responses)
    responses = [each - turn.change_mas(primaries.astrometry) for each, turn in zip(responses, turns, strict=True)]
    growth, leverage = np.mean(np.square(responses), axis=0) / variance, np.zeros(len(fits))
    for number, each in enumerate(draws if fits["nu"].any() else ()):
        step = equations.mission.tables(each.step_mas)
        leverage += np.concatenate(list(equations.of_groups(leverage_on_means, step, number))) / n_draws

    fewest = max(_FEWEST_IN_BAND, min(len(fits) // (2 * _MOST_BANDS_WORTH), 10 * _FEWEST_IN_BAND))
    model = ErrorModel(band_edges(fits["g_mag"][usable], _BAND_MAG, fewest))
    bands = [usable & (model.band_of(fits["g_mag"]) == band) for band in range(len(model.from_g_mag))]
    return model._replace(
        unit_variance=np.array([_unit_variance(fits[own], leverage[own]) for own in bands]),
        instrument_mas2=np.array([_instrument_mas2(growth[own], fits["mean_weight"][own]) for own in bands]),
        bright_spin_mas_per_year=_bright_spins(primaries, variance, responses),
    )


def _unit_variance(fits: np.ndarray, leverage: np.ndarray) -> float:
    nu = float(fits["nu"].sum(dtype=np.float64) - leverage.sum())
    if nu < _FEWEST_IN_BAND:
        return 1.0
    ratio = float(fits["chi2"].sum(dtype=np.float64)) / nu
    error = np.sqrt(2 / nu + len(leverage) * np.var(leverage) / nu**2)
    return ratio if abs(ratio - 1) > _DOUBT_SIGMA * error else 1.0


def _instrument_mas2(growth: np.ndarray, mean_weight: np.ndarray) -> np.ndarray:
    if not mean_weight.any():
        return np.zeros(len(ERRORS))
    rough = growth.sum(axis=0) / mean_weight.sum()
    most = _MOST_OVER_MEAN * rough * np.maximum(mean_weight, mean_weight.mean())[:, None]
    return np.minimum(growth, most).sum(axis=0) / mean_weight.sum()


def _bright_spins(primaries: Solved, variance: np.ndarray, responses: Sequence[np.ndarray]) -> np.ndarray:
    """Return the spin of the bright stars against the faint ones, for each draw and axis."""
    is_bright = primaries.fits["g_mag"] < _BRIGHT_MAG
    if min(is_bright.sum(), (~is_bright).sum()) < _FEWEST_IN_BAND / 10:
        return np.empty(0)
    bright, faint = (
        [common_turn(primaries.astrometry[own], variance[own], each[own]).spin_mas_per_year for each in responses]
        for own in (is_bright, ~is_bright)
    )
    return np.subtract(bright, faint).ravel()
