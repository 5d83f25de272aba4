"""How densely some transits cover the mission, and the knots and granules that this can carry."""

from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_S
from agis.instrument.gaia.scanning_law import LAW_END_NS, PHASE_ORIGIN_NS
from agis.numerics.spline import Knots

_BIN_NS = 30 * NS_PER_S
_FEWEST_IN_A_STRETCH, _MOST_STRETCHES = 200, 2000
# The attitude's spline has one knot interval for as long as the rate of transits stays within this factor.
_RATE_TOLERANCE = 3.0
_CHEAP_KNOTS, _FEWEST_PER_KNOT = 10_000, 2.0


class Density(NamedTuple):
    """Successive stretches of time, with about as many transits in each."""

    start_ns: np.ndarray
    end_ns: np.ndarray
    transits: np.ndarray

    def granules_ns(self, transits_per_granule: int, most: int) -> tuple[int, ...]:
        """Return the edges of granules with about as many transits in each."""
        before = np.cumsum(self.transits) - self.transits
        count = int(np.clip(self.transits.sum() // transits_per_granule, 1, most))
        first = np.searchsorted(before, self.transits.sum() * np.arange(count) / count)
        return tuple(np.unique(np.r_[self.start_ns, self.end_ns[-1]][np.r_[first, -1]]).tolist())

    def knots(self, transits_per_knot: float, shortest_interval_s: float) -> Knots:
        segments: list[list[int]] = []
        for start_ns, end_ns, transits in np.column_stack(self).tolist():
            if segments and _has_like_rate(segments[-1], transits / (end_ns - start_ns)):
                segments[-1][1:] = end_ns, segments[-1][2] + transits
            else:
                segments.append([start_ns, end_ns, transits])
        starts_ns, ends_ns, counts = np.array(segments).T
        # Where knots are few they cost little, and the attitude's prior keeps surplus ones from doing harm.
        transits_per_knot = min(transits_per_knot, max(counts.sum() / _CHEAP_KNOTS, _FEWEST_PER_KNOT))
        wanted = np.minimum(counts / transits_per_knot, (ends_ns - starts_ns) / (shortest_interval_s * NS_PER_S))
        return Knots(np.c_[starts_ns, ends_ns], np.maximum(wanted, 1).astype(np.int64))


def _has_like_rate(segment: list[int], rate_per_ns: float) -> bool:
    start_ns, end_ns, transits = segment
    return 1 / _RATE_TOLERANCE < rate_per_ns * (end_ns - start_ns) / transits < _RATE_TOLERANCE


class TransitCounts:
    """A histogram over the whole mission, whose size does not depend on the number of transits."""

    def __init__(self) -> None:
        self._counts = np.zeros((LAW_END_NS - PHASE_ORIGIN_NS) // _BIN_NS + 1, np.int32)

    def add(self, time_ns: np.ndarray) -> None:
        np.add.at(self._counts, (time_ns - PHASE_ORIGIN_NS) // _BIN_NS, np.int32(1))

    @property
    def span_ns(self) -> tuple[int, int]:
        first, last = np.flatnonzero(self._counts)[[0, -1]].tolist()
        return PHASE_ORIGIN_NS + first * _BIN_NS, PHASE_ORIGIN_NS + (last + 1) * _BIN_NS

    def density(self, span_ns: tuple[int, int]) -> Density:
        """The stretches fill `span_ns`, which must hold all the transits."""
        (bins,) = np.nonzero(self._counts)
        counts = self._counts[bins].astype(np.int64)
        n_stretches = int(np.clip(counts.sum() // _FEWEST_IN_A_STRETCH, 1, _MOST_STRETCHES))
        first = np.unique((np.cumsum(counts) - counts) * n_stretches // counts.sum(), return_index=True)[1]
        edges_ns = np.r_[span_ns[0], PHASE_ORIGIN_NS + bins[first[1:]] * _BIN_NS, span_ns[1]]
        return Density(edges_ns[:-1], edges_ns[1:], np.add.reduceat(counts, first))
