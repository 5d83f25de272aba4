"""Temporary copies of shards' sources and solutions, which workers read in place of the catalogue."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agis.formats.checksums import with_one_nan
from agis.formats.store import ArrayStore
from agis.instrument.observations import SOURCE
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION


def copied(files: ArrayStore, by_shard: Mapping[int, np.ndarray]) -> dict[int, str]:
    """Write each shard's records with the bits that the catalogue would give back, and return the files' names."""
    return {shard: files.put({"bytes": with_one_nan(records).view(np.uint8)}) for shard, records in by_shard.items()}


class Copies(NamedTuple):
    """The names of some shards' files, in rising order of the shards. `solutions` is empty before the first fit."""

    files: ArrayStore
    sources: dict[int, str]
    solutions: dict[int, str]

    def sources_in(self, shard: int) -> np.ndarray:
        return self.files.get(self.sources[shard])["bytes"].view(SOURCE)

    def solutions_in(self, shard: int) -> np.ndarray:
        return self.files.get(self.solutions[shard])["bytes"].view(SOLUTION)

    def load(self) -> Placed:
        """Return the sources that have a solution, or before the first fit all of them with blank ones."""
        parts = {shard: self.sources_in(shard) for shard in self.sources}
        sources, sizes = np.concatenate(list(parts.values())), {shard: len(each) for shard, each in parts.items()}
        if not self.solutions:
            return Placed.of_shards(sources, np.zeros(len(sources), SOLUTION), sizes)
        placed = Placed.of_shards(sources, np.concatenate(list(map(self.solutions_in, parts))), sizes)
        if len(placed.solutions) == len(sources):
            return placed
        (rows,) = np.nonzero(np.isin(sources["source_id"], placed.solutions["source_id"]))
        return Placed(sources[rows], placed.solutions, placed.shard[rows], placed.place[rows])
