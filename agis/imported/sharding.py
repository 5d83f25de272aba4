"""Step 1 for imported epoch astrometry: check the rows, sort them by source into shards, and take their census.

A shard keeps its rows whole, in the archive's layout. So any column can be a factor in a later step, and the
corrected rows can be exported without the delivery.
"""

import tempfile
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.delivery.folder import Delivery
from agis.delivery.sharding import ShardPlan, StoredShard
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
from agis.numerics.groups import offsets_of, run_starts
from agis.parallel.workers import Threads

_BATCH_ROWS = 40_000


class CensusTaker:
    """Threads may share one."""

    def __init__(self) -> None:
        self._counts, self._lock = TransitCounts(), threading.Lock()
        self._values: dict[str, set[float] | None] = {}  # None once they are too many

    def add(self, rows: pa.Table, seen_ns: np.ndarray) -> None:
        found = {name: self._distinct(name, elements_of(rows, name)) for name in rows.column_names}
        with self._lock:
            self._counts.add(seen_ns)
            for name, values in found.items():
                if values and (known := self._values.setdefault(name, set())) is not None:
                    self._values[name] = known | values if len(known | values) <= MOST_CLASSES else None

    def _distinct(self, name: str, elements: pa.Array) -> set[float]:
        if pa.types.is_string(elements.type) or self._values.get(name, ()) is None:
            return set()
        values = pc.unique(elements).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return set(values[np.isfinite(values)][: MOST_CLASSES + 1].tolist())

    def census(self, span_ns: tuple[int, int]) -> Census:
        values = {name: np.sort(list(each or ())) for name, each in sorted(self._values.items())}
        return Census(self._counts.density(span_ns), values)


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


def stored_shards(
    delivery: Delivery,
    store: ArrayStore,
    sources_per_shard: int,
    census: CensusTaker,
    on_progress: Callable[[int, int, str], None],
    threads: int,
) -> Iterator[StoredShard]:
    plan, files = ShardPlan(delivery.sources(), sources_per_shard), delivery.observation_files
    writing, schemas = threading.Lock(), dict[int, list[pa.Schema]]()

    def spool_file(file: int) -> None:
        for batch in read_batches(files[file], ARCHIVE, _BATCH_ROWS, every_column=True):
            plan.rows_of(batch, delivery)
            rows = tidied(batch)
            schemas.setdefault(file, []).append(rows.schema)
            shard = plan.shard_of_source[plan.rows_of(Columns(batch.origin, rows), delivery)]
            order = np.argsort(shard, kind="stable")
            rows, offsets = rows.take(order), offsets_of(shard[order], plan.n_shards)
            with writing:
                for number in np.flatnonzero(np.diff(offsets)):
                    with (
                        (Path(folder) / str(number)).open("ab") as spool,
                        pa.ipc.new_stream(spool, rows.schema) as writer,
                    ):
                        writer.write_table(rows[offsets[number] : offsets[number + 1]])

    def sort_shard(number: int) -> StoredShard:
        sources, spool = plan.sources_in(number), Path(folder) / str(number)
        rows = pa.concat_tables(conformed(part, schema) for part in (schema.empty_table(), *_spooled(spool)))
        spool.unlink(missing_ok=True)
        placed, source = Placement.of(rows["transit_id"].to_numpy()), plan.rows_of(Columns("", rows), delivery)
        # The first CCD settles the order of a transit's several rows, whichever file was read first.
        has_centroid = elements_of(rows, "centroid_pos_al").is_valid().to_numpy(zero_copy_only=False).reshape(-1, CCDS)
        order = np.lexsort((has_centroid.argmax(axis=1), rows["transit_id"].to_numpy(), source))
        rows = rows.take(order).combine_chunks()
        is_usable = usability(rows).is_usable
        seen_ns = placed.time_ns[order][is_usable.any(axis=1)]
        _check(rows, is_usable, seen_ns, delivery)
        census.add(rows, seen_ns)
        return StoredShard(store.put_table(rows), sources, int(is_usable.sum()))

    store.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="sorting-", dir=store.folder) as folder, Threads(threads) as pool:
        total = len(files) + plan.n_shards + 1
        for done, _ in enumerate(pool.fetch(spool_file, range(len(files)))):
            on_progress(done + 1, total, f"checked {files[done].name}")
        schema = common_schema((each for file in sorted(schemas) for each in schemas[file]), str(delivery.folder))
        for done, shard in enumerate(pool.fetch(sort_shard, range(plan.n_shards))):
            on_progress(len(files) + done + 1, total, "sorting by source")
            yield shard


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
    content = pa.BufferReader(path.read_bytes() if path.exists() else b"")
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
