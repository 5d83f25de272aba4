"""Searching sorted edges for values that come in runs, as the times of a transit do."""

import numpy as np

from agis.numerics.kernel import inlined, kernel, read_only, unsigned


@inlined
def edges_up_to(edges: np.ndarray, value: float, guess: int) -> int:
    """Return how many edges are at most `value`. A right guess, such as the last answer, spares the search."""
    if (guess == 0 or edges[guess - 1] <= value) and (guess == len(edges) or value < edges[guess]):
        return guess
    low, size = 0, len(edges)
    while size > 1:
        half = size // 2
        low += half * (edges[unsigned(low + half - 1)] <= value)
        size -= half
    return low + (edges[unsigned(low)] <= value)


def count_edges_up_to(edges_ns: np.ndarray, time_ns: np.ndarray) -> np.ndarray:
    """Return `np.searchsorted(edges_ns, time_ns, side="right")`, several times as fast."""
    counts = np.empty(len(time_ns), dtype=np.int64)
    _fill_counts(read_only(edges_ns), read_only(time_ns), counts)
    return counts


@kernel
def _fill_counts(edges: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    count = 0
    for i in range(len(values)):
        out[i] = count = edges_up_to(edges, values[i], count)
