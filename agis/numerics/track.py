"""Quintic-spline interpolation of sampled attitudes and orbits, exact in time to the nanosecond."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from agis.constants import NS_PER_S
from agis.numerics.kernel import inlined, kernel, read_only, unsigned
from agis.numerics.lanes import Lanes, fused, prefetch, where
from agis.numerics.search import edges_up_to

# Long segments are fitted in windows, so that float64 seconds keep every nanosecond. A sample's pull
# on the spline falls by 0.43 per sample, so this margin hides the window's edge completely.
_WINDOW_SAMPLES = 8192
_MARGIN_SAMPLES = 48
_SIGNPOSTS = 2048


class Segment(NamedTuple):
    """Samples of one smooth stretch, and the span over which they are to be used."""

    time_ns: np.ndarray
    values: np.ndarray
    start_ns: int
    end_ns: int


class Stretch(NamedTuple):
    """A short stretch of time, and a guess at the node before it."""

    middle_ns: int
    reach_ns: int
    node: int


class Track(NamedTuple):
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
        _interpolate(self, read_only(time_ns), values)
        return values

    def nodes_before(self, time_ns: np.ndarray) -> np.ndarray:
        """Guess the node before each time. The guess is right where samples are even, and spares a long search."""
        since_ns, last = self.node_ns[-1] - self.node_ns[0], len(self.node_ns) - 2
        post_ns = self.node_ns[0] + (since_ns / _SIGNPOSTS * np.arange(_SIGNPOSTS + 2)).astype(np.int64)
        node = np.minimum(np.searchsorted(self.node_ns, post_ns, side="right") - 1, last)
        at_post = node + (post_ns - self.node_ns[node]) / (self.node_ns[node + 1] - self.node_ns[node])
        place = np.clip((time_ns - self.node_ns[0]) * (_SIGNPOSTS / since_ns), 0, _SIGNPOSTS)
        post = place.astype(np.intp)
        return np.minimum(at_post.take(post) + (place - post) * np.diff(at_post).take(post), last).astype(np.int64)


def _spline_derivatives(segment: Segment, node_ns: np.ndarray) -> np.ndarray:
    first, last = np.searchsorted(segment.time_ns, node_ns[[0, -1]])
    window = slice(max(first - _MARGIN_SAMPLES, 0), last + _MARGIN_SAMPLES)
    sample_s = (segment.time_ns[window] - node_ns[0]) / NS_PER_S
    spline = make_interp_spline(sample_s, segment.values[window], k=min(5, len(sample_s) - 1))
    node_s = (node_ns - node_ns[0]) / NS_PER_S
    return np.stack([spline(node_s, nu=order) for order in range(3)], axis=1)


@inlined
def _interval_of(track: Track, time_ns: int, guess: int) -> int:
    """Return the interval that holds a time; a node belongs to the interval that it ends."""
    return min(max(edges_up_to(track.node_ns, time_ns - 1, guess + 1) - 1, 0), len(track.node_ns) - 2)


@inlined
def _hermite_weights(track: Track, node: int, since_node_ns: float) -> tuple:
    """Return the weights of the rise to the next node, and of both nodes' first and second derivatives."""
    step_ns = track.node_ns[node + 1] - track.node_ns[node]
    step_s, x = step_ns / NS_PER_S, since_node_ns * (1 / step_ns)
    y = 1 - x
    x3, y3, bend = x * x * x, y * y * y, 0.5 * step_s * step_s
    rise = x3 * (1 + 3 * y + 6 * y * y)
    return rise, step_s * x * y3 * (1 + 3 * x), -step_s * y * x3 * (1 + 3 * y), bend * x * x * y3, bend * y * y * x3


@inlined
def _component(track: Track, node: int, k: int, weights: tuple) -> float:
    """Evaluate the quintic Hermite form, which is the spline itself."""
    at, later, node = track.derivatives, unsigned(node + 1), unsigned(node)
    change = fused(weights[3], at[node, 2, k], weights[4] * at[later, 2, k])
    change = fused(weights[1], at[node, 1, k], fused(weights[2], at[later, 1, k], change))
    return at[node, 0, k] + fused(weights[0], at[later, 0, k] - at[node, 0, k], change)


@kernel
def _interpolate(track: Track, time_ns: np.ndarray, out: np.ndarray) -> None:
    node = 0
    for i in range(len(time_ns)):
        node = _interval_of(track, time_ns[i], node)
        weights = _hermite_weights(track, node, time_ns[i] - track.node_ns[node])
        for k in range(out.shape[1]):
            out[i, k] = _component(track, node, k, weights)


@inlined
def prefetch_nodes(track: Track, node: int, count: int) -> None:
    per_node = track.derivatives.shape[1] * track.derivatives.shape[2]
    prefetch(track.node_ns, node)
    for start in range(node * per_node, (node + count) * per_node, 8):
        prefetch(track.derivatives, start)


@inlined
def four_components(track: Track, k: int, stretch: Stretch, offset_ns: Lanes) -> tuple:
    """Return components k to k + 3 at several times within a stretch, given from its middle."""
    middle_ns, reach_ns, guess = stretch
    first = _interval_of(track, middle_ns - reach_ns, guess)
    a = b = c = d = offset_ns
    for node in range(first, len(track.node_ns) - 1):
        since_node_ns = offset_ns + (middle_ns - track.node_ns[node])
        weights = _hermite_weights(track, node, since_node_ns)
        reached = max(since_node_ns > 0.5, node == first)
        a = where(reached, _component(track, node, k, weights), a)
        b = where(reached, _component(track, node, k + 1, weights), b)
        c = where(reached, _component(track, node, k + 2, weights), c)
        d = where(reached, _component(track, node, k + 3, weights), d)
        if track.node_ns[node + 1] >= middle_ns + reach_ns:
            break
    return a, b, c, d
