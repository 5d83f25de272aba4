"""Step 1 for imported epoch astrometry: check the rows, sort them by source into shards, and take their census.

A shard keeps its rows whole, in the archive's layout. So any column can be a factor in a later step, and the
corrected rows can be exported without the delivery.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.delivery.folder import Delivery
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Sorting, Spool, StoredShard
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_batches
from agis.formats.store import ArrayStore
from agis.imported.layout import ARCHIVE, CCDS, common_schema, conformed, elements_of
from agis.imported.observations import LONGEST_LAG_NS, SOLVED_FROM, shard_of, usability
from agis.imported.tidying import tidied
from agis.instrument.gaia.density import Density, TransitCounts
from agis.instrument.gaia.design import Placement
from agis.instrument.gaia.epoch_mission import MOST_CLASSES, Census
from agis.instrument.observations import Shard
from agis.numerics.groups import run_starts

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


def stored_shards(sorting: Sorting, store: ArrayStore, census: CensusTaker) -> Iterator[StoredShard]:
    spools, schemas = sorting.spool(_spool_file)
    schema = common_schema(chain.from_iterable(schemas), str(sorting.delivery.folder))
    for shard, seen in sorting.shards(spools, _sort_shard, schema, store):
        census.add(seen)
        yield shard


def _spool_file(file: int, spool: Spool, delivery: Delivery, plan: ShardPlan) -> list[pa.Schema]:
    schemas = []
    for batch in read_batches(delivery.observation_files[file], ARCHIVE, _BATCH_ROWS, every_column=True):
        plan.locate(batch, delivery)
        rows = tidied(batch)
        schemas.append(rows.schema)
        spool.deal(rows, plan.locate(Columns(batch.origin, rows), delivery)[0], _write_stream)
    return schemas


def _write_stream(file: IO[bytes], rows: pa.Table) -> None:
    with pa.ipc.new_stream(file, rows.schema) as writer:
        writer.write_table(rows)


def _sort_shard(
    item: tuple[int, list[Path]], delivery: Delivery, plan: ShardPlan, schema: pa.Schema, store: ArrayStore
) -> tuple[StoredShard, _Seen]:
    parts = schema.empty_table(), *chain.from_iterable(map(_spooled, item[1]))
    rows = pa.concat_tables(conformed(part, schema) for part in parts)
    placed, (_, source) = Placement.of(rows["transit_id"].to_numpy()), plan.locate(Columns("", rows), delivery)
    # The first CCD settles the order of a transit's several rows, whichever file was read first.
    has_centroid = elements_of(rows, "centroid_pos_al").is_valid().to_numpy(zero_copy_only=False).reshape(-1, CCDS)
    order = np.lexsort((has_centroid.argmax(axis=1), rows["transit_id"].to_numpy(), source))
    rows = rows.take(order).combine_chunks()
    is_usable = usability(rows).is_usable
    seen_ns = placed.time_ns[order][is_usable.any(axis=1)]
    _check(rows, is_usable, seen_ns, delivery)
    seen = _Seen(seen_ns, {name: _distinct(elements_of(rows, name)) for name in rows.column_names})
    return StoredShard(store.put_table(rows), len(plan.sources_in(item[0])), int(is_usable.sum())), seen


def read_shard(store: ArrayStore, digest: str, sources: np.ndarray, columns: Collection[str]) -> Shard:
    """Return the usable observations of some of a stored shard's sources, with `columns` besides the usual ones."""
    rows = store.get_table(digest)
    if not (is_wanted := np.isin(rows["source_id"].to_numpy(), sources["source_id"])).all():
        rows = rows.select([name for name in rows.column_names if name in (*SOLVED_FROM, *columns)]).take(
            np.flatnonzero(is_wanted)
        )
    return shard_of(rows, sources, usability(rows).is_usable, columns)[0]


def _spooled(path: Path) -> Iterator[pa.Table]:
    """Each batch is a stream of its own, as files may differ in their columns."""
    content = pa.BufferReader(path.read_bytes())
    while content.tell() < content.size():
        yield pa.ipc.open_stream(content).read_all()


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
