"""Every model of every source: a single star, two accelerations, and the best orbit with its alternatives."""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel
from agis.numerics.lanes import WIDTH
from agis.orbits.columns import SIZES, Kind
from agis.orbits.likelihood import (
    LOG_FREQUENCY,
    MISFIT,
    ORBIT,
    SHARED_MAS2,
    Bench,
    H,
    K,
    copy_state,
    describe,
    fit_orbit,
    fit_polynomial,
    lay_out,
    span_years,
    take_up,
)
from agis.orbits.means import Means
from agis.orbits.search import ECCENTRICITY, PERIASTRON_TURNS, POWER, TURNS, Scanner, search

_ORBITAL = int(Kind.Orbital)
_N_REFINED, _STEPS_EACH_WAY = 5, 6
# A candidate is refined if it has this share of the best one's power.
_WORTH_REFINING = 0.75
# Orbits that fit worse than the best by more than this MISFIT are of no interest.
FAR_MISFIT = 16.0
_LONG_TURNS = 1.5


class Models(NamedTuple):
    """A model that was not fitted, or failed, has an infinite MISFIT."""

    states: np.ndarray  # (source, kind, WIDTH)
    covariances: np.ndarray  # (source, kind, 12, 12)
    rows: np.ndarray  # (kind, transit, 2): the residual in mas, and the trust
    alternatives: np.ndarray  # (source, number, WIDTH): the other refined orbits, then those of nearby periods


def fit_models(means: Means, n_kinds: np.ndarray) -> Models:
    """Fit the first `n_kinds` kinds of model to each source, which must have more transits than those parameters."""
    n, counts = len(n_kinds), np.diff(means.offsets)
    models = Models(
        np.zeros((n, len(Kind), WIDTH)),
        np.zeros((n, len(Kind), ORBIT, ORBIT)),
        np.full((len(Kind), means.offsets[-1], 2), np.nan),
        np.zeros((n, _N_REFINED + 2 * _STEPS_EACH_WAY, WIDTH)),
    )
    models.states[..., MISFIT] = models.alternatives[..., MISFIT] = np.inf
    bench = Bench.for_transits(counts.max(initial=0))
    scanner = Scanner.beside(bench, spans_years(means)[n_kinds > 0].max(initial=0))
    _fit_each(means, n_kinds.astype(np.int64), bench, scanner, models)
    return models


def spans_years(means: Means) -> np.ndarray:
    """Return the time from each source's first transit to its last."""
    first, last = ends_years(means)
    return last - first


def ends_years(means: Means) -> tuple[np.ndarray, np.ndarray]:
    years = np.r_[means.years, np.nan]
    return years[means.offsets[:-1]], years[means.offsets[1:] - 1]


@kernel
def _fit_each(means: Means, n_kinds: np.ndarray, bench: Bench, scanner: Scanner, out: Models) -> None:
    for source in range(len(n_kinds)):
        if not n_kinds[source]:
            continue
        lay_out(bench, means, source)
        states, first, simplest = out.states[source], means.offsets[source], 0
        for kind in range(min(n_kinds[source], _ORBITAL)):
            copy_state(states[max(kind - 1, 0)], states[kind])
            fit_polynomial(bench, SIZES[kind], states[kind])
            describe(bench, SIZES[kind], states[kind], out.covariances[source, kind], out.rows[kind, first:])
            if states[kind, MISFIT] < states[simplest, MISFIT] - FAR_MISFIT:
                simplest = kind
        if n_kinds[source] > _ORBITAL and states[simplest, MISFIT] < math.inf:
            # The simplest model that fits says which transits the search can trust.
            take_up(bench, SIZES[simplest], states[simplest])
            search(scanner, bench)
            orbit, others = states[_ORBITAL], out.alternatives[source]
            _refine_candidates(bench, scanner.candidates, out.rows[simplest, first:], states[simplest], orbit, others)
            if orbit[MISFIT] < states[0, MISFIT] - FAR_MISFIT:
                _follow_long_period(bench, orbit, out.covariances[source, _ORBITAL], out.rows[_ORBITAL, first:], others)
            if orbit[MISFIT] < math.inf:
                describe(bench, ORBIT, orbit, out.covariances[source, _ORBITAL], out.rows[_ORBITAL, first:])


@inlined
def _strongest(candidates: np.ndarray) -> int:
    best = 0
    for number in range(len(candidates)):
        if candidates[number, POWER] > candidates[best, POWER]:
            best = number
    return best


@kernel
def _refine_candidates(
    bench: Bench, candidates: np.ndarray, rows: np.ndarray, simpler: np.ndarray, best: np.ndarray, refined: np.ndarray
) -> None:
    """Fit an orbit from each of the strongest candidates, starting with the trust and noise of a simpler model."""
    least_power = _WORTH_REFINING * candidates[_strongest(candidates), POWER]
    for number in range(_N_REFINED):
        candidate, state = candidates[_strongest(candidates)], refined[number]
        if not candidate[POWER] > least_power:
            break
        candidate[POWER] = 0.0
        state[LOG_FREQUENCY] = math.log(candidate[TURNS] / span_years(bench))
        state[K] = candidate[ECCENTRICITY] * math.cos(2 * math.pi * candidate[PERIASTRON_TURNS])
        state[H] = candidate[ECCENTRICITY] * math.sin(2 * math.pi * candidate[PERIASTRON_TURNS])
        state[SHARED_MAS2] = simpler[SHARED_MAS2]
        for i in range(bench.n_transits[0]):
            bench.trust[i] = rows[i, 1]
            bench.weight[i] = rows[i, 1] / (bench.variance_mas2[i] + simpler[SHARED_MAS2])
        fit_orbit(bench, state, False)
        if state[MISFIT] < best[MISFIT]:
            copy_state(state, best)


@kernel
def _follow_long_period(
    bench: Bench, best: np.ndarray, covariance: np.ndarray, rows: np.ndarray, alternatives: np.ndarray
) -> None:
    """Refit a long orbit at ever longer and ever shorter periods, until the fit is clearly worse.

    Part of an orbit allows a long and curved valley of solutions, of which a covariance shows only one point.
    """
    if span_years(bench) * math.exp(best[LOG_FREQUENCY]) > _LONG_TURNS:
        return
    describe(bench, ORBIT, best, covariance, rows)
    if best[MISFIT] == math.inf:
        return
    stride = min(1.5 * math.sqrt(covariance[LOG_FREQUENCY, LOG_FREQUENCY]), 0.25)
    for way in range(2):
        before = best
        take_up(bench, ORBIT, best)
        for step in range(_STEPS_EACH_WAY):
            state = alternatives[_N_REFINED + way * _STEPS_EACH_WAY + step]
            copy_state(before, state)
            state[LOG_FREQUENCY] += (2 * way - 1) * stride * 1.3**step
            fit_orbit(bench, state, True)
            if not state[MISFIT] < best[MISFIT] + FAR_MISFIT:
                break
            before = state
    for number in range(_N_REFINED, len(alternatives)):
        if alternatives[number, MISFIT] < best[MISFIT]:
            copy_state(alternatives[number], best)
            take_up(bench, ORBIT, best)
            fit_orbit(bench, best, False)
