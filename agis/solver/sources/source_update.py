"""The robust least-squares update of single sources (Lindegren et al. 2012, Sect. 5.1).

One kernel serves the primary solution, the secondary solutions and the fits of epoch astrometry.
Across-scan equations help the fit, but only along-scan ones count towards the excess noise and the
degrees of freedom: counting both was DR2's "DOF bug", which can be switched on for study.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from agis.numerics.cholesky import invert_in_place
from agis.numerics.groups import rows_of, take_groups
from agis.numerics.kernel import Unrolled, inlined, kernel, unrolled
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    double,
    fused,
    lane_numbers,
    load,
    load_first,
    prefetch,
    store,
    store_first,
    total,
    where,
)
from agis.numerics.statistics import quantile_in_place

OUTLIER_DOWNWEIGHT = 0.2
_GROSS_OUTLIER_SIGMA = 4.0
_ROBUST_ROUNDS = 30
_NOISE_ROUNDS = 10
_TOLERANCE = 1e-6
_ROWS_AHEAD = 64


class Weighting(IntEnum):
    GIVEN = 0  # the variances, plus an excess source noise that is given
    EXCESS_NOISE = 1  # the excess noise is estimated
    ROBUST = 2  # and outliers are faded out too


class SourceRows(NamedTuple):
    """Equations correction @ design = residual; source i owns rows offsets[i] up to offsets[i + 1]."""

    offsets: np.ndarray
    design: np.ndarray  # (parameter, row)
    residual_mas: np.ndarray
    variance_mas2: np.ndarray

    def without_rows(self) -> "SourceRows":
        return SourceRows(np.zeros_like(self.offsets), *(column[..., :0].copy() for column in self[1:]))

    def with_parameter(self, partial: np.ndarray) -> "SourceRows":
        return self._replace(design=np.vstack([self.design, partial]))

    def take(self, keep: np.ndarray) -> "SourceRows":
        """Return the rows of the sources marked True."""
        offsets, kept = take_groups(self.offsets, keep)
        rows = np.flatnonzero(kept)
        return SourceRows(offsets, *(column.take(rows, axis=-1) for column in self[1:]))


class Prior(NamedTuple):
    """Independent Gaussian priors on the corrections, as (source, parameter). Zero weight means none."""

    mean: np.ndarray
    weight: np.ndarray

    @classmethod
    def none(cls, n_sources: int, n_parameters: int) -> "Prior":
        return cls(np.zeros((n_sources, n_parameters)), np.zeros((n_sources, n_parameters)))


class RowFit(NamedTuple):
    """Per equation: the post-fit residual, the factor from 0 to 1 that fades it out, and its weight."""

    residual_mas: np.ndarray
    downweight: np.ndarray
    weight: np.ndarray

    @classmethod
    def before(cls, rows: SourceRows) -> "RowFit":
        return cls(rows.residual_mas.copy(), np.ones_like(rows.residual_mas), np.zeros_like(rows.residual_mas))


class SourceUpdate(NamedTuple):
    """Per source. Where `solved` is False the equations are singular, and the rest means nothing."""

    solved: np.ndarray
    correction: np.ndarray
    covariance: np.ndarray
    excess_noise_mas: np.ndarray
    excess_noise_sig: np.ndarray
    chi2_al: np.ndarray
    n_good_al: np.ndarray
    along: RowFit
    across: RowFit

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))


class Problem(NamedTuple):
    """What `update_source` reads and writes."""

    along: SourceRows
    across: SourceRows
    prior: Prior
    weighting: int
    update: SourceUpdate
    parameters: Unrolled
    dof_bug: bool
    scratch: np.ndarray
    sums: np.ndarray  # lanes for each element of the normal matrix, with the right-hand side as one more row

    @classmethod
    def of(
        cls,
        along: SourceRows,
        across: SourceRows,
        prior: Prior,
        weighting: Weighting,
        excess_noise_mas: np.ndarray | float,
        dof_bug: bool = False,
    ) -> "Problem":
        n_sources, n_parameters = prior.mean.shape
        update = SourceUpdate(
            solved=np.zeros(n_sources, dtype=bool),
            correction=np.zeros((n_sources, n_parameters)),
            covariance=np.zeros((n_sources, n_parameters, n_parameters)),
            excess_noise_mas=np.full(n_sources, excess_noise_mas if weighting == Weighting.GIVEN else 0.0),
            excess_noise_sig=np.zeros(n_sources),
            chi2_al=np.zeros(n_sources),
            n_good_al=np.zeros(n_sources, dtype=np.int64),
            along=RowFit.before(along),
            across=RowFit.before(across),
        )
        scratch = np.empty(max(np.diff(along.offsets).max(initial=0), n_parameters))
        sums = aligned_zeros(WIDTH * n_parameters * (n_parameters + 1), np.float64)
        return cls(along, across, prior, int(weighting), update, unrolled(n_parameters), dof_bug, scratch, sums)


def update_sources(
    along: SourceRows,
    across: SourceRows,
    prior: Prior,
    weighting: Weighting,
    excess_noise_mas: np.ndarray | float = 0.0,
    dof_bug: bool = False,
) -> SourceUpdate:
    """Solve every source's equations. `excess_noise_mas` counts only with `Weighting.GIVEN`."""
    problem = Problem.of(along, across, prior, weighting, excess_noise_mas, dof_bug)
    _update_all(problem)
    return problem.update


