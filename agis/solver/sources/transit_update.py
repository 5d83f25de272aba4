"""The update of single sources whose transits have errors of their own, and may be outliers as a whole.

With d the weights of a transit's observations and τ² the variance that they share, their weight matrix is
diag(d) − c d dᵀ / Σd, where c = τ² Σd / (1 + τ² Σd). That splits the fit in two: the scatter about each transit's
mean, which τ does not touch, and the means. Outliers and excess noise are judged in each on their own.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.cholesky import invert_in_place
from agis.numerics.groups import rows_of, sums_of
from agis.numerics.kernel import Unrolled, inlined, kernel, signed
from agis.numerics.lanes import lane_numbers, load, store, total, where
from agis.numerics.statistics import MEDIAN_OF_HALF_NORMAL, quantile_in_place
from agis.solver.sources.source_update import (
    OUTLIER_DOWNWEIGHT,
    Prior,
    Problem,
    RowFit,
    SourceRows,
    SourceUpdate,
    Weighting,
    add_normal_sums,
    post_fit,
    take_sum,
)
from agis.solver.sources.transit_means import Inside, Transits, believed, fade, judge_observations

# A source gets noise of its own from this significance on. Less would give one to every other sound source.
DOUBT_SIGMA = 2.5
_ROUNDS, _ROUNDS_ON_MEANS = 6, 60
_SETTLED_SIGMA, _SETTLED_WEIGHT = 0.03, 2e-3
_MOST_LEVERAGE = 0.999


class TransitFit(NamedTuple):
    """One direction's results. The first five are per transit, and the rest per source."""

    mean_mas: np.ndarray  # of the post-fit residuals
    weight_sum: np.ndarray  # Σd
    downweight: np.ndarray
    leverage: np.ndarray
    weight: np.ndarray  # of the mean, with shared noise, excess noise and downweight
    excess_mas2: np.ndarray  # the source's own addition to the shared variance
    inflation: np.ndarray  # the factor on the variances of its single observations
    scatter_ratio: np.ndarray  # their variance about the means over the given one

    @classmethod
    def before(cls, transits: Transits) -> "TransitFit":
        return cls(*np.zeros((5, len(transits.shared_mas2))), *np.zeros((3, len(transits.offsets) - 1)))

    @property
    def shared_share(self) -> np.ndarray:
        """c, the share of a transit's mean that is put down to its shared error."""
        whole = self.downweight * self.weight_sum
        return np.clip(1 - self.weight / np.where(whole > 0, whole, np.inf), 0, 1)


class TransitUpdate(NamedTuple):
    update: SourceUpdate
    along: TransitFit
    across: TransitFit


class _Side(NamedTuple):
    """One direction. `design` and `prefit_mas` are those of the present source's means."""

    rows: SourceRows
    row_fit: RowFit
    inside: Inside
    fit: TransitFit
    design: np.ndarray
    prefit_mas: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, rows: SourceRows, row_fit: RowFit, transits: Transits) -> "_Side":
        fit, most_rows = TransitFit.before(transits), np.diff(rows.offsets).max(initial=0)
        own = np.empty((2, most_rows))
        inside = Inside(transits, row_fit.residual_mas, rows.variance_mas2, fit.mean_mas, fit.weight_sum, *own)
        most = np.diff(transits.offsets).max(initial=0)
        return cls(rows, row_fit, inside, fit, np.empty((most, len(rows.design))), *np.empty((2, most)))


class _Work(NamedTuple):
    problem: Problem
    sides: tuple[_Side, _Side]
    doubt_sigma: float
    fixed: np.ndarray  # the normal equations of the prior and of the transits' insides; the last row is the right side
    right_side: np.ndarray
    before: np.ndarray


def update_by_transit(
    rows: tuple[SourceRows, SourceRows],
    transits: tuple[Transits, Transits],
    prior: Prior,
    doubt_sigma: float = DOUBT_SIGMA,
) -> TransitUpdate:
    """Solve every source, given its equations along and across scan. An infinite variance sets one aside."""
    problem, n = Problem.of(*rows, prior, Weighting.ROBUST, 0.0), prior.mean.shape[1]
    update = problem.update
    along, across = _Side.of(rows[0], update.along, transits[0]), _Side.of(rows[1], update.across, transits[1])
    _update_all(_Work(problem, (along, across), doubt_sigma, np.empty((n + 1, n)), *np.empty((2, n))))
    update.correction[~update.solved], update.covariance[~update.solved] = 0, np.nan
    _describe(update, rows[0], transits[0], along.fit)
    return TransitUpdate(update, along.fit, across.fit)


