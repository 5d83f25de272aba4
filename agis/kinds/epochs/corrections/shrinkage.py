"""For one effect, the prior under which each half of the sources best predicts the other.

The search is cheap, as it needs no pass over the data: it takes the effect's own blocks of the normal matrix, with
the other effects held and without the little that the sources take up. `held_out` then tests its result exactly.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize

from agis.instrument.mission import ALONG_SCAN_AXIS, Mission
from agis.kinds.epochs.corrections.halves import HalfFit
from agis.numerics.spline import Knots, band_times
from agis.solver.global_solution.parameter_prior import ParameterPrior

# A prior's variance, in units of the variance that the observations leave a typical parameter.
_RELATIVE_VARIANCES = np.geomspace(1e-4, 1e10, 71)
_MOST_KNOTS_TO_SEARCH, _TIME_SCALES = 50_000, 10
_WIDEST_OVER_SEEN = 2.0
# With a time scale of more knot intervals than this, rounding would swamp the prior's band.
_MOST_INTERVALS = 300.0


class Proposal(NamedTuple):
    gain: float  # by how much each half's fit lowers the other's χ², together
    sigma_mas: float
    time_scale_s: float | None
    values_mas: Sequence[np.ndarray]  # each half's fit


class Candidate(Protocol):
    parameters: np.ndarray  # its places in a parameter vector

    def proposal(self, fits: Sequence[HalfFit]) -> Proposal: ...

    def freed(self, prior: ParameterPrior, proposal: Proposal) -> ParameterPrior:
        """Return the priors with this effect's as proposed."""

    def information(self) -> np.ndarray:
        """Return the weight that one half gives each independent combination of the parameters."""

    def times(self, half: int, values_mas: np.ndarray) -> np.ndarray:
        """Return the product with a half's blocks of the normal matrix."""

    def square(self, half: int, values_mas: np.ndarray) -> float:
        """Return the weighted sum of squares of these corrections over a half's observations."""


def _cross_gain(values: Sequence[np.ndarray], pulls: Sequence[np.ndarray], square: Callable[..., float]) -> float:
    return sum(2 * np.vdot(values[1 - half], pulls[half]) - square(half, values[1 - half]) for half in range(2))


class CellEffect:
    """An effect whose parameters fall into small cells that share no observation, all with one Gaussian prior."""

    def __init__(self, parameters: np.ndarray, normals: Sequence[np.ndarray], widest_mas: float) -> None:
        """`parameters` is (cell, function), and each half's normal matrix (cell, function, function)."""
        self.parameters, self._normals, self._widest_mas = parameters, normals, widest_mas

    @cached_property
    def _modes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(np.maximum(weight, 0), vectors) for weight, vectors in map(np.linalg.eigh, self._normals)]

    def times(self, half: int, values_mas: np.ndarray) -> np.ndarray:
        return np.einsum("cij,cj->ci", self._normals[half], values_mas)

    def square(self, half: int, values_mas: np.ndarray) -> float:
        return float(np.vdot(values_mas, self.times(half, values_mas)))

    def information(self) -> np.ndarray:
        return np.sqrt(self._modes[0][0] * self._modes[1][0]).ravel()

    def proposal(self, fits: Sequence[HalfFit]) -> Proposal:
        own = self.parameters
        pulls = [fit.pull[own] + self.times(half, fit.parameters_mas[own]) for half, fit in enumerate(fits)]
        by_mode = [
            np.einsum("cij,ci->cj", vectors, pull) for (_, vectors), pull in zip(self._modes, pulls, strict=True)
        ]

        def with_prior(sigma_mas: float) -> Proposal:
            values = [
                np.einsum("cij,cj->ci", vectors, pull / (weight + sigma_mas**-2))
                for (weight, vectors), pull in zip(self._modes, by_mode, strict=True)
            ]
            return Proposal(_cross_gain(values, pulls, self.square), sigma_mas, None, values)

        typical = max(float(self.information().mean()), 1e-20)
        sigmas_mas = np.unique(np.minimum(np.sqrt(_RELATIVE_VARIANCES / typical), self._widest_mas))
        return max(map(with_prior, sigmas_mas.tolist()), key=lambda each: each.gain)

    def freed(self, prior: ParameterPrior, proposal: Proposal) -> ParameterPrior:
        weight = prior.weight.copy()
        weight[self.parameters] = proposal.sigma_mas**-2
        return prior._replace(weight=weight)


