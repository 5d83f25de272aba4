"""Searching sorted edges for values that come in runs, as the times of a transit do."""

import numpy as np

from agis.numerics.kernel import inlined, kernel, read_only, unsigned


@inlined
def edges_up_to(edges: np.ndarray, value: float, guess: int) -> int:
    """Return how many edges are at most `value`. A guess that is right, or one short, spares the search."""
    if guess == 0 or edges[unsigned(guess - 1)] <= value:
        for count in (guess, guess + 1):
            if count == len(edges) or value < edges[unsigned(count)]:
                return count
    low, size = 0, len(edges)
    while size > 1:
        half = size // 2
        low += half * (edges[unsigned(low + half - 1)] <= value)
        size -= half
    return low + (edges[unsigned(low)] <= value)


def is_among(values: np.ndarray, in_order: np.ndarray) -> np.ndarray:
    """Like `np.isin`, without sorting a long list again for every few values."""
    return np.searchsorted(in_order, values, side="right") > np.searchsorted(in_order, values)


def count_edges_up_to(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `np.searchsorted(edges, values, side="right")`, several times as fast. No value may be NaN."""
    counts = np.empty(len(values), dtype=np.int64)
    _fill_counts(read_only(edges), read_only(values), counts)
    return counts


@kernel
def _fill_counts(edges: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    count = 0
    for i in range(len(values)):
        out[i] = count = edges_up_to(edges, values[i], count)
