"""Sorting a delivery's observations into shards, through files that workers on several hosts can share.

Files that are sorted together make a layer, which has a file in the store for each shard. A delivery that has grown
keeps its layers and gets one more, so its earlier files are not read again.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from agis.delivery.folder import Delivery, InputFile
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.spool import PLACE, Spool, buckets_of, common_schema, in_order_of_place, spooled
from agis.formats.store import ArrayStore
from agis.parallel.division import Division
from agis.parallel.workers import Workers
from agis.solver.gathering import StoredShard

Seen = TypeVar("Seen")
# Each task that reads files writes one for every bucket, so these tasks must be few.
_FEWEST_READING_TASKS, _READING_TASKS_PER_WORKER = 8, 2


class Layer(NamedTuple):
    files: list[Path]
    digests: Sequence[str] = ()  # of its file for each shard, if it is in the store already


class StoredForm(ABC, Generic[Seen]):
    """How one kind of delivery's observations become tables with a row for each transit. It runs on the workers."""

    @abstractmethod
    def parsed(self, path: Path, plan: ShardPlan) -> Iterator[pa.Table]:
        """Yield a file's checked rows in parts, with `plan.locate` of their sources in the column PLACE."""

    def conformed(self, rows: pa.Table, schema: pa.Schema) -> pa.Table:
        """Return a part with the columns and types of all parts."""
        return rows.cast(schema)

    @abstractmethod
    def to_store(self, rows: pa.Table) -> pa.Table:
        """Return a shard's rows in an order that does not depend on how the files held them."""

    def as_released(self, stored: pa.Table) -> pa.Table:
        """Return a stored table as releases without layers wrote it, so that their runs can be repaired."""
        return stored

    @abstractmethod
    def surveyed(self, layers: Sequence[pa.Table], sources: np.ndarray, is_reused: bool) -> tuple[int, Seen]:
        """Check a shard, and return its number of usable observations and whatever else step 1 needs of it."""


class _Spooled(NamedTuple):
    schema: pa.Schema
    files: list[Path]


class _Bucket(NamedTuple):
    """For each layer, the names of these shards in the store, or else their spooled rows."""

    shards: range
    layers: list[list[str] | _Spooled]


class Sorting(NamedTuple):
    """`readers` are the workers, if they can see the delivery. `hashed` gains each file that it lacks."""

    delivery: Delivery
    plan: ShardPlan
    layers: Sequence[Layer]
    hashed: dict[Path, InputFile]
    store: ArrayStore
    readers: Workers
    workers: Workers
    on_progress: Callable[[int, int | None, str], None]
    is_as_released: bool = False

    def shards(self, form: StoredForm[Seen]) -> Iterator[tuple[StoredShard, Seen]]:
        """Store the layers that are new, and yield each shard with what `form` has seen in it."""
        n_files = sum(len(layer.files) for layer in self.layers if not layer.digests)
        n_steps, n_done = n_files + self.plan.n_shards + 1, 0
        spools: list[list[Spool]] = [[] for _ in self.layers]
        n_tasks = max(_FEWEST_READING_TASKS, _READING_TASKS_PER_WORKER * self.readers.count)
        for layer, own in zip(self.layers, spools, strict=True):
            groups = [] if layer.digests else Division(self.readers, n_tasks).groups_of(layer.files)
            items = ((files, [path for path in files if path not in self.hashed]) for files in groups)
            read = self.readers.fetch(_spool, items, form, self.delivery, self.plan)
            for files, (spool, hashed) in zip(groups, read, strict=True):
                own.append(spool)
                self.hashed.update(hashed)
                self.on_progress(n_done := n_done + len(files), n_steps, f"checked {files[-1].name}")

        buckets = list(self._buckets(spools))
        results = self.workers.fetch(_sort, buckets, form, self.plan, self.store, self.is_as_released)
        for number, shards in enumerate(results):
            # Only now: a worker that is lost before it has answered leaves its task to another.
            for path in (path for own in spools for spool in own for path in spool.files_of(number)):
                path.unlink()
            self.on_progress(n_done := n_done + len(shards), n_steps, "sorting by source")
            yield from shards

    def _buckets(self, spools: list[list[Spool]]) -> Iterator[_Bucket]:
        origin = str(self.delivery.folder)
        schemas = [own and common_schema((each for spool in own for each in spool.schemas), origin) for own in spools]
        for number, shards in enumerate(buckets_of(self.plan)):
            layers: list[list[str] | _Spooled] = [
                list(layer.digests[shards.start : shards.stop])
                or _Spooled(schema, [path for spool in own for path in spool.files_of(number)])
                for layer, own, schema in zip(self.layers, spools, schemas, strict=True)
            ]
            yield _Bucket(shards, layers)


def can_read(workers: Workers, delivery: Delivery) -> bool:
    """Say whether every worker finds the delivery's files at their paths."""
    # Kept results are spread over all workers, as fetched ones need not be.
    own, kept = delivery.sizes(), workers.keep(Delivery.sizes, [delivery] * workers.count)
    return all(workers.fetch(operator.eq, kept, own))


def _spool(
    item: tuple[list[Path], list[Path]], form: StoredForm, delivery: Delivery, plan: ShardPlan
) -> tuple[Spool, dict[Path, InputFile]]:
    """A file is hashed just before it is parsed, so that it comes from the disk only once."""
    (files, to_hash), spool, hashed = item, Spool(plan), {}
    for path in files:
        if path in to_hash:
            hashed[path] = delivery.hashed(path)
        for rows in form.parsed(path, plan):
            spool.add(rows)
    spool.flush()
    return spool, hashed


def _by_shard(shards: range, given: _Spooled, form: StoredForm, plan: ShardPlan) -> list[pa.Table]:
    schema, files = given
    blank = form.conformed(schema.empty_table(), schema)
    parts = (part if part.schema == blank.schema else form.conformed(part, schema) for part in spooled(files))
    rows = in_order_of_place(pa.concat_tables([blank, *parts]))
    place, firsts = rows[PLACE].to_numpy(), plan.first_source(np.arange(shards.start, shards.stop + 1))
    offsets, column = np.searchsorted(place, firsts), rows.column_names.index(PLACE)
    return [
        rows[start:stop].set_column(column, PLACE, pa.array((place[start:stop] - first).astype(np.int32)))
        for first, start, stop in zip(firsts, offsets, offsets[1:], strict=False)
    ]


def _sort(
    bucket: _Bucket, form: StoredForm, plan: ShardPlan, store: ArrayStore, is_as_released: bool
) -> list[tuple[StoredShard, Any]]:
    def stored(given: str | pa.Table) -> tuple[str, pa.Table]:
        if isinstance(given, str):
            return given, store.get_table(given)
        table = form.to_store(given)
        return store.put_table(form.as_released(table) if is_as_released else table, not is_as_released), table

    layers = [
        _by_shard(bucket.shards, each, form, plan) if isinstance(each, _Spooled) else each for each in bucket.layers
    ]
    results = []
    for shard, *parts in zip(bucket.shards, *layers, strict=True):
        digests, tables = zip(*map(stored, parts), strict=True)
        sources = plan.sources_in(shard)
        n_observations, seen = form.surveyed(tables, sources, any(isinstance(each, str) for each in parts))
        results.append((StoredShard(digests, len(sources), n_observations), seen))
    return results
