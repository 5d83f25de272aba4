"""Some of a run's sources with their solutions, and where their observations lie."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agis.instrument.observations import SOURCE
from agis.numerics.groups import run_starts, spans
from agis.solver.sources.solutions import SOLUTION


class Placed(NamedTuple):
    """SOURCE and SOLUTION records, each with its shard and its place among the sources of that shard."""

    sources: np.ndarray
    solutions: np.ndarray
    shard: np.ndarray
    place: np.ndarray

    @classmethod
    def of_shards(cls, sources: np.ndarray, solutions: np.ndarray, sizes: dict[int, int]) -> "Placed":
        """Place the records of whole shards, given the size of each by its number."""
        shard = np.repeat(np.array(list(sizes), np.int32), list(sizes.values()))
        return cls(sources, solutions, shard, np.concatenate([np.arange(n, dtype=np.int32) for n in sizes.values()]))

    @classmethod
    def joined(cls, parts: Iterable["Placed"]) -> "Placed":
        """Return all their sources, shard after shard."""
        none = cls(np.empty(0, SOURCE), np.empty(0, SOLUTION), np.empty(0, np.int32), np.empty(0, np.int32))
        whole = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        return whole.take(np.lexsort((whole.place, whole.shard)))

    @property
    def keys(self) -> np.ndarray:
        """A number for each source, which rises with its shard and its place."""
        return self.shard.astype(np.int64) << 32 | self.place

    def by_shard(self) -> list["Placed"]:
        """Cut sources that lie shard after shard into those of each shard."""
        edges = [*np.flatnonzero(run_starts(self.shard)).tolist(), len(self.shard)]
        return [self.take(slice(*each)) for each in pairwise(edges)]

    def in_shards(self, shards: Sequence[int]) -> "Placed":
        """Return those of some shards, among sources that lie shard after shard."""
        return self.take(spans(self.shard, np.array(shards))[0])

    def take(self, rows: np.ndarray | slice) -> "Placed":
        if isinstance(rows, slice):
            return Placed(*(column[rows] for column in self))
        # Indexing copies records field by field, and `take` copies them whole.
        return Placed(*(column.take(np.flatnonzero(rows) if rows.dtype == bool else rows) for column in self))
