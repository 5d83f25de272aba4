"""Finding micro-clanks in a series of rates, and subtracting them in turn.

A clank is a step of the attitude. Averaged over the exposure and over the time between two CCDs, it
is a trapezoid in the ungated rates and nearly a box in those of short gates. Times here are seconds at
scale 1, from the start of the series.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.instrument.corrective import exposed_share
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.search import edges_up_to

# The search grid. Two clanks in one cell count as one.
CELL_S = 0.5
# A search looks this far to either side, for one clank or two.
_SEARCH_S, _TRIALS = 6.0, 61
_FINE_STEP_S, _FINE_TRIALS = 0.02, 21
_CLIP_SIGMA = 3.0
# No rate counts for more than this in χ², so that it takes several to make a clank.
_WORST_MISFIT = 16.0
_REWEIGHTINGS = 3


class Series(NamedTuple):
    """Rates in order of time. `residual_mas` is what the background and the known clanks leave."""

    time_s: np.ndarray
    half_step_s: np.ndarray
    exposure_s: np.ndarray
    residual_mas: np.ndarray
    variance_mas2: np.ndarray
    reach_s: float  # the longest time at which a clank shows in a rate


class Grid(NamedTuple):
    """The known clanks; a cell without one has an amplitude of zero."""

    time_s: np.ndarray
    amplitude_mas: np.ndarray
    error_mas: np.ndarray


class _Clank(NamedTuple):
    time_s: float
    amplitude_mas: float
    error_mas: float


class _Window(NamedTuple):
    series: Series
    first: int
    stop: int
    weight: np.ndarray
    profiles: np.ndarray  # (trial, rate)
    sums: np.ndarray  # (trial, 2): a profile's product with the residuals, and with itself


def significance(series: Series, n_cells: int) -> np.ndarray:
    """Return the matched filter in the middle of each cell, in standard deviations."""
    signal, power = np.zeros(n_cells), np.full(n_cells, 1e-30)
    _filter(series, signal, power)
    return signal / np.sqrt(power)


def revise(series: Series, cells: Grid, is_suspect: np.ndarray, threshold_sigma: float) -> None:
    """Fit the surroundings of each suspect cell and each known clank again. Changes the cells and the residuals."""
    span_s = 2 * (_SEARCH_S + series.reach_s + CELL_S)
    most = (
        int(np.max(np.searchsorted(series.time_s, series.time_s[::16] + span_s) - np.arange(0, len(series.time_s), 16)))
        + 17
    )
    window = _Window(series, 0, 0, np.empty(most), np.empty((_TRIALS, most)), np.empty((_TRIALS, 2)))
    _revise(window, cells, is_suspect, threshold_sigma**2)


@inlined
def _profile(series: Series, i: int, clank_s: float) -> float:
    since_s, half_step_s, exposure_s = series.time_s[i] - clank_s, series.half_step_s[i], series.exposure_s[i]
    return exposed_share(since_s + half_step_s, exposure_s) - exposed_share(since_s - half_step_s, exposure_s)


@kernel
def _filter(series: Series, signal: np.ndarray, power: np.ndarray) -> None:
    for i in range(unsigned(len(series.time_s))):
        weight, limit_mas = 1 / series.variance_mas2[i], _CLIP_SIGMA * math.sqrt(series.variance_mas2[i])
        pull = weight * min(max(series.residual_mas[i], -limit_mas), limit_mas)
        time_s, half_step_s, per_exposure = series.time_s[i], series.half_step_s[i], 1 / max(series.exposure_s[i], 1e-9)
        reach_s = half_step_s + series.exposure_s[i] / 2
        for cell in range(
            max(int((time_s - reach_s) / CELL_S), 0), min(int((time_s + reach_s) / CELL_S) + 1, len(signal))
        ):
            share = min(max((reach_s - abs(time_s - (cell + 0.5) * CELL_S)) * per_exposure, 0.0), 1.0)
            signal[unsigned(cell)] += pull * share
            power[unsigned(cell)] += weight * share * share


@kernel
def _subtract(series: Series, clank_s: float, amplitude_mas: float) -> None:
    for i in range(edges_up_to(series.time_s, clank_s - series.reach_s, 0), len(series.time_s)):
        if series.time_s[i] > clank_s + series.reach_s:
            break
        series.residual_mas[i] -= amplitude_mas * _profile(series, i, clank_s)


@kernel
def _reweigh(window: _Window, one: _Clank, other: _Clank) -> float:
    """Weigh the window's rates by how well two clanks fit them, and return the bounded χ² of that fit."""
    series, misfit = window.series, 0.0
    for i in range(window.first, window.stop):
        left_mas = series.residual_mas[i] - one.amplitude_mas * _profile(series, i, one.time_s)
        left_mas -= other.amplitude_mas * _profile(series, i, other.time_s)
        square = left_mas * left_mas / series.variance_mas2[i]
        window.weight[i - window.first] = 1 / (series.variance_mas2[i] * max(square / _CLIP_SIGMA**2, 1.0))
        misfit += min(square, _WORST_MISFIT)
    return misfit


