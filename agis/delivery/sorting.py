"""Sorting a delivery's rows into shards, through files that workers on several hosts can share."""

import operator
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from agis.delivery.folder import Delivery
from agis.delivery.shard_plan import ShardPlan
from agis.numerics.groups import offsets_of
from agis.parallel.division import Division
from agis.parallel.workers import Workers

# Each task that reads files writes one for every shard, so these tasks must be few.
_FEWEST_READING_TASKS, _READING_TASKS_PER_WORKER = 8, 2


class StoredShard(NamedTuple):
    digest: str
    n_sources: int
    n_observations: int


class Spool:
    """One task's files, one for each shard. A task that is run again writes new ones."""

    def __init__(self, plan: ShardPlan) -> None:
        self._n_shards, self.folder = plan.n_shards, Path(tempfile.mkdtemp(prefix="spool-", dir=plan.folder))
        self.is_filled = np.zeros(plan.n_shards, dtype=bool)

    def deal(self, rows: Any, shard: np.ndarray, write: Callable[[IO[bytes], Any], object]) -> None:
        """Append rows, which are records or an Arrow table, to the files of their shards."""
        order = np.argsort(shard, kind="stable")
        rows, offsets = rows.take(order), offsets_of(shard[order], self._n_shards)
        for number in np.flatnonzero(np.diff(offsets)):
            self.is_filled[number] = True
            with (self.folder / str(number)).open("ab") as file:
                write(file, rows[offsets[number] : offsets[number + 1]])


class Sorting(NamedTuple):
    """`readers` are the workers, if they can see the delivery."""

    delivery: Delivery
    plan: ShardPlan
    readers: Workers
    workers: Workers
    on_progress: Callable[[int, int, str], None]

    def spool(self, spool_file: Callable[..., Any], *shared: Any) -> tuple[list[Spool], list[Any]]:
        """Call `spool_file(number, spool, delivery, plan, *shared)` for each file, and return what each gave."""
        files, spools, results = self.delivery.observation_files, [], list[Any]()
        n_tasks = max(_FEWEST_READING_TASKS, _READING_TASKS_PER_WORKER * self.readers.count)
        groups = Division(self.readers, n_tasks).groups_of(range(len(files)))
        for spool, own in self.readers.fetch(_spool_files, groups, spool_file, self.delivery, self.plan, *shared):
            spools.append(spool)
            results += own
            self.on_progress(len(results), self._n_steps, f"checked {files[len(results) - 1].name}")
        return spools, results

    def shards(self, spools: list[Spool], sort_shard: Callable[..., Any], *shared: Any) -> Iterator[Any]:
        """Yield `sort_shard((number, files), delivery, plan, *shared)` for each shard."""

        def files_of(number: int) -> list[Path]:
            return [spool.folder / str(number) for spool in spools if spool.is_filled[number]]

        items = ((number, files_of(number)) for number in range(self.plan.n_shards))
        for number, result in enumerate(self.workers.fetch(sort_shard, items, self.delivery, self.plan, *shared)):
            # Only now: a worker that is lost before it has answered leaves its task to another.
            for path in files_of(number):
                path.unlink()
            self.on_progress(len(self.delivery.observation_files) + number + 1, self._n_steps, "sorting by source")
            yield result

    @property
    def _n_steps(self) -> int:
        return len(self.delivery.observation_files) + self.plan.n_shards + 1


def can_read(workers: Workers, delivery: Delivery) -> bool:
    """Say whether every worker finds the delivery's files at their paths."""
    # Kept results are spread over all workers, as fetched ones need not be.
    own, kept = delivery.sizes(), workers.keep(Delivery.sizes, [delivery] * workers.count)
    return all(workers.fetch(operator.eq, kept, own))


def _spool_files(
    files: list[int], spool_file: Callable[..., Any], delivery: Delivery, plan: ShardPlan, *shared: Any
) -> tuple[Spool, list[Any]]:
    spool = Spool(plan)
    return spool, [spool_file(file, spool, delivery, plan, *shared) for file in files]
