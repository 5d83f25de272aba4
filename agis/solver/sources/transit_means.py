"""The inside of transits: which CCD observations are outliers, and how far the rest scatter about their mean."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agis.numerics.groups import offsets_of, rows_of, run_starts
from agis.numerics.kernel import inlined, kernel, signed
from agis.numerics.lanes import WIDTH, lane_numbers, load, store, total, where
from agis.numerics.statistics import MEDIAN_OF_HALF_NORMAL, quantile_in_place

# Weights are whole up to here, which costs normal errors under 1% of their precision.
PLAIN_SIGMA = 3.0
_FADE_SIGMA = 0.8
# If fewer observations than this fit their errors, the errors may be what is wrong.
_USUALLY_KEPT = 0.9
_ROUNDS = 6
_TOLERANCE = 1e-3


class Transits(NamedTuple):
    """Source i owns the transits from offsets[i], and transit t the rows from starts[t], each up to the next."""

    offsets: np.ndarray
    starts: np.ndarray
    shared_mas2: np.ndarray  # the variance of the error that a transit's observations have in common

    @classmethod
    def of(cls, source: np.ndarray, transit_id: np.ndarray, n_sources: int) -> "Transits":
        """Group rows that are sorted by source and time, as yet without shared noise."""
        starts = np.r_[np.flatnonzero(run_starts(source, transit_id)), len(source)]
        if np.diff(starts).max(initial=0) > WIDTH:  # more than any focal plane of Gaia's has
            starts = np.r_[np.concatenate([np.arange(*each, WIDTH) for each in pairwise(starts)]), len(source)]
        return cls(offsets_of(source[starts[:-1]], n_sources), starts, np.zeros(len(starts) - 1))

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self.starts))

    def per_transit(self, of_sources: np.ndarray) -> np.ndarray:
        return np.repeat(of_sources, np.diff(self.offsets))


class Inside(NamedTuple):
    """What `judge_observations` reads and writes. The last two hold the present source alone."""

    transits: Transits
    residual_mas: np.ndarray
    variance_mas2: np.ndarray
    mean_mas: np.ndarray  # per transit
    weight_sum: np.ndarray  # per transit, with the source's own scatter
    downweight: np.ndarray
    scratch: np.ndarray


@inlined
def fade(normalised_residual: float) -> float:
    """Return an outlier's weight. It never reaches zero, so that a stretch of bad attitude is still corrected."""
    beyond = max(abs(normalised_residual) - PLAIN_SIGMA, 0.0) / _FADE_SIGMA
    return 1 / (1 + (beyond * beyond) ** 2)


@inlined
def believed(variance_ratio: float, nu: float, doubt_sigma: float) -> float:
    """Return how much, from 0 to 1, of a variance ratio above 1 is more than chance, with ν degrees of freedom."""
    if nu < 0.5 or not variance_ratio > 1:
        return 0.0
    if doubt_sigma == 0:
        return 1.0
    sigma = math.sqrt(4.5 * nu) * (variance_ratio ** (1 / 3) + 2 / (9 * nu) - 1)
    return min(max(sigma - doubt_sigma, 0.0), 1.0)