def smoothness_band(knots: Knots, sigma_mas: float, time_scale_s: float) -> np.ndarray:
    """Return the weights of a Matérn 3/2 process on the coefficients, as (coefficient c, distance d to c − d).

    They are (1 + r² L)² / (4 r σ²), with L the Laplacian within a segment and r the time scale in knot intervals.
    """
    segment = knots.segment_of_coefficient
    r = np.minimum(1e9 * time_scale_s / knots.interval_ns, _MOST_INTERVALS)[segment]
    link = r**2 * np.r_[False, np.diff(segment) == 0]  # to the coefficient before
    onward = np.r_[link[1:], 0]
    own = 1 + link + onward
    band = np.c_[own**2 + link**2 + onward**2, -link * (own + np.roll(own, 1)), link * np.roll(link, 1), 0 * r]
    return band / (4 * r * sigma_mas**2)[:, None]


def _solve_band(band: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    return linalg.solveh_banded(band.T[::-1], right_side, check_finite=False)


class Wander:
    """The along-scan attitude, whose prior has a time scale as well as a size."""

    def __init__(self, mission: Mission, bands: Sequence[np.ndarray], widest_mas: float) -> None:
        self._knots, self._bands, self._widest_mas = mission.knots, bands, widest_mas
        self.parameters = mission.parts(np.arange(mission.n_parameters)).attitude[:, ALONG_SCAN_AXIS].copy()

    def times(self, half: int, values_mas: np.ndarray) -> np.ndarray:
        return band_times(self._bands[half], values_mas)

    def square(self, half: int, values_mas: np.ndarray) -> float:
        return float(values_mas @ self.times(half, values_mas))

    def information(self) -> np.ndarray:
        first, second = (band_times(band, np.ones(len(band))) for band in self._bands)
        return np.sqrt(np.maximum(first * second, 0))

    def proposal(self, fits: Sequence[HalfFit]) -> Proposal:
        own, knots = self.parameters, self._knots
        pulls = [
            fit.pull[own] + band_times(band, fit.parameters_mas[own])
            for band, fit in zip(self._bands, fits, strict=True)
        ]

        def with_prior(sigma_mas: float, time_scale_s: float, unit_band: np.ndarray, some: slice) -> Proposal:
            bands, own_pulls = [band[some] for band in self._bands], [pull[some] for pull in pulls]
            values = [_solve_band(b + unit_band / sigma_mas**2, p) for b, p in zip(bands, own_pulls, strict=True)]
            gain = _cross_gain(values, own_pulls, lambda half, each: each @ band_times(bands[half], each))
            return Proposal(float(gain), sigma_mas, time_scale_s, values)

        surplus = max(knots.size - _MOST_KNOTS_TO_SEARCH, 0) // 2
        middle = slice(surplus, knots.size - surplus)
        weight = max(float(self.information().mean()), 1e-20)
        # A far wider prior can fit the data as well, but lets the spline run wild wherever there are none.
        local = [(pull, band_times(band, np.ones(len(band)))) for pull, band in zip(pulls, self._bands, strict=True)]
        seen_mas2 = sum(np.sum(p[w > 0] ** 2 / w[w > 0]) for p, w in local) / sum(w.sum() for _, w in local)
        noise_mas, widest_mas = (
            weight**-0.5,
            min(self._widest_mas, _WIDEST_OVER_SEEN * float(np.sqrt(seen_mas2)) + 1e-9),
        )

        def best_at(time_scale_s: float) -> Proposal:
            unit_band = smoothness_band(knots, 1.0, time_scale_s)[middle]
            found = optimize.minimize_scalar(
                lambda log_sigma: -with_prior(np.exp(log_sigma), time_scale_s, unit_band, middle).gain,
                bounds=np.log([min(3e-3 * noise_mas, widest_mas / 2), widest_mas]),
                options={"xatol": 0.25},
            )
            return Proposal(-found.fun, float(np.exp(found.x)), time_scale_s, ())

        time_scales_s = knots.usual_interval_s * np.geomspace(0.25, _MOST_INTERVALS, _TIME_SCALES)
        _, sigma_mas, time_scale_s, _ = max(map(best_at, time_scales_s.tolist()), key=lambda each: each.gain)
        assert time_scale_s
        return with_prior(sigma_mas, time_scale_s, smoothness_band(knots, 1.0, time_scale_s), slice(None))

    def freed(self, prior: ParameterPrior, proposal: Proposal) -> ParameterPrior:
        assert proposal.time_scale_s
        weight = prior.weight.copy()
        weight[self.parameters] = 0
        return ParameterPrior(
            prior.mean_mas, weight, smoothness_band(self._knots, proposal.sigma_mas, proposal.time_scale_s)
        )
