"""Cubic B-splines with evenly spaced knots, free to jump between segments."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from agis.numerics.kernel import inlined, kernel

ORDER = 4


class KnotPlace(NamedTuple):
    """For each time, the first of the four coefficients that act, and how far into the interval it is."""

    first: np.ndarray
    fraction: np.ndarray


@dataclass(frozen=True)
class Knots:
    """The segments of a spline. One with n knot intervals owns n + 3 successive coefficients."""

    segments_ns: np.ndarray
    n_intervals: np.ndarray

    @classmethod
    def spaced(cls, segments_ns: np.ndarray, longest_interval_ns: float) -> "Knots":
        lengths_ns = segments_ns[:, 1] - segments_ns[:, 0]
        return cls(segments_ns, np.ceil(lengths_ns / longest_interval_ns).astype(np.int64))

    @cached_property
    def offsets(self) -> np.ndarray:
        """Segment i owns the coefficients from offsets[i] up to offsets[i + 1]."""
        return np.r_[0, np.cumsum(self.n_intervals + ORDER - 1)]

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def segment_of_coefficient(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.n_intervals)), np.diff(self.offsets))

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        return np.split(coefficients, self.offsets[1:-1])

    def equals(self, other: "Knots") -> bool:
        same_segments = np.array_equal(self.segments_ns, other.segments_ns)
        return same_segments and np.array_equal(self.n_intervals, other.n_intervals)

    def locate(self, time_ns: np.ndarray) -> KnotPlace:
        """Place times on the knots. A time outside every segment is moved to the end of the one before."""
        starts_ns, ends_ns = self.segments_ns.T
        segment = np.maximum(np.searchsorted(starts_ns, time_ns, side="right") - 1, 0)
        n_intervals = self.n_intervals[segment]
        intervals_per_ns = self.n_intervals / (ends_ns - starts_ns)
        place = np.clip((time_ns - starts_ns[segment]) * intervals_per_ns[segment], 0, n_intervals)
        interval = np.minimum(place.astype(np.int64), n_intervals - 1)
        return KnotPlace(self.offsets[segment] + interval, place - interval)

    def basis(self, time_ns: np.ndarray) -> sparse.csr_array:
        """Return the matrix that turns coefficients into values at the given times."""
        place = self.locate(time_ns)
        weights = np.empty((len(time_ns), ORDER))
        _fill_weights(place.fraction, weights)
        columns = place.first[:, None] + np.arange(ORDER)
        row_starts = np.arange(0, weights.size + 1, ORDER)
        return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(time_ns), self.size))


@inlined
def spline_weights(fraction: float) -> tuple[float, float, float, float]:
    """Return the four B-splines that are non-zero at a fraction of a knot interval."""
    x = np.float64(fraction)
    y = 1 - x
    return y * y * y / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x / 6


@kernel
def _fill_weights(fraction: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(fraction)):
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = spline_weights(fraction[i])


def evaluate(place: KnotPlace, coefficients: np.ndarray) -> np.ndarray:
    """Return the values of a spline with one column of coefficients per component."""
    values = np.zeros((len(place.first), coefficients.shape[1]))
    _evaluate(place, coefficients, values)
    return values


@kernel
def _evaluate(place: KnotPlace, coefficients: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        weights = spline_weights(place.fraction[i])
        for j in range(ORDER):
            for k in range(out.shape[1]):
                out[i, k] += weights[j] * coefficients[place.first[i] + j, k]
