"""Which sources go into which shard. They are in sky order, so that neighbours share knots.

The plan lies in files, which every worker can read and no process need hold.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from agis.delivery.folder import Delivery
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.records import columns_of, records_of
from agis.formats.sorted_runs import SortedRuns
from agis.instrument.observations import SOURCE
from agis.numerics.groups import rank_within, run_starts
from agis.sky.coordinates import sky_cell

# `number` is a source's row in the delivery's table, and later its place in the plan.
_NUMBERED = np.dtype([*SOURCE.descr, ("number", np.int64)])
_SOURCES_PER_SKY_CELL, _MOST_SKY_CELLS = 32, 4_000_000
_SOURCES_AT_ONCE = 100_000
_SOURCES, _SORTED_IDS, _PLACES = "sources", "sorted-ids", "places"


@dataclass(frozen=True)
class ShardPlan:
    folder: Path
    n_sources: int
    n_shards: int

    @classmethod
    def of(cls, delivery: Delivery, sources_per_shard: int, folder: Path) -> Self:
        """Check the delivery's sources, and write the plan into `folder`."""
        with SortedRuns(_NUMBERED, folder) as by_id, SortedRuns(_NUMBERED, folder, key="number") as by_place:
            n_sources = 0
            for sources in delivery.source_batches():
                rows = n_sources + 1 + np.arange(len(sources))
                by_id.add(records_of(columns_of(sources) | {"number": rows}, _NUMBERED))
                n_sources += len(sources)
            _place(by_id, by_place, min(n_sources // _SOURCES_PER_SKY_CELL, _MOST_SKY_CELLS), folder, delivery)
            with (folder / _SOURCES).open("wb") as file:
                for records in by_place.chunks(_SOURCES_AT_ONCE):
                    file.write(records_of(columns_of(records), SOURCE).data)
        # An even number keeps two workers equally busy.
        return cls(folder, n_sources, 2 * max(-(-n_sources // (2 * sources_per_shard)), 1))

    def first_source(self, shard: np.ndarray | int) -> np.ndarray:
        return np.asarray(shard, np.int64) * self.n_sources // self.n_shards

    def sources_in(self, shard: int) -> np.ndarray:
        first, stop = self.first_source(np.array([shard, shard + 1])).tolist()
        return np.fromfile(self.folder / _SOURCES, SOURCE, stop - first, offset=first * SOURCE.itemsize)

    def locate(self, table: Columns, delivery: Delivery) -> np.ndarray:
        """Return the place of each row's source among all sources, shard after shard."""
        source_id = table.integers("source_id")
        # A source's rows mostly lie together, so each run of them is looked up once.
        (starts,) = np.nonzero(run_starts(source_id))
        wanted, counts = source_id[starts], np.diff(starts, append=len(source_id))
        sorted_ids, places = (
            np.memmap(self.folder / name, np.int64, "r") if self.n_sources else np.empty(0, np.int64)
            for name in (_SORTED_IDS, _PLACES)
        )
        found = np.searchsorted(sorted_ids, wanted)
        is_listed = found < self.n_sources
        is_listed[is_listed] = sorted_ids[found[is_listed]] == wanted[is_listed]
        table.require("source_id", np.repeat(is_listed, counts), f"is not in {delivery.tables['sources'].name}")
        return np.repeat(places[found], counts)


def _place(by_id: SortedRuns, by_place: SortedRuns, n_cells: int, folder: Path, delivery: Delivery) -> None:
    """Number the sources cell after cell, and within a cell by their identifiers."""
    counts = np.zeros(2 * n_cells + 4, np.int64)
    for records in by_id.chunks(_SOURCES_AT_ONCE):
        _refuse_repeats(records, delivery)
        np.add.at(counts, sky_cell(records, n_cells), 1)
    next_place = np.cumsum(counts) - counts
    with (folder / _SORTED_IDS).open("wb") as ids, (folder / _PLACES).open("wb") as places:
        for records in by_id.chunks(_SOURCES_AT_ONCE):
            cell = sky_cell(records, n_cells)
            records["number"] = next_place[cell] + rank_within(cell, np.zeros(len(cell)))
            np.add.at(next_place, cell, 1)
            ids.write(records["source_id"].tobytes())
            places.write(records["number"].tobytes())
            by_place.add(records)


def _refuse_repeats(records: np.ndarray, delivery: Delivery) -> None:
    for second in np.flatnonzero(~run_starts(records["source_id"]))[:1]:
        raise InputError(
            f"{delivery.tables['sources']}, column `source_id`: the value {records['source_id'][second]} in row "
            f"{records['number'][second]} is repeated from row {records['number'][second - 1]}."
        )