@kernel
def _best_one(window: _Window, start_s: float, step_s: float, n_trials: int, beside: _Clank) -> _Clank:
    """Try evenly spaced times for a clank beside a known one. Leaves the trials' profiles and sums in the window."""
    series, best, best_gain = window.series, _Clank(start_s, 0.0, math.inf), 0.0
    for trial in range(n_trials):
        signal, power = 0.0, 1e-30
        for i in range(window.first, window.stop):
            window.profiles[trial, i - window.first] = share = _profile(series, i, start_s + trial * step_s)
            if share > 0:
                left_mas = series.residual_mas[i] - beside.amplitude_mas * _profile(series, i, beside.time_s)
                signal += window.weight[i - window.first] * share * left_mas
                power += window.weight[i - window.first] * share * share
        window.sums[trial, 0], window.sums[trial, 1] = signal, power
        if signal * signal / power > best_gain:
            best, best_gain = _Clank(start_s + trial * step_s, signal / power, power**-0.5), signal * signal / power
    return best


@kernel
def _best_two(window: _Window, start_s: float, step_s: float) -> tuple[_Clank, _Clank]:
    nothing = _Clank(start_s, 0.0, math.inf)
    _best_one(window, start_s, step_s, _TRIALS, nothing)
    best, best_gain, sums = (nothing, nothing), 0.0, window.sums
    for j in range(_TRIALS):
        for k in range(j + int(CELL_S / step_s) + 1, _TRIALS):
            overlap = 0.0
            for i in range(window.stop - window.first):
                overlap += window.weight[i] * window.profiles[j, i] * window.profiles[k, i]
            determinant = sums[j, 1] * sums[k, 1] - overlap * overlap
            if determinant > 1e-3 * sums[j, 1] * sums[k, 1]:
                a = (sums[k, 1] * sums[j, 0] - overlap * sums[k, 0]) / determinant
                b = (sums[j, 1] * sums[k, 0] - overlap * sums[j, 0]) / determinant
                if a * sums[j, 0] + b * sums[k, 0] > best_gain:
                    best_gain = a * sums[j, 0] + b * sums[k, 0]
                    one = _Clank(start_s + j * step_s, a, math.sqrt(sums[k, 1] / determinant))
                    best = one, _Clank(start_s + k * step_s, b, math.sqrt(sums[j, 1] / determinant))
    return best


@inlined
def _sharpened(window: _Window, clank: _Clank, beside: _Clank) -> _Clank:
    start_s = clank.time_s - _FINE_STEP_S * (_FINE_TRIALS // 2)
    found = _best_one(window, start_s, _FINE_STEP_S, _FINE_TRIALS, beside)
    return _Clank(found.time_s, found.amplitude_mas, max(found.error_mas, clank.error_mas))


@kernel
def _explain(window: _Window, middle_s: float, penalty: float) -> tuple[_Clank, _Clank]:
    """Return no, one or two clanks, whichever fit best after a penalty for each."""
    start_s, step_s, nothing = middle_s - _SEARCH_S, 2 * _SEARCH_S / (_TRIALS - 1), _Clank(middle_s, 0.0, math.inf)
    best, lowest = (nothing, nothing), _reweigh(window, nothing, nothing)
    for count in (1, 2):
        # A second clank is sought only while the fit is clearly worse than noise.
        if count == 2 and lowest - penalty * (best[0].amplitude_mas != 0) < window.stop - window.first + penalty / 3:
            break
        for i in range(window.first, window.stop):
            window.weight[i - window.first] = 1 / window.series.variance_mas2[i]
        one, other, misfit = nothing, nothing, lowest
        for _ in range(_REWEIGHTINGS):
            if count == 1:
                one = _sharpened(window, _best_one(window, start_s, step_s, _TRIALS, nothing), nothing)
            else:
                one, other = _best_two(window, start_s, step_s)
                one = _sharpened(window, one, other)
                other = _sharpened(window, other, one)
            misfit = _reweigh(window, one, other)
        if misfit + count * penalty < lowest:
            best, lowest = (one, other), misfit + count * penalty
    return best


@inlined
def _take_back_nearest(series: Series, cells: Grid, middle: int) -> None:
    for distance in range(int(_SEARCH_S / CELL_S) - 1):
        for cell in (max(middle - distance, 0), min(middle + distance, len(cells.time_s) - 1)):
            if cells.amplitude_mas[cell] != 0:
                _subtract(series, cells.time_s[cell], -cells.amplitude_mas[cell])
                cells.amplitude_mas[cell] = 0.0
                return


@kernel
def _revise(space: _Window, cells: Grid, is_suspect: np.ndarray, penalty: float) -> None:
    series, done_up_to = space.series, -1
    for middle in range(len(is_suspect)):
        if middle <= done_up_to or not (is_suspect[middle] or cells.amplitude_mas[middle] != 0):
            continue
        _take_back_nearest(series, cells, middle)
        _take_back_nearest(series, cells, middle)
        middle_s, reach_s = (middle + 0.5) * CELL_S, _SEARCH_S + series.reach_s + CELL_S
        first, stop = (
            edges_up_to(series.time_s, middle_s - reach_s, 0),
            edges_up_to(series.time_s, middle_s + reach_s, 0),
        )
        done_up_to = middle + 2
        for clank in _explain(
            _Window(series, first, stop, space.weight, space.profiles, space.sums), middle_s, penalty
        ):
            cell = min(max(int(clank.time_s / CELL_S), 0), len(is_suspect) - 1)
            if clank.amplitude_mas != 0 and cells.amplitude_mas[cell] == 0:
                cells.time_s[cell], cells.amplitude_mas[cell], cells.error_mas[cell] = clank
                _subtract(series, clank.time_s, clank.amplitude_mas)
