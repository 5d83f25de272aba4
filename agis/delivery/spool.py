"""Dealing rows out to temporary files by source, so that each few shards can then be put together in memory."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from agis.delivery.shard_plan import ShardPlan
from agis.errors import InputError
from agis.formats.records import in_one_piece
from agis.formats.store import as_stream, compression_for
from agis.numerics.runs import Runs

# The column with the place of a row's source: in the plan while it is spooled, and then in its shard.
PLACE = "place of the source"
_HELD_BYTES = 2**25
_FEWEST_ROWS_PER_SLICE = 64  # with half as many, slices take three times as long
# Each bucket is a file that every flush appends to, so there must be few, and each must fit in memory.
_USUAL_BUCKETS, _MOST_SHARDS_IN_A_BUCKET = 128, 8


def buckets_of(plan: ShardPlan) -> list[range]:
    """Return the shards of each bucket."""
    size = min(-(-plan.n_shards // _USUAL_BUCKETS), _MOST_SHARDS_IN_A_BUCKET)
    return [range(first, min(first + size, plan.n_shards)) for first in range(0, plan.n_shards, size)]


def common_schema(schemas: Iterable[pa.Schema], origin: str) -> pa.Schema:
    try:
        return pa.unify_schemas(list(schemas), promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{origin}: a column holds different kinds of value in different places. {error}") from None


class Spool:
    """One task's files, one for each bucket. A task that is run again writes new ones."""

    def __init__(self, plan: ShardPlan) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="spool-", dir=plan.folder))
        self._edges = plan.first_source(np.array([0, *(bucket.stop for bucket in buckets_of(plan))]))
        self._is_filled = np.zeros(len(self._edges) - 1, dtype=bool)
        self._held: list[pa.Table] = []
        self.schemas: list[pa.Schema] = []

    def add(self, rows: pa.Table) -> None:
        """Take rows that have the column PLACE. Call `flush` after the last."""
        if not (self.schemas and rows.schema == self.schemas[-1]):
            self.flush()
            self.schemas.append(rows.schema)
        self._held.append(rows)
        if sum(each.get_total_buffer_size() for each in self._held) >= _HELD_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        rows, self._held = in_order_of_place(pa.concat_tables(self._held)), []
        offsets, compression = np.searchsorted(rows[PLACE].to_numpy(), self._edges), compression_for(rows, "lz4")
        for bucket in np.flatnonzero(np.diff(offsets)):
            self._is_filled[bucket] = True
            # Each part is a stream of its own, as files may differ in their columns.
            with (self._folder / str(bucket)).open("ab") as file:
                file.write(as_stream(rows[offsets[bucket] : offsets[bucket + 1]], compression))

    def files_of(self, bucket: int) -> list[Path]:
        return [self._folder / str(bucket)] if self._is_filled[bucket] else []


def spooled(files: Iterable[Path]) -> Iterator[pa.Table]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    for path in files:
        content = pa.BufferReader(path.read_bytes())
        while content.tell() < content.size():
            yield pa.ipc.open_stream(content, options=options).read_all()


def in_order_of_place(rows: pa.Table) -> pa.Table:
    """Sort rows by PLACE, and keep the order of each source's own."""
    return taken(rows, np.argsort(rows[PLACE].to_numpy(), kind="stable"))


def taken(table: pa.Table, rows: np.ndarray) -> pa.Table:
    """Return `table.take(rows)`. Arrow takes an array's elements one by one, which is several times as slow."""
    runs = Runs.of_rows(rows)
    if 0 < _FEWEST_ROWS_PER_SLICE * len(runs.starts) <= len(rows):
        return pa.concat_tables(table[start:stop] for start, stop in np.transpose(runs).tolist()).combine_chunks()
    return pa.table([_in_runs(in_one_piece(column), runs) for column in table.columns], schema=table.schema)


def _in_runs(array: pa.Array, runs: Runs) -> pa.Array:
    kind, is_full = array.type, len(array) and not array.null_count
    if is_full and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return pa.array(runs.taken_from(array.to_numpy()))
    if is_full and pa.types.is_struct(kind) and kind.num_fields:
        return pa.StructArray.from_arrays([_in_runs(each, runs) for each in array.flatten()], fields=list(kind))
    if is_full and pa.types.is_list(kind):
        offsets = array.offsets.to_numpy()
        elements = _in_runs(array.values, Runs(offsets[runs.starts], offsets[runs.stops]))
        return pa.ListArray.from_arrays(np.r_[0, np.cumsum(runs.taken_from(np.diff(offsets)))], elements, kind)
    return array.take(runs.rows)
