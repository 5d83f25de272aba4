"""Fitting one model to one source's transit means, together with the noise.

A transit's variance is its own plus a shared one, which is fitted. One transit in a hundred is expected to be wild,
and to follow a Cauchy distribution ten times as wide. Squared residuals count n / (n − p) times, for n transits and
p parameters, so that the shared noise comes out unbiased.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.cholesky import invert_in_place
from agis.numerics.kernel import inlined, kernel
from agis.numerics.lanes import WIDTH, Lanes, aligned_zeros, double, fused, load_first, store_first, total
from agis.orbits.kepler import eccentric_phase, place, shape_of, slopes
from agis.orbits.means import Means

# A state is WIDTH numbers. After the five parameters come two or four of acceleration, or else an orbit's: the
# Thiele-Innes constants of `kepler`'s (x, y), the logarithm of the frequency per year, k and h.
A, B, F, G, LOG_FREQUENCY, K, H = range(5, 12)
SINGLE, LINEAR, ORBIT = 5, 9, 12  # numbers of parameters
SHARED_MAS2, MISFIT, CHI2, N_GOOD = range(12, 16)  # MISFIT is −2 ln(likelihood × priors), plus a constant

_WILD_SHARE, _WILD_WIDTH = 0.01, 10.0
_WILD_DENSITY = _WILD_SHARE / (1 - _WILD_SHARE) * _WILD_WIDTH * math.sqrt(2 / math.pi)
# Weak priors keep a short arc from running off to a parabola, or to an endless period.
LONGEST_SPANS, _ECCENTRICITY_BARRIER, _MOST_ECCENTRIC = 5.0, 2.0, 0.99
_ROUNDS, _SETTLED = 60, 2e-3
OBSERVED, _RESIDUAL = ORBIT, ORBIT + 1


class Bench(NamedTuple):
    """The arrays of the source in hand. Transits are padded to whole lanes, with no weight."""

    columns: np.ndarray  # (WIDTH, transits): the derivatives by each parameter, the observed and the residual values
    years: np.ndarray  # from the middle of the span, which is where an orbit's phase counts from
    variance_mas2: np.ndarray
    weight: np.ndarray
    trust: np.ndarray  # the probability that a transit is not wild
    phase: np.ndarray  # (2, transits): what `eccentric_phase` gave
    normal: np.ndarray  # (WIDTH, WIDTH)
    trial: np.ndarray  # a state
    n_transits: np.ndarray  # one number

    @classmethod
    def for_transits(cls, most: int) -> "Bench":
        room = -(-max(most, 1) // WIDTH) * WIDTH
        shapes = (WIDTH, room), room, room, room, room, (2, room), (WIDTH, WIDTH), WIDTH
        return cls._make([*(aligned_zeros(shape, np.float64) for shape in shapes), np.zeros(1, np.int64)])


@inlined
def _column(bench: Bench, number: int, first: int) -> Lanes:
    return load_first(bench.columns, number * len(bench.years) + first, WIDTH)


@inlined
def _set_column(bench: Bench, number: int, first: int, values: Lanes) -> None:
    store_first(bench.columns, number * len(bench.years) + first, WIDTH, values)


@inlined
def copy_state(source: np.ndarray, target: np.ndarray) -> None:
    store_first(target, 0, WIDTH, load_first(source, 0, WIDTH))


@inlined
def span_years(bench: Bench) -> float:
    return bench.years[bench.n_transits[0] - 1] - bench.years[0]


@kernel
def lay_out(bench: Bench, means: Means, source: int) -> None:
    """Put a source on the bench, with the columns of the nine-parameter model."""
    first, stop = means.offsets[source], means.offsets[source + 1]
    middle = (means.years[first] + means.years[stop - 1]) / 2
    bench.n_transits[0] = stop - first
    for i in range(len(bench.years)):
        own = min(first + i, stop - 1)
        years, power = means.years[own], 1.0
        bench.years[i], bench.variance_mas2[i] = years - middle, means.variance_mas2[own]
        bench.weight[i] = 0.0
        bench.columns[0, i], bench.columns[1, i] = means.sin[own], means.cos[own]
        bench.columns[2, i], bench.columns[OBSERVED, i] = means.parallax_factor[own], means.residual_mas[own]
        for order in range(1, 4):
            power *= years / order
            bench.columns[2 * order + 1, i] = power * means.sin[own]
            bench.columns[2 * order + 2, i] = power * means.cos[own]


@inlined
def _product(bench: Bench, one: int, other: int) -> float:
    """Return the weighted sum of the product of two columns."""
    sums = double(0.0)
    for first in range(0, bench.n_transits[0], WIDTH):
        weighted = load_first(bench.weight, first, WIDTH) * _column(bench, one, first)
        sums = fused(weighted, _column(bench, other, first), sums)
    return total(sums)


@kernel
def _fill_normal(bench: Bench, size: int, right: int) -> None:
    """Make the lower triangle of the normal matrix, and in its last row the products with the column `right`."""
    for i in range(size):
        for j in range(i + 1):
            bench.normal[i, j] = _product(bench, i, j)
        bench.normal[WIDTH - 1, i] = _product(bench, i, right)


@inlined
def _solved(bench: Bench, size: int, parameter: int) -> float:
    value = 0.0
    for j in range(size):
        value += bench.normal[parameter, j] * bench.normal[WIDTH - 1, j]
    return value


@kernel
def _take_residuals(bench: Bench, size: int, state: np.ndarray) -> None:
    for first in range(0, bench.n_transits[0], WIDTH):
        left = _column(bench, OBSERVED, first)
        for i in range(size):
            left = fused(_column(bench, i, first), -state[i], left)
        _set_column(bench, _RESIDUAL, first, left)


@kernel
def _solve_linear(bench: Bench, size: int, state: np.ndarray) -> bool:
    """Fit the first columns with the present weights, and leave the residuals. Returns False if they are singular."""
    _fill_normal(bench, size, OBSERVED)
    if not invert_in_place(bench.normal[:size, :size]):
        return False
    for i in range(size):
        state[i] = _solved(bench, size, i)
    _take_residuals(bench, size, state)
    return True


@kernel
def _misfit(bench: Bench, size: int, shared_mas2: float, reweighs: bool) -> float:
    """Return −2 ln(likelihood) of the residuals. With `reweighs`, also set each transit's trust and weight."""
    n = bench.n_transits[0]
    gain, misfit, product = n / (n - size), 0.0, 1.0
    for i in range(n):
        inverse = 1 / (bench.variance_mas2[i] + shared_mas2)
        square = gain * bench.columns[_RESIDUAL, i] ** 2 * inverse
        sound, wild = math.exp(-0.5 * min(square, 200.0)), _WILD_DENSITY / (_WILD_WIDTH**2 + square)
        product *= (sound + wild) ** 2 * inverse
        if not 1e-100 < product < 1e100:  # one logarithm serves many transits
            misfit, product = misfit - math.log(product), 1.0
        if reweighs:
            bench.trust[i] = trust = sound / (sound + wild)
            bench.weight[i] = inverse * (trust + (1 - trust) * 2 / (_WILD_WIDTH**2 + square))
    return misfit - math.log(product)


