"""Step 1 for imported epoch astrometry: check the rows, sort them by source into shards, and take their census.

A shard keeps its rows whole, in the archive's layout. So any column can be a factor in a later step, and the
corrected rows can be exported without the delivery.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.delivery.folder import Delivery
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Sorting, StoredForm
from agis.delivery.spool import PLACE
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_batches
from agis.formats.store import ArrayStore
from agis.instrument.gaia.density import Density, TransitCounts
from agis.instrument.gaia.design import Placement
from agis.kinds.epochs.defaults import check_for_epochs
from agis.kinds.epochs.layout import ARCHIVE, conformed, elements_of
from agis.kinds.epochs.mission import MOST_CLASSES, Census, EpochMission
from agis.kinds.epochs.observations import LONGEST_LAG_NS, in_stored_order, merged, usability
from agis.kinds.epochs.summaries import EpochsIngested, LostEffect
from agis.kinds.epochs.tidying import tidied
from agis.kinds.kind import Ingested, totals_of
from agis.numerics.groups import run_starts
from agis.settings.solution import SolutionOptions

_BATCH_ROWS, _FIRST_ELEMENTS = 40_000, 5000


class _Seen(NamedTuple):
    """One shard's part of the census. A column has at most one value too many."""

    transits_ns: np.ndarray
    values: dict[str, set[float]]


class CensusTaker:
    def __init__(self) -> None:
        self._counts = TransitCounts()
        self._values: dict[str, set[float] | None] = {}  # None once they are too many

    def add(self, seen: _Seen) -> None:
        self._counts.add(seen.transits_ns)
        for name, values in seen.values.items():
            if values and (known := self._values.setdefault(name, set())) is not None:
                self._values[name] = known | values if len(known | values) <= MOST_CLASSES else None

    def census(self, span_ns: tuple[int, int]) -> Census:
        values = {name: np.sort(list(each or ())) for name, each in sorted(self._values.items())}
        return Census(self._counts.density(span_ns), values)


def _distinct(elements: pa.Array) -> set[float]:
    if pa.types.is_string(elements.type):
        return set()
    # A column of measurements shows in its first rows that it has too many values to be a class.
    for some in (elements[:_FIRST_ELEMENTS], elements):
        values = pc.unique(some).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if len(values := values[np.isfinite(values)]) > MOST_CLASSES:
            break
    return set(values[: MOST_CLASSES + 1].tolist())


def store_census(store: ArrayStore, census: Census) -> dict[str, str]:
    """Each column's values are followed by a NaN, so that one without any is listed too."""
    values = {name: np.r_[each, np.nan] for name, each in census.values.items()}
    columns = {
        "column": np.repeat(list(values), list(map(len, values.values()))),
        "value": np.concatenate(list(values.values())),
    }
    return {"density": store.put(census.density._asdict()), "column_values": store.put(columns)}


def load_census(store: ArrayStore, digests: Mapping[str, str]) -> Census:
    names, values = store.get(digests["column_values"]).values()
    by_column = {name: values[names == name][:-1] for name in dict.fromkeys(names)}
    return Census(Density(**store.get(digests["density"])), by_column)


@dataclass(frozen=True)
class EpochForm(StoredForm[_Seen]):
    delivery: Delivery

    def parsed(self, path: Path, plan: ShardPlan) -> Iterator[pa.Table]:
        for batch in read_batches(path, ARCHIVE, _BATCH_ROWS, every_column=True):
            plan.locate(batch, self.delivery)
            rows = tidied(batch)
            yield rows.append_column(PLACE, pa.array(plan.locate(Columns(batch.origin, rows), self.delivery)))

    def conformed(self, rows: pa.Table, schema: pa.Schema) -> pa.Table:
        return conformed(rows, schema)

    def to_store(self, rows: pa.Table) -> pa.Table:
        return in_stored_order(rows)

    def as_released(self, stored: pa.Table) -> pa.Table:
        # A slice would bring the bytes that follow it into the file.
        return merged([stored]).take(np.arange(len(stored))).combine_chunks()

    def surveyed(self, layers: Sequence[pa.Table], sources: np.ndarray, is_reused: bool) -> tuple[int, _Seen]:
        is_usable = usability(rows := merged(layers)).is_usable
        seen_ns = Placement.of(rows["transit_id"].to_numpy()).time_ns[is_usable.any(axis=1)]
        _check(rows, is_usable, seen_ns, self.delivery)
        values = {name: _distinct(elements_of(rows, name)) for name in rows.column_names}
        return int(is_usable.sum()), _Seen(seen_ns, values)


def ingest(sorting: Sorting, settings: SolutionOptions) -> Ingested:
    """ESA has already applied its own basic-angle corrector and corrective attitude, so there are none to derive."""
    check_for_epochs(settings)
    delivery, shards, taker = sorting.delivery, [], CensusTaker()
    for shard, seen in sorting.shards(EpochForm(delivery)):
        shards.append(shard)
        taker.add(seen)
    if not any(shard.n_observations for shard in shards):
        raise InputError(f"{delivery.folder}: no observation is marked as used and has all its values.")
    census = taker.census(delivery.manifest.timeline.mission)
    mission = EpochMission.of(delivery.manifest, census, settings)
    lost = {effect.name: mission.columns_missing(effect) for effect in mission.calibration.effects}
    summary = EpochsIngested(
        **totals_of(shards),
        transits=int(census.density.transits.sum()),
        lost_effects=[LostEffect(effect=name, columns=columns) for name, columns in lost.items() if columns],
        has_mu="mu" in mission.columns,
    )
    return Ingested(shards, store_census(sorting.store, census), summary)


def _check(rows: pa.Table, is_usable: np.ndarray, seen_ns: np.ndarray, delivery: Delivery) -> None:
    """`agis import` makes sure of both, but a delivery may have been edited since."""
    source_id, transit_id = rows["source_id"].to_numpy(), rows["transit_id"].to_numpy()
    (starts,) = np.nonzero(run_starts(source_id, transit_id))
    if len(starts) < len(rows):
        for row in starts[np.add.reduceat(is_usable, starts, dtype=np.int64).max(axis=1) > 1][:1]:
            raise InputError(f"{delivery.folder}: transit {transit_id[row]} of source {source_id[row]} is repeated.")
    for axis in ("fine", "coarse", "precession"):
        edges_ns = getattr(delivery.manifest.timeline, axis)
        if np.any((seen_ns < edges_ns[0] + LONGEST_LAG_NS) | (seen_ns > edges_ns[-1] - LONGEST_LAG_NS)):
            raise InputError(f"{delivery.folder}: some observations lie outside the span of timeline.{axis}.")
