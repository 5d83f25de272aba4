"""Runs of successive rows, which can be copied several times as fast as the same rows one by one."""

from typing import NamedTuple, Self

import numpy as np

from agis.numerics.groups import rows_between, run_starts
from agis.numerics.kernel import kernel, read_only, unsigned


class Runs(NamedTuple):
    """Run i has the rows from starts[i] up to stops[i]. They may come in any order."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> Self:
        (first,) = np.nonzero(run_starts(rows - np.arange(len(rows))))
        return cls(rows[first], rows[first] + np.diff(first, append=len(rows)))

    @classmethod
    def marked(cls, keep: np.ndarray) -> Self:
        (edges,) = np.nonzero(np.diff(keep, prepend=False, append=False))
        return cls(edges[::2], edges[1::2])

    @property
    def rows(self) -> np.ndarray:
        return rows_between(*self)

    def taken_from(self, values: np.ndarray) -> np.ndarray:
        """Return `values[self.rows]`, for a column of numbers."""
        if self.starts.min(initial=0) < 0 or self.stops.max(initial=0) > len(values):
            raise IndexError(f"The runs reach beyond the {len(values)} rows that there are.")
        taken, words = np.empty(np.sum(self.stops - self.starts), values.dtype), f"u{values.itemsize}"
        _copy(Runs(*(each.astype(np.int64) for each in self)), read_only(values).view(words), taken.view(words))
        return taken


@kernel
def _copy(runs: Runs, values: np.ndarray, out: np.ndarray) -> None:
    n_done = 0
    for run in range(len(runs.starts)):
        start, count = runs.starts[run], runs.stops[run] - runs.starts[run]
        for i in range(count):
            out[unsigned(n_done + i)] = values[unsigned(start + i)]
        n_done += count