@kernel
def _fit_noise(bench: Bench, size: int, state: np.ndarray) -> None:
    """Improve the shared variance by two steps of Fisher's scoring, and weigh the transits by it."""
    n = bench.n_transits[0]
    for _ in range(2):
        excess = information = 0.0
        for i in range(n):
            variance_mas2 = bench.variance_mas2[i] + state[SHARED_MAS2]
            share = bench.trust[i] / variance_mas2**2
            excess += share * (n / (n - size) * bench.columns[_RESIDUAL, i] ** 2 - variance_mas2)
            information += share
        state[SHARED_MAS2] = max(state[SHARED_MAS2] + excess / information, 0.0)
    state[MISFIT] = _misfit(bench, size, state[SHARED_MAS2], True)


@kernel
def fit_polynomial(bench: Bench, size: int, state: np.ndarray) -> None:
    """Fit five, seven or nine parameters, from the state of a smaller model. A failure leaves an infinite MISFIT.

    Large residuals may be shared noise or wild transits. The fit starts once from each view, and keeps the better.
    """
    trial, n = bench.trial, bench.n_transits[0]
    _take_residuals(bench, size, state)
    mean_square = 0.0
    for i in range(n):
        mean_square += bench.columns[_RESIDUAL, i] ** 2 / n
    state[MISFIT] = math.inf
    for shared_mas2 in (min(state[SHARED_MAS2], mean_square) / 4, mean_square):
        copy_state(state, trial)
        trial[SHARED_MAS2] = shared_mas2
        _take_residuals(bench, size, trial)
        trial[MISFIT] = _misfit(bench, size, shared_mas2, True)
        for _ in range(_ROUNDS):
            before = trial[MISFIT]
            if not _solve_linear(bench, size, trial):
                return
            _fit_noise(bench, size, trial)
            if abs(before - trial[MISFIT]) < _SETTLED:
                break
        if trial[MISFIT] < state[MISFIT]:
            copy_state(trial, state)


