"""The attitude: frame rotation × start attitude × a cubic spline of three small angles.

Quaternions are scalar-last and turn scanning-frame vectors into ICRS. A spline of the quaternion
itself would have to follow the spin, and could not do so to a microarcsecond.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_S, RAD_PER_MAS
from agis.numerics import intervals
from agis.numerics.kernel import inlined, kernel
from agis.numerics.track import Segment, Track
from agis.numerics.vectors import Vector, cross, dot, moved, rotated, scaled, store, vector_at

Quaternion = tuple[Vector, float]

_BREAK_IN_SAMPLE_INTERVALS = 3
_PREDICTION_SAMPLES = 6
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
            first, stop = np.searchsorted(times, start_ns), np.searchsorted(times, end_ns, side="right")
            if stop - first < 2:
                continue
            # A sample just inside a gap spares an extrapolation, unless the attitude has already jumped.
            before = first > 0 and _continues(times[first - 1 : stop][::-1], values[first - 1 : stop][::-1])
            after = stop < len(times) and _continues(times[first : stop + 1], values[first : stop + 1])
            used = slice(first - before, stop + after)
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


def _continues(time_ns: np.ndarray, values: np.ndarray) -> bool:
    """Say whether the last sample follows from those before it about as well as they did from theirs."""

    def surprise(last: int) -> float:
        known = slice(last - _PREDICTION_SAMPLES, last)
        seconds = (time_ns[known] - time_ns[last]) / NS_PER_S
        fit = np.polynomial.polynomial.polyfit(seconds / seconds[0], values[known], _PREDICTION_SAMPLES - 1)
        return float(np.linalg.norm(fit[0] - values[last]))

    last = len(time_ns) - 1
    usual = [surprise(i) for i in range(max(last - 16, _PREDICTION_SAMPLES), last)]
    return bool(usual) and surprise(last) <= _SMOOTHNESS_MARGIN * max(usual)


@inlined
def _product(a: Quaternion, b: Quaternion) -> Quaternion:
    axis_part = moved(moved(cross(a[0], b[0]), a[1], b[0]), b[1], a[0])
    return axis_part, a[1] * b[1] - dot(a[0], b[0])


@inlined
def _small_turn(angles_mas: Vector) -> Quaternion:
    """Return a turn, not normalised; its angle is short by θ³/12, which is 0.1 µas at θ = 40″."""
    return scaled(RAD_PER_MAS / 2, angles_mas), 1.0


@kernel
def turn_in_place(quaternion: np.ndarray, in_sky_mas: np.ndarray, on_board_mas: np.ndarray) -> None:
    """Turn each quaternion by small angles about the ICRS axes and about its own, and normalise it."""
    for i in range(len(quaternion)):
        turned = _product(_small_turn(vector_at(in_sky_mas, i, 0)), (vector_at(quaternion, i, 0), quaternion[i, 3]))
        axis_part, scalar_part = _product(turned, _small_turn(vector_at(on_board_mas, i, 0)))
        norm = math.sqrt(dot(axis_part, axis_part) + scalar_part**2)
        store(quaternion, i, scaled(1 / norm, axis_part))
        quaternion[i, 3] = scalar_part / norm


def in_scanning_frame(quaternion: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.empty_like(vectors)
    _rotate(quaternion, vectors, -1.0, out)
    return out


def in_sky_frame(quaternion: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.empty_like(vectors)
    _rotate(quaternion, vectors, 1.0, out)
    return out


@kernel
def _rotate(quaternion: np.ndarray, vectors: np.ndarray, sense: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        store(out, i, rotated(vector_at(quaternion, i, 0), sense * quaternion[i, 3], vector_at(vectors, i, 0)))


class AngleDerivatives(NamedTuple):
    """Derivatives of φ or ζ: by the proper direction (ICRS), and by the three attitude angles."""

    by_direction: np.ndarray
    by_attitude: np.ndarray


def angle_derivatives(quaternion: np.ndarray, on_board: np.ndarray, across_scan: bool) -> AngleDerivatives:
    """Differentiate φ, or ζ if `across_scan`, of unit vectors given in the scanning frame."""
    out = AngleDerivatives(np.empty_like(on_board), np.empty(on_board.shape, np.float32))
    _fill_derivatives(quaternion, on_board, across_scan, out)
    return out


@kernel
def _fill_derivatives(quaternion: np.ndarray, on_board: np.ndarray, across_scan: bool, out: AngleDerivatives) -> None:
    for i in range(len(on_board)):
        x, y, z = vector_at(on_board, i, 0)
        cos2_zeta = x * x + y * y
        if across_scan:
            gradient = scaled(1 / math.sqrt(cos2_zeta), (-z * x, -z * y, cos2_zeta))
        else:
            gradient = scaled(1 / cos2_zeta, (-y, x, 0.0))
        store(out.by_direction, i, rotated(vector_at(quaternion, i, 0), quaternion[i, 3], gradient))
        # Turning the instrument by θ moves the direction by v × θ.
        store(out.by_attitude, i, cross(gradient, (x, y, z)))
