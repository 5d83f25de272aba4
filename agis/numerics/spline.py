"""Cubic B-splines with evenly spaced knots, free to jump between segments."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from agis.numerics.kernel import inlined, kernel, read_only, unsigned
from agis.numerics.search import edges_up_to

ORDER = 4


class KnotPlace(NamedTuple):
    """For each time, the first of the four coefficients that act, and how far into the interval it is."""

    first: np.ndarray
    fraction: np.ndarray


class _Grid(NamedTuple):
    start_ns: np.ndarray
    intervals_per_ns: np.ndarray
    offsets: np.ndarray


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

    @cached_property
    def interval_ns(self) -> np.ndarray:
        return (self.segments_ns[:, 1] - self.segments_ns[:, 0]) / self.n_intervals

    @property
    def usual_interval_s(self) -> float:
        """The median over all knot intervals."""
        return float(np.quantile(self.interval_ns, 0.5, weights=self.n_intervals, method="inverted_cdf")) / 1e9

    @property
    def centre_ns(self) -> np.ndarray:
        """The time at which each coefficient's B-spline peaks; it may lie one interval outside its segment."""
        segment = self.segment_of_coefficient
        steps = np.arange(self.size) - self.offsets[segment] - 1
        return self.segments_ns[segment, 0] + np.round(steps * self.interval_ns[segment]).astype(np.int64)

    def locate(self, time_ns: np.ndarray) -> KnotPlace:
        """Place times on the knots. A time outside every segment is moved to the end of the one before."""
        place = KnotPlace(np.empty(len(time_ns), dtype=np.int64), np.empty(len(time_ns)))
        _locate(self._grid, read_only(time_ns), place)
        return place

    @property
    def _grid(self) -> _Grid:
        return _Grid(self.segments_ns[:, 0].copy(), 1 / self.interval_ns, self.offsets)

    def values(self, coefficients: np.ndarray, time_ns: np.ndarray) -> np.ndarray:
        """Return the values of a spline with a single component."""
        values = np.empty(len(time_ns))
        _fill_values(self._grid, read_only(coefficients), read_only(time_ns), values)
        return values

    def basis(self, time_ns: np.ndarray) -> sparse.csr_array:
        """Return the matrix that turns coefficients into values at the given times."""
        place = self.locate(time_ns)
        weights = np.empty((len(time_ns), ORDER))
        _fill_weights(place.fraction, weights)
        columns = place.first[:, None] + np.arange(ORDER)
        row_starts = np.arange(0, weights.size + 1, ORDER)
        return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(time_ns), self.size))


@inlined
def _place_of(grid: _Grid, started: int, time_ns: int) -> tuple[int, float]:
    """`started` is the number of segments that have begun by then."""
    segment, first = unsigned(max(started - 1, 0)), grid.offsets[unsigned(max(started - 1, 0))]
    n_intervals = grid.offsets[unsigned(max(started, 1))] - first - (ORDER - 1)
    place = min(max((time_ns - grid.start_ns[segment]) * grid.intervals_per_ns[segment], 0), n_intervals)
    interval = min(int(place), n_intervals - 1)
    return first + interval, place - interval


@kernel
def _locate(grid: _Grid, time_ns: np.ndarray, out: KnotPlace) -> None:
    started = 0
    for i in range(len(time_ns)):
        started = edges_up_to(grid.start_ns, time_ns[i], started)
        out.first[i], out.fraction[i] = _place_of(grid, started, time_ns[i])


@kernel
def _fill_values(grid: _Grid, coefficients: np.ndarray, time_ns: np.ndarray, out: np.ndarray) -> None:
    started = 0
    for i in range(len(time_ns)):
        started = edges_up_to(grid.start_ns, time_ns[i], started)
        first, fraction = _place_of(grid, started, time_ns[i])
        weights, value = spline_weights(fraction), 0.0
        for j in range(ORDER):
            value += weights[j] * coefficients[unsigned(first + j)]
        out[i] = value


@inlined
def spline_weights(fraction: float) -> tuple[float, float, float, float]:
    """Return the four B-splines that are non-zero at a fraction of a knot interval."""
    x = np.float64(fraction)
    y = 1 - x
    return y * y * y * (1 / 6), 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x * (1 / 6)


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


def band_times(band: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Multiply by a symmetric matrix whose element (c, c − d) is band[c, d]."""
    product = np.empty(len(band))
    _fill_band_product(read_only(band), read_only(coefficients), product)
    return product


@kernel
def _fill_band_product(band: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(out)):
        product = band[c, 0] * coefficients[c]
        for distance in range(1, band.shape[1]):
            if c >= distance:
                product += band[c, distance] * coefficients[unsigned(c - distance)]
            if c + distance < len(out):
                product += band[c + distance, distance] * coefficients[c + distance]
        out[c] = product
