"""Going through all of a run's sources, with only a few shards of them in memory at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.numerics.search import is_among
from agis.parallel.workers import Result
from agis.solver.sources.copies import Copies, copied
from agis.solver.sources.placed import Placed

from ...models.records import sources
from ...models.schema.steps import Stage
from .context import Run

_SOURCES_PER_BATCH = 12_000


class SourceTable(NamedTuple):
    """A run's sources that have a solution of one stage. Without a stage it has them all, with blank solutions."""

    run: Run
    stage: Stage | None = None

    def copies(self, shards: Sequence[int]) -> Copies:
        """Return the files of some shards' sources and solutions.

        Those that an earlier execution stored are first copied from the catalogue, and checked against their seals.
        """
        run = self.run

        def names(of: Stage | None) -> dict[int, str]:
            known = run.copies[of]
            if missing := [shard for shard in shards if shard not in known]:
                with run.catalogue.connect() as db:
                    known |= copied(run.copy_store, sources.load_shards(db, run.id, of, missing))
            return {shard: known[shard] for shard in shards}

        return Copies(run.copy_store, names(None), names(self.stage) if self.stage else {})

    def of_batches(self, function: Callable[..., Result], *shared: Any) -> Iterator[Result]:
        """Have the workers call `function(batch, *shared)` for each batch of sources.

        A shard is a patch of sky. A batch is every n-th shard, so that the first few are a fair sample.
        """
        run, n_shards = self.run, len(self.run.sky.shards)
        if any(len(run.copies[each]) < n_shards for each in (None, self.stage)):
            with run.catalogue.begin() as db:
                sources.update_statistics(db)
        count = min(-(-run.sky.n_sources // _SOURCES_PER_BATCH), n_shards)
        batches = (self.copies(range(first, n_shards, count)) for first in range(count))
        return run.workers.fetch(_on_loaded, batches, function, *shared)

    def batches(self) -> Iterator[Placed]:
        """Bring the batches themselves to this process."""
        return self.of_batches(Placed.take, slice(None))

    def among(self, sorted_ids: np.ndarray) -> Placed:
        """Return the sources that have these identifiers, shard after shard."""
        return Placed.joined(self.of_batches(_among, sorted_ids))


def _on_loaded(copies: Copies, function: Callable[..., Result], *shared: Any) -> Result:
    return function(copies.load(), *shared)


def _among(batch: Placed, sorted_ids: np.ndarray) -> Placed:
    return batch.take(is_among(batch.sources["source_id"], sorted_ids))