def _describe(update: SourceUpdate, rows: SourceRows, transits: Transits, fit: TransitFit) -> None:
    """Fill in the archive's measures of the fit. They compare it with the noise that all such sources have."""
    is_good, variance_mas2 = update.along.downweight >= OUTLIER_DOWNWEIGHT, rows.variance_mas2
    update.n_good_al[:] = n_good = sums_of(rows.offsets, is_good)
    squares = update.along.residual_mas**2 / (variance_mas2 + transits.per_row(transits.shared_mas2))
    update.chi2_al[:] = sums_of(rows.offsets, squares * is_good)
    nu = np.maximum(n_good - update.correction.shape[1], 1)
    raised_mas2 = n_good / np.maximum(sums_of(rows.offsets, update.along.weight), np.finfo(np.float32).tiny)
    update.excess_noise_mas[:] = np.sqrt(fit.excess_mas2 + raised_mas2 * (1 - 1 / fit.inflation))
    update.excess_noise_sig[:] = np.maximum(update.chi2_al - nu, 0) / np.sqrt(2 * nu)


@inlined
def _is_empty(side: _Side, source: int) -> bool:
    """Most sources have no equation across scan."""
    return side.rows.offsets[source] == side.rows.offsets[source + 1]


@kernel
def _take_means(side: _Side, source: int, correction: np.ndarray, parameters: Unrolled) -> None:
    starts, first_transit = side.inside.transits.starts, side.inside.transits.offsets[source]
    rows, origin = side.rows, side.rows.offsets[source]
    for transit in rows_of(side.inside.transits.offsets, source):
        first, count, t = (
            starts[transit],
            starts[signed(transit) + 1] - starts[transit],
            signed(transit) - first_transit,
        )
        weight = load(side.inside.downweight, first - origin, 0, count) / load(rows.variance_mas2, first, 0, count)
        weight = where(count > lane_numbers(), weight, 0.0)
        weight = weight * (1 / max(total(weight), 1e-300))
        prefit_mas = side.fit.mean_mas[transit]
        for k in range(len(parameters)):
            side.design[t, k] = mean = total(weight * load(rows.design, k * len(rows.residual_mas) + first, 0, count))
            prefit_mas += mean * correction[k]
        side.prefit_mas[t] = prefit_mas


@inlined
def _variance_mas2(side: _Side, transit: int) -> float:
    return 1 / side.fit.weight_sum[transit] + side.inside.transits.shared_mas2[transit]


@inlined
def _median_distance(side: _Side, source: int) -> float:
    """Return the median of the transits' distances, as the σ of a normal distribution."""
    first, n = side.inside.transits.offsets[source], 0
    for transit in rows_of(side.inside.transits.offsets, source):
        if side.fit.weight_sum[transit] > 0:
            side.inside.scratch[n], n = side.distance[signed(transit) - first], n + 1
    return quantile_in_place(side.inside.scratch[:n], 0.5) / MEDIAN_OF_HALF_NORMAL if n else 0.0


@kernel
def _start_from_pre_fit_means(side: _Side, source: int) -> None:
    """Set each transit's first downweight from its mean before any fit, which outliers cannot have biased."""
    first = side.inside.transits.offsets[source]
    for transit in rows_of(side.inside.transits.offsets, source):
        side.distance[signed(transit) - first] = abs(side.fit.mean_mas[transit])
    scatter_mas = _median_distance(side, source)
    for transit in rows_of(side.inside.transits.offsets, source):
        sigma_mas = math.sqrt(max(_variance_mas2(side, transit), scatter_mas**2))
        side.fit.downweight[transit] = fade(side.fit.mean_mas[transit] / sigma_mas) * (sigma_mas < math.inf)