@kernel
def _place_orbit(bench: Bench, state: np.ndarray) -> None:
    shape, frequency = shape_of(state[K], state[H]), math.exp(state[LOG_FREQUENCY])
    for first in range(0, bench.n_transits[0], WIDTH):
        sin, cos = eccentric_phase(shape, frequency * load_first(bench.years, first, WIDTH))
        store_first(bench.phase, first, WIDTH, sin)
        store_first(bench.phase, len(bench.years) + first, WIDTH, cos)
        x, y = place(shape, sin, cos)
        east, north = _column(bench, 0, first), _column(bench, 1, first)
        _set_column(bench, A, first, x * north)
        _set_column(bench, B, first, x * east)
        _set_column(bench, F, first, y * north)
        _set_column(bench, G, first, y * east)


@inlined
def _length_penalty(bench: Bench, state: np.ndarray) -> float:
    return math.exp(-2 * state[LOG_FREQUENCY]) / (LONGEST_SPANS * span_years(bench)) ** 2


@inlined
def _priors(bench: Bench, state: np.ndarray) -> float:
    return _length_penalty(bench, state) - _ECCENTRICITY_BARRIER * math.log(1 - state[K] ** 2 - state[H] ** 2)


@kernel
def _linearise_orbit(bench: Bench, state: np.ndarray) -> None:
    """Make the normal equations of all twelve parameters, with the priors, for the orbit that was last placed."""
    shape, rad_per_year = shape_of(state[K], state[H]), 2 * math.pi * math.exp(state[LOG_FREQUENCY])
    for first in range(0, bench.n_transits[0], WIDTH):
        sin, cos = load_first(bench.phase, first, WIDTH), load_first(bench.phase, len(bench.years) + first, WIDTH)
        east, north = _column(bench, 0, first), _column(bench, 1, first)
        per_x, per_y = state[A] * north + state[B] * east, state[F] * north + state[G] * east
        by_phase, by_k, by_h = slopes(shape, sin, cos, per_x, per_y)
        _set_column(bench, LOG_FREQUENCY, first, by_phase * rad_per_year * load_first(bench.years, first, WIDTH))
        _set_column(bench, K, first, by_k)
        _set_column(bench, H, first, by_h)
    _fill_normal(bench, ORBIT, _RESIDUAL)
    normal, share = bench.normal, 1 - ORBIT / bench.n_transits[0]
    length, barrier = share * _length_penalty(bench, state), share * _ECCENTRICITY_BARRIER / shape.axis_ratio**2
    normal[LOG_FREQUENCY, LOG_FREQUENCY] += 2 * length
    normal[WIDTH - 1, LOG_FREQUENCY] += length
    for i in range(K, ORBIT):
        normal[WIDTH - 1, i] -= barrier * state[i]
        for j in range(K, i + 1):
            normal[i, j] += barrier * ((i == j) + 2 * state[i] * state[j] / shape.axis_ratio**2)