def goodness_of_fit(chi2: np.ndarray, degrees_of_freedom: np.ndarray) -> np.ndarray:
    """Return the archive's `astrometric_gof_al`: χ² mapped to a unit normal (Wilson and Hilferty 1931)."""
    nu = np.where(degrees_of_freedom > 0, degrees_of_freedom, np.nan)
    return np.sqrt(4.5 * nu) * (np.cbrt(chi2 / nu) + 2 / (9 * nu) - 1)


class _Misfit(NamedTuple):
    """Q(y) of the along-scan residuals, its derivative by y, and the degrees of freedom ν."""

    q: float
    slope: float
    nu: int


@inlined
def downweight(normalised_residual: float) -> float:
    """Return the factor, from 0 to 1, that fades out an outlier (Lindegren et al. 2012, Eq. 66)."""
    x = abs(normalised_residual) - 2
    if x <= 0:
        return 1.0
    if x < 1:
        return 1 - 1.77373519609519 * x * x + 1.14161463726663 * x * x * x
    return math.exp(-(x + 2) / 3)


@kernel
def fill_downweights(normalised_residual: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = downweight(normalised_residual[i])


@inlined
def _directions(problem: Problem) -> tuple[tuple[SourceRows, RowFit], tuple[SourceRows, RowFit]]:
    return (problem.along, problem.update.along), (problem.across, problem.update.across)


@inlined
def _inverse_variance(rows: SourceRows, start: int, count: int, excess_mas2: float) -> Lanes:
    return where(count > lane_numbers(), 1 / (load(rows.variance_mas2, start, 0, count) + excess_mas2), 0.0)


@inlined
def _fetch_ahead(rows: SourceRows, fit: RowFit, n_parameters: int, start: int) -> None:
    """These are more streams than the processor follows on its own."""
    for row in (start, start + WIDTH // 2):
        for column in (rows.residual_mas, rows.variance_mas2, fit.residual_mas, fit.downweight, fit.weight):
            prefetch(column, row)
        for j in range(n_parameters):
            prefetch(rows.design, j * len(rows.residual_mas) + row)


@inlined
def add_normal_sums(problem: Problem, rows: SourceRows, fit: RowFit, source: int, excess_mas2: float) -> None:
    n, n_rows, sums, stop = len(problem.parameters), len(rows.residual_mas), problem.sums, rows.offsets[source + 1]
    for start in range(rows.offsets[source], stop, WIDTH):
        count = stop - start
        weight = load(fit.downweight, start, 0, count) * _inverse_variance(rows, start, count, excess_mas2)
        store(fit.weight, start, 0, count, weight)
        _fetch_ahead(rows, fit, n, start + _ROWS_AHEAD)
        for j in range(n + 1):
            factor = (
                load(rows.design, j * n_rows + start, 0, count) if j < n else load(rows.residual_mas, start, 0, count)
            )
            weighted = weight * factor
            for k in range(min(j + 1, n)):
                partial, at = load(rows.design, k * n_rows + start, 0, count), WIDTH * (j * n + k)
                store_first(sums, at, WIDTH, fused(weighted, partial, load_first(sums, at, WIDTH)))


@inlined
def take_sum(sums: np.ndarray, element: int) -> float:
    value = total(load_first(sums, WIDTH * element, WIDTH))
    store_first(sums, WIDTH * element, WIDTH, 0.0)
    return value


@inlined
def post_fit(rows: SourceRows, fit: RowFit, source: int, correction: np.ndarray, excess_mas2: float) -> _Misfit:
    """Leave the post-fit residuals in `fit`. The result's ν is the number of good equations."""
    q, slope, n_good, stop = double(0), double(0), double(0), rows.offsets[source + 1]
    for start in range(rows.offsets[source], stop, WIDTH):
        count = stop - start
        residual_mas = load(rows.residual_mas, start, 0, count)
        for j in range(len(correction)):
            residual_mas = fused(
                load(rows.design, j * len(rows.residual_mas) + start, 0, count), -correction[j], residual_mas
            )
        store(fit.residual_mas, start, 0, count, residual_mas)
        term = load(fit.weight, start, 0, count) * residual_mas * residual_mas
        q, slope = q + term, slope - term * _inverse_variance(rows, start, count, excess_mas2)
        n_good += load(fit.downweight, start, 0, count) > OUTLIER_DOWNWEIGHT
    return _Misfit(total(q), total(slope), int(total(n_good)))


@kernel
def _fit(problem: Problem, source: int, excess_mas2: float) -> _Misfit:
    """Solve one source with its present downweights, and leave the result in `problem.update`."""
    n, prior, update, right_side = len(problem.parameters), problem.prior, problem.update, problem.scratch
    matrix, correction = update.covariance[source], update.correction[source]
    add_normal_sums(problem, problem.along, update.along, source, excess_mas2)
    add_normal_sums(problem, problem.across, update.across, source, excess_mas2)
    for j in range(n):
        for k in range(j + 1):
            matrix[j, k] = take_sum(problem.sums, j * n + k)
        matrix[j, j] += prior.weight[source, j]
        right_side[j] = take_sum(problem.sums, n * n + j) + prior.weight[source, j] * prior.mean[source, j]

    update.solved[source] = invert_in_place(matrix)
    for j in range(n):
        correction[j] = 0.0
        for k in range(n):
            correction[j] += matrix[j, k] * right_side[k]
    along = post_fit(problem.along, update.along, source, correction, excess_mas2)
    across = post_fit(problem.across, update.across, source, correction, excess_mas2)
    return _Misfit(along.q, along.slope, along.nu + problem.dof_bug * across.nu - n)


@inlined
def _next_excess_mas2(excess_mas2: float, misfit: _Misfit) -> float:
    """Take one Newton step on 1/Q towards Q = ν."""
    if misfit.nu <= 0 or misfit.slope == 0:
        return excess_mas2
    return max(0.0, excess_mas2 + (1 - misfit.q / misfit.nu) * misfit.q / misfit.slope)


@kernel
def _set_downweights(problem: Problem, source: int, excess_mas2: float) -> None:
    for rows, fit in _directions(problem):
        for i in rows_of(rows.offsets, source):
            residual_mas, variance_mas2 = fit.residual_mas[i], rows.variance_mas2[i] + excess_mas2
            is_plain = residual_mas * residual_mas <= 4 * variance_mas2
            fit.downweight[i] = 1.0 if is_plain else downweight(residual_mas / math.sqrt(variance_mas2))


@kernel
def _start_from_pre_fit_residuals(problem: Problem, source: int) -> float:
    """Put back the pre-fit residuals, which no outlier has pulled, and return their robust variance."""
    for rows, fit in _directions(problem):
        for i in rows_of(rows.offsets, source):
            fit.residual_mas[i] = rows.residual_mas[i]
    first, stop = problem.along.offsets[source], problem.along.offsets[source + 1]
    values = problem.scratch[: stop - first]
    for i in range(len(values)):
        values[i] = problem.along.residual_mas[first + i]
    half_range_mas = (quantile_in_place(values, 5 / 6) - quantile_in_place(values, 1 / 6)) / 2
    return (half_range_mas + abs(quantile_in_place(values, 0.5))) ** 2


@inlined
def _find_downweights(problem: Problem, source: int) -> None:
    """Alternate a step of the excess noise with new downweights."""
    excess_mas2 = _start_from_pre_fit_residuals(problem, source)
    _set_downweights(problem, source, excess_mas2)
    for _ in range(_ROBUST_ROUNDS):
        misfit = _fit(problem, source, excess_mas2)
        if not problem.update.solved[source]:
            return
        before, excess_mas2 = excess_mas2, _next_excess_mas2(excess_mas2, misfit)
        if excess_mas2 != before:
            _fit(problem, source, excess_mas2)
        _set_downweights(problem, source, excess_mas2)
        if abs(excess_mas2 - before) <= _TOLERANCE * excess_mas2:
            return


@inlined
def _find_excess_noise(problem: Problem, source: int, misfit: _Misfit) -> float:
    """Return the excess variance that brings Q down to ν, starting from the fit without any."""
    excess_mas2 = 0.0
    for _ in range(_NOISE_ROUNDS):
        proposed = _next_excess_mas2(excess_mas2, misfit)
        if abs(proposed - excess_mas2) <= _TOLERANCE * proposed or not problem.update.solved[source]:
            break
        excess_mas2 = proposed
        misfit = _fit(problem, source, excess_mas2)
    return excess_mas2


@inlined
def _has_across_outlier(problem: Problem, source: int) -> bool:
    """Q is blind to across-scan outliers, which would go on to bend the attitude."""
    worst = 0.0
    for i in rows_of(problem.across.offsets, source):
        worst = max(worst, problem.update.across.residual_mas[i] ** 2 / problem.across.variance_mas2[i])
    return worst > _GROSS_OUTLIER_SIGMA**2


@inlined
def update_source(problem: Problem, source: int) -> None:
    update, weighting = problem.update, problem.weighting
    misfit = _fit(problem, source, 0.0)
    can_be_judged = weighting == Weighting.ROBUST and update.solved[source] and misfit.nu > 0
    if can_be_judged and (misfit.q > misfit.nu or _has_across_outlier(problem, source)):
        _find_downweights(problem, source)
        misfit = _fit(problem, source, 0.0)
    if update.solved[source] and 0 < misfit.nu < misfit.q:
        update.excess_noise_sig[source] = (misfit.q - misfit.nu) / math.sqrt(2 * misfit.nu)
        if weighting != Weighting.GIVEN:
            update.excess_noise_mas[source] = math.sqrt(_find_excess_noise(problem, source, misfit))
    if weighting == Weighting.GIVEN and update.excess_noise_mas[source] > 0:
        _fit(problem, source, update.excess_noise_mas[source] ** 2)
    n_good, chi2 = 0, 0.0
    for i in rows_of(problem.along.offsets, source):
        if update.along.downweight[i] >= OUTLIER_DOWNWEIGHT:
            n_good, chi2 = n_good + 1, chi2 + update.along.residual_mas[i] ** 2 / problem.along.variance_mas2[i]
    update.n_good_al[source], update.chi2_al[source] = n_good, chi2
    if not update.solved[source]:
        for j in range(len(problem.parameters)):
            update.correction[source, j] = 0.0
            for k in range(len(problem.parameters)):
                update.covariance[source, j, k] = math.nan


@kernel
def _update_all(problem: Problem) -> None:
    for source in range(len(problem.update.solved)):
        update_source(problem, source)