@kernel
def _spread_downweights(side: _Side, source: int) -> float:
    """Give each observation the product of its own and its transit's, and return the largest change of any."""
    starts, origin, change = side.inside.transits.starts, side.rows.offsets[source], 0.0
    for transit in rows_of(side.inside.transits.offsets, source):
        first, count = starts[transit], starts[signed(transit) + 1] - starts[transit]
        factor = load(side.inside.downweight, first - origin, 0, count) * side.fit.downweight[transit]
        change = max(change, total(abs(factor - load(side.row_fit.downweight, first, 0, count))) / count)
        store(side.row_fit.downweight, first, 0, count, factor)
        variance_mas2 = side.fit.inflation[source] * load(side.rows.variance_mas2, first, 0, count)
        store(side.row_fit.weight, first, 0, count, factor / variance_mas2)
    return change


@inlined
def _add_mean(side: _Side, t: int, weight: float, matrix: np.ndarray, right_side: np.ndarray, n: int) -> None:
    for j in range(n):
        weighted = weight * side.design[t, j]
        right_side[j] += weighted * side.prefit_mas[t]
        for k in range(j + 1):
            matrix[j, k] += weighted * side.design[t, k]


@kernel
def _add_insides(work: _Work, side: _Side, source: int) -> None:
    """Add the whole normal equations of the observations, less those of their means."""
    problem, n, first = work.problem, len(work.problem.parameters), side.inside.transits.offsets[source]
    add_normal_sums(problem, side.rows, side.row_fit, source, 0.0)
    for j in range(n + 1):
        for k in range(min(j + 1, n)):
            work.fixed[j, k] += take_sum(problem.sums, j * n + k) / side.fit.inflation[source]
    for transit in rows_of(side.inside.transits.offsets, source):
        weight = side.fit.downweight[transit] * side.fit.weight_sum[transit]
        _add_mean(side, signed(transit) - first, -weight, work.fixed, work.fixed[n], n)


@kernel
def _solve(work: _Work, source: int) -> bool:
    update, n = work.problem.update, len(work.problem.parameters)
    matrix, correction = update.covariance[source], update.correction[source]
    for j in range(n):
        work.right_side[j] = work.fixed[n, j]
        for k in range(j + 1):
            matrix[j, k] = work.fixed[j, k]
    for side in work.sides:
        first = side.inside.transits.offsets[source]
        for transit in rows_of(side.inside.transits.offsets, source):
            weight = side.fit.downweight[transit] / (_variance_mas2(side, transit) + side.fit.excess_mas2[source])
            side.fit.weight[transit] = weight
            _add_mean(side, signed(transit) - first, weight, matrix, work.right_side, n)
    if not invert_in_place(matrix):
        return False
    for j in range(n):
        correction[j] = 0.0
        for k in range(n):
            correction[j] += matrix[j, k] * work.right_side[k]
    return True


@kernel
def _measure_means(work: _Work, side: _Side, source: int) -> tuple[float, float, float]:
    """Find how many σ each mean lies from a fit without it. Returns Q, its slope by the excess variance, and ν."""
    update, n, fit = work.problem.update, len(work.problem.parameters), side.fit
    first, q, slope, nu = side.inside.transits.offsets[source], 0.0, 0.0, 0.0
    for transit in rows_of(side.inside.transits.offsets, source):
        t, fitted_mas2 = signed(transit) - first, 0.0
        residual_mas, variance_mas2 = side.prefit_mas[t], _variance_mas2(side, transit) + fit.excess_mas2[source]
        for j in range(n):
            residual_mas -= side.design[t, j] * update.correction[source, j]
            across = update.covariance[source, j, j] * side.design[t, j] / 2
            for k in range(j):
                across += update.covariance[source, j, k] * side.design[t, k]
            fitted_mas2 += 2 * side.design[t, j] * across
        left = 1 - min(fit.weight[transit] * fitted_mas2, _MOST_LEVERAGE)
        fit.mean_mas[transit], fit.leverage[transit] = residual_mas, 1 - left
        side.distance[t] = abs(residual_mas) / math.sqrt(left * (left * variance_mas2 + fitted_mas2))
        square = fit.weight[transit] * residual_mas**2
        q, slope, nu = q + square, slope - square / variance_mas2, nu + fit.downweight[transit] * left
    return q, slope, nu