@inlined
def _propose(bench: Bench, state: np.ndarray, damping: float, holds_period: bool) -> float:
    """Put a damped Gauss-Newton step in the trial state. Returns the gain that it promises, or NaN if there is none."""
    normal, trial = bench.normal, bench.trial
    _linearise_orbit(bench, state)
    normal[LOG_FREQUENCY, LOG_FREQUENCY] += 1e12 if holds_period else damping * (1 + _turns(bench, state) ** 2)
    normal[K, K] += damping
    normal[H, H] += damping
    if not invert_in_place(normal[:ORBIT, :ORBIT]):
        return math.nan
    copy_state(state, trial)
    promised = 0.0
    for i in range(ORBIT):
        step = _solved(bench, ORBIT, i)
        trial[i] += step
        promised += step * normal[WIDTH - 1, i]
    return promised


@inlined
def _turns(bench: Bench, state: np.ndarray) -> float:
    return span_years(bench) * math.exp(state[LOG_FREQUENCY])


@kernel
def fit_orbit(bench: Bench, state: np.ndarray, holds_period: bool) -> None:
    """Refine an orbit's period and shape by Levenberg and Marquardt's method, from the bench's weights.

    The nine linear parameters are solved anew at every trial. A failure leaves an infinite MISFIT.
    """
    trial, damping = bench.trial, 10.0
    state[MISFIT] = math.inf
    _place_orbit(bench, state)
    if not _solve_linear(bench, LINEAR, state):
        return
    _fit_noise(bench, ORBIT, state)
    state[MISFIT] += _priors(bench, state)
    for _ in range(_ROUNDS):
        before = state[MISFIT]
        promised = _propose(bench, state, damping, holds_period)
        is_better = promised >= 0 and math.hypot(trial[K], trial[H]) < _MOST_ECCENTRIC
        if is_better:
            _place_orbit(bench, trial)
            is_better = _solve_linear(bench, LINEAR, trial)
            is_better &= _misfit(bench, ORBIT, state[SHARED_MAS2], False) + _priors(bench, trial) < before
        if is_better:
            copy_state(trial, state)
            _fit_noise(bench, ORBIT, state)
            state[MISFIT] += _priors(bench, state)
            damping /= 5
        else:
            _place_orbit(bench, state)
            _take_residuals(bench, LINEAR, state)
            damping = max(8 * damping, 10.0)
        if promised < _SETTLED and abs(before - state[MISFIT]) < _SETTLED:
            break


@kernel
def take_up(bench: Bench, size: int, state: np.ndarray) -> None:
    """Give the bench the residuals and weights of a fitted state, and the state its χ² and count of good transits."""
    if size == ORBIT:
        _place_orbit(bench, state)
    _take_residuals(bench, min(size, LINEAR), state)
    _misfit(bench, size, state[SHARED_MAS2], True)
    state[CHI2] = state[N_GOOD] = 0.0
    for i in range(bench.n_transits[0]):
        if bench.trust[i] > 0.5:
            state[CHI2] += bench.columns[_RESIDUAL, i] ** 2 / bench.variance_mas2[i]
            state[N_GOOD] += 1


@kernel
def describe(bench: Bench, size: int, state: np.ndarray, covariance: np.ndarray, rows: np.ndarray) -> None:
    """Write a state's covariance, and in `rows` each transit's residual and trust. If singular, it has failed."""
    take_up(bench, size, state)
    if size == ORBIT:
        _linearise_orbit(bench, state)
    else:
        _fill_normal(bench, size, _RESIDUAL)
    if not invert_in_place(bench.normal[:size, :size]):
        state[MISFIT] = math.inf
    for i in range(size):
        for j in range(size):
            covariance[i, j] = bench.normal[i, j]
    for i in range(bench.n_transits[0]):
        rows[i, 0], rows[i, 1] = bench.columns[_RESIDUAL, i], bench.trust[i]
