"""Rows that lie together in groups, such as the observations of one source.

Group i owns the rows from offsets[i] up to offsets[i + 1].
"""

import numpy as np

from agis.numerics.kernel import inlined, kernel, read_only, unsigned


@inlined
def rows_of(offsets: np.ndarray, group: int) -> range:
    return range(unsigned(offsets[group]), unsigned(offsets[group + 1]))


def take_groups(offsets: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of the groups marked True, and which rows are theirs."""
    sizes = np.diff(offsets)
    return np.r_[0, np.cumsum(sizes[keep])], np.repeat(keep, sizes)


def offsets_of(group: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the offsets for rows that are sorted by their group's index."""
    return np.searchsorted(group, np.arange(n_groups + 1, dtype=np.promote_types(group.dtype, np.int32)))


def spans(group: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of some groups, among rows that are sorted by group, and each row's place in `wanted`."""
    starts, stops = (np.searchsorted(group, wanted.astype(group.dtype), side) for side in ("left", "right"))
    return rows_between(starts, stops), np.repeat(np.arange(len(wanted), dtype=np.int32), stops - starts)


def rows_between(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the rows from each start up to its stop, one range after another."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """Return which rows differ from the row before in any key."""
    starts = np.ones(len(keys[0]), dtype=bool)
    starts[1:] = keys[0][1:] != keys[0][:-1]
    for key in keys[1:]:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def rank_within(group: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """Return each row's place in its group, 0 for the highest merit. Rows come in any order."""
    order = np.lexsort((-merit, group))
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def sums_of(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(offsets) and offsets[-1] > len(values):
        raise IndexError(f"The groups own {offsets[-1]} rows, and there are {len(values)}.")
    sums = np.empty(len(offsets) - 1)
    _fill_sums(read_only(offsets), read_only(values), sums)
    return sums


@kernel
def _fill_sums(offsets: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for group in range(len(sums)):
        total = 0.0
        for i in rows_of(offsets, group):
            total += values[i]
        sums[group] = total


def medians_by(group: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """Return each group's median of its finite values, or NaN. Rows come in any order."""
    (known,) = np.nonzero(np.isfinite(values))
    order = known[np.argsort(values[known])]
    order = order[np.argsort(group[order].astype(np.min_scalar_type(n_groups)), kind="stable")]
    offsets, ordered = offsets_of(group[order], n_groups), np.r_[values[order], np.nan]
    first, count = offsets[:-1], np.diff(offsets)
    return np.where(count > 0, (ordered[first + (count - 1) // 2] + ordered[first + count // 2]) / 2, np.nan)
