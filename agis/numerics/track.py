"""Quintic-spline interpolation of sampled attitudes and orbits, exact in time to the nanosecond."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from agis.constants import NS_PER_S
from agis.numerics.kernel import inlined, kernel

# Long segments are fitted in windows, so that float64 seconds keep every nanosecond. A sample's pull
# on the spline falls by 0.43 per sample, so this margin hides the window's edge completely.
_WINDOW_SAMPLES = 8192
_MARGIN_SAMPLES = 48


class Segment(NamedTuple):
    """Samples of one smooth stretch, and the span over which they are to be used."""

    time_ns: np.ndarray
    values: np.ndarray
    start_ns: int
    end_ns: int


@dataclass(frozen=True)
class Track:
    """A vector function of time: value, first and second derivative (per second) at each node."""

    spans_ns: np.ndarray
    node_ns: np.ndarray
    derivatives: np.ndarray  # (node, 3, component)

    @classmethod
    def through(cls, segments: Sequence[Segment]) -> "Track":
        """Interpolate each segment on its own. Spans must be disjoint and in order."""
        nodes, derivatives = [], []
        for segment in segments:
            inner = (segment.time_ns > segment.start_ns) & (segment.time_ns < segment.end_ns)
            nodes.append(np.r_[segment.start_ns, segment.time_ns[inner], segment.end_ns])
            for first in range(0, len(nodes[-1]), _WINDOW_SAMPLES):
                derivatives.append(_spline_derivatives(segment, nodes[-1][first : first + _WINDOW_SAMPLES]))
        spans = np.array([(segment.start_ns, segment.end_ns) for segment in segments], dtype=np.int64)
        return cls(spans, np.concatenate(nodes), np.concatenate(derivatives))

    def at(self, time_ns: np.ndarray) -> np.ndarray:
        """Return one row per time. Only times within `spans_ns` give meaningful values."""
        values = np.empty((len(time_ns), self.derivatives.shape[2]))
        _interpolate(self.node_ns, self.derivatives, time_ns, values)
        return values


def _spline_derivatives(segment: Segment, node_ns: np.ndarray) -> np.ndarray:
    first, last = np.searchsorted(segment.time_ns, node_ns[[0, -1]])
    window = slice(max(first - _MARGIN_SAMPLES, 0), last + _MARGIN_SAMPLES)
    sample_s = (segment.time_ns[window] - node_ns[0]) / NS_PER_S
    spline = make_interp_spline(sample_s, segment.values[window], k=min(5, len(sample_s) - 1))
    node_s = (node_ns - node_ns[0]) / NS_PER_S
    return np.stack([spline(node_s, nu=order) for order in range(3)], axis=1)


@inlined
def _interval_of(node_ns: np.ndarray, time_ns: int, guess: int) -> int:
    """Return the interval that holds a time; a node belongs to the interval that it ends."""
    last = len(node_ns) - 2
    # A transit's observations follow each other, so the answer is mostly the last one or the next.
    for near in range(guess, min(guess + 1, last) + 1):
        if node_ns[near] < time_ns <= node_ns[near + 1]:
            return near
    low, high = 0, last
    while low < high:
        middle = (low + high) // 2
        if node_ns[middle + 1] < time_ns:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _interpolate(node_ns: np.ndarray, derivatives: np.ndarray, time_ns: np.ndarray, out: np.ndarray) -> None:
    """Evaluate the quintic Hermite form, which is the spline itself."""
    node = len(node_ns) // 2 - 1
    for i in range(len(time_ns)):
        node = _interval_of(node_ns, time_ns[i], node)
        step_ns = node_ns[node + 1] - node_ns[node]
        step_s = step_ns / NS_PER_S
        x = (time_ns[i] - node_ns[node]) / step_ns
        y = 1 - x
        x3, y3 = x * x * x, y * y * y
        for k in range(out.shape[1]):
            before, after = derivatives[node, 0, k], derivatives[node + 1, 0, k]
            slope = x * y3 * (1 + 3 * x) * derivatives[node, 1, k]
            slope -= y * x3 * (1 + 3 * y) * derivatives[node + 1, 1, k]
            bend = x * x * y3 * derivatives[node, 2, k] + y * y * x3 * derivatives[node + 1, 2, k]
            rise = x3 * (1 + 3 * y + 6 * y * y) * (after - before)
            out[i, k] = before + rise + step_s * (slope + 0.5 * step_s * bend)
