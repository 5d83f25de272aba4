"""Time intervals, held as an int64 array of sorted, disjoint [start, end] rows in nanoseconds."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np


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
    if len(intervals) == 0:
        return np.zeros(len(time_ns), dtype=bool)
    index = np.searchsorted(intervals[:, 0], time_ns, side="right") - 1
    return (index >= 0) & (time_ns <= intervals[index, 1])


def cut(intervals: np.ndarray, at_ns: np.ndarray) -> np.ndarray:
    """Split the intervals at the given times."""
    pieces: list[tuple[int, int]] = []
    for start, end in intervals:
        edges = np.unique(np.r_[start, at_ns[(at_ns > start) & (at_ns < end)], end])
        pieces.extend(pairwise(edges))
    return np.array(pieces, dtype=np.int64).reshape(-1, 2)


def midpoints(intervals: np.ndarray) -> np.ndarray:
    return intervals[:, 0] + (intervals[:, 1] - intervals[:, 0]) // 2


def without(intervals: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """Return what is left of the intervals outside `removed`."""
    pieces = cut(intervals, removed.ravel())
    return pieces[~contains(removed, midpoints(pieces))]


def duration_ns(intervals: np.ndarray) -> int:
    return int((intervals[:, 1] - intervals[:, 0]).sum())
