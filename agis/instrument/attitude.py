"""The attitude: frame rotation × start attitude × a cubic spline of three small angles.

Quaternions are scalar-last and turn scanning-frame vectors into ICRS. A spline of the quaternion
itself would have to follow the spin, and could not do so to a microarcsecond.
"""

import math

import numpy as np

from agis.constants import NS_PER_S, RAD_PER_MAS
from agis.numerics import intervals
from agis.numerics.kernel import inlined, kernel
from agis.numerics.track import Segment, Track
from agis.numerics.vectors import Vector, cross, dot, moved, scaled, store_vector, vector_at

Quaternion = tuple[Vector, float]

_BREAK_IN_SAMPLE_INTERVALS = 3
_WINDOW = 7  # samples: one more than a quintic needs
_SMOOTHNESS_MARGIN = 5


def start_attitude(time_ns: np.ndarray, quaternion: np.ndarray, gaps_ns: np.ndarray) -> Track | None:
    """Interpolate sorted samples, never across a break or a gap. Returns None if nothing is covered."""
    step_ns = np.diff(time_ns)
    (breaks,) = np.nonzero(step_ns > _BREAK_IN_SAMPLE_INTERVALS * np.median(step_ns))
    flipped = np.cumsum(np.r_[False, np.vecdot(quaternion[1:], quaternion[:-1]) < 0]) % 2
    quaternion = quaternion * ((1 - 2 * flipped) / np.linalg.norm(quaternion, axis=1))[:, None]

    segments = []
    for times, values in zip(np.split(time_ns, breaks + 1), np.split(quaternion, breaks + 1), strict=True):
        for start_ns, end_ns in intervals.without(_reach(times, gaps_ns), gaps_ns):
            used = _samples_for(times, values, start_ns, end_ns)
            if len(times[used]) >= 2:
                segments.append(Segment(times[used], values[used], start_ns, end_ns))
    return Track.through(segments) if segments else None


def _reach(time_ns: np.ndarray, gaps_ns: np.ndarray) -> np.ndarray:
    """Return the span of unbroken samples, stretched to a gap that is within one step of either end."""
    start_ns, end_ns = time_ns[0], time_ns[-1]
    if len(time_ns) > 1:
        gap_starts_ns, gap_ends_ns = gaps_ns.T
        start_ns = gap_ends_ns[gap_ends_ns >= 2 * time_ns[0] - time_ns[1]].min(initial=start_ns)
        end_ns = gap_starts_ns[gap_starts_ns <= 2 * time_ns[-1] - time_ns[-2]].max(initial=end_ns)
    return np.array([[start_ns, end_ns]])


def _samples_for(time_ns: np.ndarray, values: np.ndarray, start_ns: int, end_ns: int) -> slice:
    """Return the samples of a span, and those in the gaps beside it that continue it smoothly.

    They spare an extrapolation, and give a short span enough for a quintic.
    """
    first, stop = int(np.searchsorted(time_ns, start_ns)), int(np.searchsorted(time_ns, end_ns, side="right"))
    n_windows = len(time_ns) - _WINDOW + 1
    if n_windows < 1:
        return slice(first, stop)

    def roughness(start: int) -> float:
        """Return by how much the last sample of a window misses the quintic through the others."""
        seconds = (time_ns[start : start + _WINDOW - 1] - time_ns[start + _WINDOW - 1]) / NS_PER_S
        quintic = np.polynomial.polynomial.polyfit(seconds / seconds[0], values[start : start + _WINDOW - 1], 5)
        return float(np.linalg.norm(quintic[0] - values[start + _WINDOW - 1]))

    # Few windows hold a jump, so an upper quartile is that of smooth ones.
    usual = np.quantile([roughness(start) for start in np.linspace(0, n_windows - 1, 32).astype(int)], 0.75)

    def is_smooth(start: int) -> bool:
        return 0 <= start < n_windows and roughness(start) <= _SMOOTHNESS_MARGIN * usual

    if stop - first < _WINDOW - 1:
        centred = (first + stop - _WINDOW) // 2
        nearest_first = sorted(range(stop - _WINDOW, first + 1), key=lambda start: abs(start - centred))
        start = next(filter(is_smooth, nearest_first), None)
        return slice(first, stop) if start is None else slice(start, start + _WINDOW)
    return slice(first - is_smooth(first - 1), stop + is_smooth(stop + 1 - _WINDOW))


@inlined
def _product(a: Quaternion, b: Quaternion) -> Quaternion:
    axis_part = moved(moved(cross(a[0], b[0]), a[1], b[0]), b[1], a[0])
    return axis_part, a[1] * b[1] - dot(a[0], b[0])


@inlined
def _small_turn(angles_mas: Vector) -> Quaternion:
    """Return a turn, not normalised; its angle is short by θ³/12, which is 0.1 µas at θ = 40″."""
    return scaled(RAD_PER_MAS / 2, angles_mas), 1.0


@inlined
def turned(start: Quaternion, in_sky_mas: Vector, on_board_mas: Vector) -> Quaternion:
    """Turn a quaternion by small angles about the ICRS axes and about its own, and normalise it."""
    axis_part, scalar_part = _product(_product(_small_turn(in_sky_mas), start), _small_turn(on_board_mas))
    scale = 1 / math.sqrt(dot(axis_part, axis_part) + scalar_part * scalar_part)
    return scaled(scale, axis_part), scale * scalar_part


@kernel
def turn_in_place(quaternion: np.ndarray, in_sky_mas: np.ndarray, on_board_mas: np.ndarray) -> None:
    for i in range(len(quaternion)):
        start = vector_at(quaternion, i, 0), quaternion[i, 3]
        axis_part, quaternion[i, 3] = turned(start, vector_at(in_sky_mas, i, 0), vector_at(on_board_mas, i, 0))
        store_vector(quaternion, i, axis_part)