@kernel
def _fade_outliers(inside: Inside, first: int, count: int, own: int, inflation: float) -> None:
    """Start from the median; of two middle values, from the one nearer to the source's model."""
    residual_mas, variance_mas2, n = inside.residual_mas, inside.variance_mas2, 0
    for i in range(first, first + count):
        if variance_mas2[i] < math.inf:
            inside.scratch[n], n = residual_mas[i], n + 1
    values = inside.scratch[:n]
    low = quantile_in_place(values, (n - 1) // 2 / max(n - 1, 1))
    high = low if n % 2 else quantile_in_place(values, n // 2 / (n - 1))
    centre_mas = low if abs(low) < abs(high) else high
    for _ in range(2):
        weights = weighted_mas = 0.0
        for i in range(count):
            variance = inflation * variance_mas2[first + i]
            inside.downweight[own + i] = factor = fade((residual_mas[first + i] - centre_mas) / math.sqrt(variance))
            weights += factor / variance
            weighted_mas += factor / variance * residual_mas[first + i]
        centre_mas = weighted_mas / weights


@kernel
def _judge(inside: Inside, source: int, inflation: float) -> tuple[float, float, float]:
    """Return χ² about the transits' means, its degrees of freedom, and the share of observations that is kept."""
    starts, chi2, nu, kept, usable = inside.transits.starts, 0.0, 0.0, 0.0, 0.0
    origin = starts[inside.transits.offsets[source]]
    for transit in rows_of(inside.transits.offsets, source):
        first, count = starts[transit], starts[signed(transit) + 1] - starts[transit]
        residual_mas, variance_mas2 = (
            load(inside.residual_mas, first, 0, count),
            load(inside.variance_mas2, first, 0, count),
        )
        weight = where(count > lane_numbers(), 1 / (inflation * variance_mas2), 0.0)
        weight_sum, n = total(weight), total(weight > 0)
        store(inside.downweight, first - origin, 0, count, weight > 0)
        inside.weight_sum[transit] = inside.mean_mas[transit] = 0.0
        if n == 0:
            continue
        mean_mas, n_kept = total(weight * residual_mas) / weight_sum, n
        squares = weight * (residual_mas - mean_mas) * (residual_mas - mean_mas)
        # An outlier pulls the mean towards itself, so the closer look starts early.
        if total(squares > PLAIN_SIGMA**2 / 1.5) > 0:
            _fade_outliers(inside, first, count, first - origin, inflation)
            factor = where(weight > 0, load(inside.downweight, first - origin, 0, count), 0.0)
            store(inside.downweight, first - origin, 0, count, factor)
            weight = weight * factor
            weight_sum, n_kept = total(weight), total(factor)
            mean_mas = total(weight * residual_mas) / weight_sum
            squares = weight * (residual_mas - mean_mas) * (residual_mas - mean_mas)
        inside.weight_sum[transit], inside.mean_mas[transit] = weight_sum, mean_mas
        chi2, nu, kept, usable = chi2 + total(squares), nu + max(n_kept - 1, 0.0), kept + n_kept, usable + n
    return chi2, nu, kept / max(usable, 1.0)


@kernel
def _inflation_of_neighbours(inside: Inside, source: int) -> float:
    """Estimate it from the median step between successive CCDs, which needs no outlier to be known."""
    starts, n = inside.transits.starts, 0
    for transit in rows_of(inside.transits.offsets, source):
        for i in range(starts[transit] + 1, starts[signed(transit) + 1]):
            variance_mas2 = inside.variance_mas2[i] + inside.variance_mas2[i - 1]
            if variance_mas2 < math.inf:
                inside.scratch[n], n = (inside.residual_mas[i] - inside.residual_mas[i - 1]) ** 2 / variance_mas2, n + 1
    return quantile_in_place(inside.scratch[:n], 0.5) / MEDIAN_OF_HALF_NORMAL**2 if n else 1.0


@kernel
def judge_observations(inside: Inside, source: int, doubt_sigma: float) -> tuple[float, float]:
    """Fade out one source's outlying observations, and find its transits' means.

    Returns the factor by which its variances are raised, and the factor that its scatter alone would suggest.
    """
    inflation = 1.0
    chi2, nu, kept = _judge(inside, source, inflation)
    if kept < _USUALLY_KEPT:
        inflation = max(_inflation_of_neighbours(inside, source), 1.0)
        chi2, nu, kept = _judge(inside, source, inflation)
    for _ in range(_ROUNDS):
        ratio = inflation * chi2 / nu if nu > 0 else 1.0
        proposed = 1 + (ratio - 1) * believed(ratio, nu, doubt_sigma)
        if abs(proposed - inflation) <= _TOLERANCE * inflation:
            break
        inflation = proposed
        chi2, nu, kept = _judge(inside, source, inflation)
    return inflation, inflation * chi2 / nu if nu > 0 else math.nan