@kernel
def _reweigh(work: _Work, side: _Side, source: int) -> float:
    """Take a step towards the transits' downweights and the excess noise, and return the largest change of a weight."""
    fit, first, excess_mas2 = side.fit, side.inside.transits.offsets[source], side.fit.excess_mas2[source]
    q, slope, nu = _measure_means(work, side, source)
    if not (slope < 0 and nu > 0):
        return 0.0
    usual_mas2 = max(-q / slope - excess_mas2, 1e-12)
    # A lone outlier would raise Q until it hid behind the excess noise, but it cannot raise the median.
    scale = max(_median_distance(side, source), math.sqrt(usual_mas2 / (usual_mas2 + excess_mas2)))
    worst, worst_pull, change = -1, 0.0, 0.0
    for transit in rows_of(side.inside.transits.offsets, source):
        distance, now = side.distance[signed(transit) - first] / scale, fit.downweight[transit]
        wanted = fade(distance) * (fit.weight_sum[transit] > 0)
        if wanted > now:
            fit.downweight[transit], change = wanted, max(change, wanted - now)
        elif (now - wanted) * distance > worst_pull:
            worst, worst_pull = signed(transit), (now - wanted) * distance
    # One at a time: an outlier drags the fit away from its neighbours, which then look like outliers too.
    if worst >= 0:
        fit.downweight[worst] = fade(side.distance[worst - first] / scale)
    whole_mas2 = max(excess_mas2 + (1 - q / nu) * q / slope, 0.0)
    fit.excess_mas2[source] = whole_mas2 * believed(1 + whole_mas2 / usual_mas2, nu, work.doubt_sigma)
    return max(change, worst_pull / 3, abs(fit.excess_mas2[source] - excess_mas2) / (usual_mas2 + excess_mas2))


@kernel
def _look_inside(work: _Work, source: int, is_first: bool) -> None:
    prior, n = work.problem.prior, len(work.problem.parameters)
    for j in range(n):
        for k in range(n):
            work.fixed[j, k] = prior.weight[source, j] * (j == k)
        work.fixed[n, j] = prior.weight[source, j] * prior.mean[source, j]
    for side in work.sides:
        if _is_empty(side, source):
            side.fit.inflation[source], side.fit.scatter_ratio[source] = 1.0, math.nan
            continue
        inflation, ratio = judge_observations(side.inside, source, work.doubt_sigma)
        side.fit.inflation[source], side.fit.scatter_ratio[source] = inflation, ratio
        _take_means(side, source, work.problem.update.correction[source], work.problem.parameters)
        if is_first:
            _start_from_pre_fit_means(side, source)
        _spread_downweights(side, source)
        _add_insides(work, side, source)


@inlined
def _fit_means(work: _Work, source: int) -> bool:
    for _ in range(_ROUNDS_ON_MEANS):
        if not _solve(work, source):
            return False
        along = _reweigh(work, work.sides[0], source)
        across = 0.0 if _is_empty(work.sides[1], source) else _reweigh(work, work.sides[1], source)
        if max(along, across) < _SETTLED_WEIGHT:
            break
    return _solve(work, source)


@kernel
def _update_all(work: _Work) -> None:
    update, n = work.problem.update, len(work.problem.parameters)
    for source in range(len(update.solved)):
        correction = update.correction[source]
        for number in range(_ROUNDS):
            for j in range(n):
                work.before[j] = correction[j]
            _look_inside(work, source, number == 0)
            update.solved[source], change = _fit_means(work, source), 0.0
            if not update.solved[source]:
                break
            for side in work.sides:
                if not _is_empty(side, source):
                    change = max(change, _spread_downweights(side, source))
                    post_fit(side.rows, side.row_fit, source, correction, 0.0)
            # The inside of a transit feels little of a change of the five, and all of one of the colour.
            for j in range(n):
                sigma = math.sqrt(update.covariance[source, j, j]) * (10 if j < 5 else 1)
                change = max(change, abs(correction[j] - work.before[j]) / sigma)
            if change < _SETTLED_SIGMA:
                break
