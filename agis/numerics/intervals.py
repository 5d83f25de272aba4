"""Time intervals, held as an int64 array of sorted, disjoint [start, end] rows in nanoseconds."""

from collections.abc import Iterable

import numpy as np

from agis.numerics.search import count_edges_up_to


def merged(pairs: Iterable[Iterable[int]]) -> np.ndarray:
    """Return the union of any [start, end] pairs."""
    union: list[list[int]] = []
    for start, end in sorted(tuple(pair) for pair in pairs):
        if union and start <= union[-1][1]:
            union[-1][1] = max(union[-1][1], end)
        else:
            union.append([start, end])
    return np.array(union, dtype=np.int64).reshape(-1, 2)


def contains(intervals: np.ndarray, time_ns: np.ndarray) -> np.ndarray:
    """Return which times lie in an interval, ends included."""
    # Intervals that touch would put an end, moved past its last nanosecond, after the next start.
    edges_ns = np.maximum.accumulate((intervals + np.array([0, 1])).ravel())
    return (count_edges_up_to(edges_ns, time_ns) & 1).astype(bool)


def cut(intervals: np.ndarray, at_ns: np.ndarray) -> np.ndarray:
    """Split the intervals at the given times."""
    at_ns, (start_ns, end_ns) = np.unique(at_ns), intervals.T
    inner_ns = at_ns[np.searchsorted(start_ns, at_ns) > np.searchsorted(end_ns, at_ns, side="right")]
    pieces = np.column_stack([np.sort(np.r_[each, inner_ns]) for each in (start_ns, end_ns)]).astype(np.int64)
    return pieces[pieces[:, 0] < pieces[:, 1]]


def midpoints(intervals: np.ndarray) -> np.ndarray:
    return intervals[:, 0] + (intervals[:, 1] - intervals[:, 0]) // 2


def without(intervals: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """Return what is left of the intervals outside `removed`."""
    pieces = cut(intervals, removed.ravel())
    return pieces[~contains(removed, midpoints(pieces))]


def duration_ns(intervals: np.ndarray) -> int:
    return int((intervals[:, 1] - intervals[:, 0]).sum())
