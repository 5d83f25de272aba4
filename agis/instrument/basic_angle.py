"""The basic-angle corrector, from raw monitor samples (Lindegren et al. 2018, Sect. 2.4).

It is the Fourier series of the paper's Eq. 8 plus a spline that breaks at every jump.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from agis.instrument.spin import SunGeometry, fourier_terms
from agis.numerics import intervals, spline
from agis.numerics.kernel import inlined
from agis.numerics.lanes import Lanes, fused
from agis.numerics.spline import Knots
from agis.numerics.statistics import robust_scatter
from agis.numerics.vectors import Vector, dot
from agis.settings.solution import BasicAngleOptions

MIN_SAMPLES = 200
# Below this, differences between samples are rounding or model error, not spikes or jumps.
_NOISE_FLOOR_MAS = 1e-4
_SPIKE_WINDOW = 7
# Short windows place large jumps that lie close together; long ones find small jumps.
_JUMP_WINDOWS = (3, 3, 12, 12, 48, 48)
_SAMPLES_PER_KNOT = (8, 32, 128, 512, 2048)
# Holds the spline level where there are no samples, in units of one sample's weight.
_FLATNESS_WEIGHT = 1e-3


class MonitorSamples(NamedTuple):
    """Sorted samples, with the time in years from the reference epoch and the Sun's place."""

    time_ns: np.ndarray
    offset_mas: np.ndarray
    years: np.ndarray
    sun: SunGeometry


@dataclass(frozen=True)
class BasicAngleCorrector:
    fourier_mas: np.ndarray  # (2, wave): the amplitudes of `fourier_terms`, and their change per year
    knots: Knots
    spline_mas: np.ndarray

    @classmethod
    def zero(cls, span_ns: np.ndarray) -> "BasicAngleCorrector":
        return cls(np.zeros((2, 0)), Knots(span_ns, np.array([1])), np.zeros(spline.ORDER))

    def offset_mas(self, time_ns: np.ndarray, years: np.ndarray, sun: SunGeometry) -> np.ndarray:
        """Return ΔΓ; a positive value widens the angle."""
        waves = fourier_terms(sun.phase_rad, self.fourier_mas.shape[1] // 2)
        periodic_mas = sun.irradiance * (waves @ self.fourier_mas[0] + years * (waves @ self.fourier_mas[1]))
        return self.slow_part_mas(time_ns) + periodic_mas

    def slow_part_mas(self, time_ns: np.ndarray) -> np.ndarray:
        return self.knots.values(self.spline_mas, time_ns)

    @property
    def jump_ns(self) -> np.ndarray:
        return self.knots.segments_ns[1:, 0]

    @property
    def jump_mas(self) -> np.ndarray:
        return self.slow_part_mas(self.jump_ns) - self.slow_part_mas(self.jump_ns - 1)


@inlined
def periodic_part_mas(fourier_mas: np.ndarray, years: Lanes, to_sun_on_board_au: Vector) -> Lanes:
    """Return the Fourier series of `offset_mas`, by Clenshaw's recurrence."""
    x, y, _ = to_sun_on_board_au
    scale = 1 / math.sqrt(x * x + y * y)
    cos, sin = scale * x, -scale * y
    even = last_even = odd = last_odd = 0.0 * x
    for k in range(fourier_mas.shape[1] - 2, -1, -2):
        of_cos = fused(years, fourier_mas[1, k], fourier_mas[0, k])
        of_sin = fused(years, fourier_mas[1, k + 1], fourier_mas[0, k + 1])
        even, last_even = fused(cos + cos, even, of_cos - last_even), even
        odd, last_odd = fused(cos + cos, odd, of_sin - last_odd), odd
    return fused(cos, even, fused(sin, odd, -last_even)) / dot(to_sun_on_board_au, to_sun_on_board_au)


class CorrectorFit(NamedTuple):
    corrector: BasicAngleCorrector
    is_spike: np.ndarray
    scatter_mas: float
    coverage: float = 1.0  # the share of the mission's time that has samples


def fit_corrector(samples: MonitorSamples, span_ns: np.ndarray, options: BasicAngleOptions) -> CorrectorFit:
    """Remove spikes, find jumps, and fit what is left over the mission's whole span."""
    waves = fourier_terms(samples.sun.phase_rad, options.harmonics) * samples.sun.irradiance[:, None]
    waves = np.c_[waves, waves * samples.years[:, None]]
    slow_mas = samples.offset_mas - waves @ _fourier_from_differences(waves, samples.offset_mas)
    noise_mas = max(robust_scatter(np.diff(slow_mas)) / np.sqrt(2), _NOISE_FLOOR_MAS)

    # A running median follows a jump but not a spike.
    level_mas = ndimage.median_filter(slow_mas, _SPIKE_WINDOW, mode="mirror")
    is_spike = np.abs(slow_mas - level_mas) > options.spike_sigma * noise_mas
    time_ns, offset_mas, waves = samples.time_ns[~is_spike], samples.offset_mas[~is_spike], waves[~is_spike]

    after = _jumps(slow_mas[~is_spike], noise_mas, options.jump_sigma)
    segments_ns = intervals.cut(span_ns, intervals.midpoints(np.c_[time_ns[after - 1], time_ns[after]]))

    def fit_with(samples_per_knot: int) -> tuple[float, CorrectorFit]:
        knots = Knots.spaced(segments_ns, samples_per_knot * float(np.median(np.diff(time_ns))))
        corrector, residual_mas = _joint_fit(knots, time_ns, waves, offset_mas)
        variance = np.mean(residual_mas**2) + (_NOISE_FLOOR_MAS / 10) ** 2
        information_criterion = len(time_ns) * np.log(variance) + knots.size * np.log(len(time_ns))
        return information_criterion, CorrectorFit(corrector, is_spike, robust_scatter(residual_mas))

    return min(map(fit_with, _SAMPLES_PER_KNOT), key=lambda scored: scored[0])[1]


def _solve_normal(normal: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solve, leaving at zero what the samples do not determine."""
    return np.linalg.lstsq(normal, right_side, rcond=1e-11)[0]


def _fourier_from_differences(waves: np.ndarray, offset_mas: np.ndarray) -> np.ndarray:
    """Fit the periodic part to differences, in which drift vanishes and a jump is one outlier."""
    design, change_mas = np.diff(waves, axis=0), np.diff(offset_mas)
    residual_mas = change_mas
    for _ in range(5):
        good = np.abs(residual_mas) <= 4 * max(robust_scatter(residual_mas), _NOISE_FLOOR_MAS)
        kept = design.compress(good, axis=0)
        amplitudes = _solve_normal(kept.T @ kept, change_mas[good] @ kept)
        residual_mas = change_mas - design @ amplitudes
    return amplitudes


def _jumps(level_mas: np.ndarray, noise_mas: float, threshold_sigma: float) -> np.ndarray:
    """Return the first sample after each jump, by comparing means that never reach across a known one."""
    running_sum = np.r_[0, np.cumsum(level_mas)]
    edges = np.array([0, len(level_mas)])
    place = np.arange(1, len(level_mas))
    for window in _JUMP_WINDOWS:
        start = np.maximum(place - window, edges[np.searchsorted(edges, place) - 1])
        stop = np.minimum(place + window, edges[np.searchsorted(edges, place, side="right")])
        before = (running_sum[place] - running_sum[start]) / (place - start)
        after = (running_sum[stop] - running_sum[place]) / (stop - place)
        drift = np.median((after - before) / (stop - start)) * (stop - start)
        step = (after - before - drift) / np.sqrt(1 / (place - start) + 1 / (stop - place))
        step[edges[1:-1] - 1] = 0
        # The steps' own scatter keeps smooth wander from passing for jumps.
        height = threshold_sigma * max(noise_mas, robust_scatter(step))
        size = np.abs(step)
        is_peak = size == ndimage.maximum_filter1d(size, 2 * window + 1)
        edges = np.union1d(edges, place[is_peak & (size > height)])
    return edges[1:-1]


def _joint_fit(
    knots: Knots, time_ns: np.ndarray, waves: np.ndarray, offset_mas: np.ndarray
) -> tuple[BasicAngleCorrector, np.ndarray]:
    """Fit the series and the spline together, by eliminating the spline. Also returns the residuals."""
    basis = knots.basis(time_ns)
    within_segment = (np.diff(knots.segment_of_coefficient) == 0).astype(float)
    slope = sparse.diags_array([-within_segment, within_segment], offsets=[0, 1], shape=(knots.size - 1, knots.size))
    solver = splu(sparse.csc_array(basis.T @ basis + _FLATNESS_WEIGHT * (slope.T @ slope)))
    coupling = basis.T @ waves
    spline_per_wave, spline_alone = solver.solve(coupling), solver.solve(basis.T @ offset_mas)
    amplitudes = _solve_normal(
        waves.T @ waves - coupling.T @ spline_per_wave, offset_mas @ waves - spline_alone @ coupling
    )
    spline_mas = spline_alone - spline_per_wave @ amplitudes
    residual_mas = offset_mas - waves @ amplitudes - basis @ spline_mas
    return BasicAngleCorrector(amplitudes.reshape(2, -1), knots, spline_mas), residual_mas
