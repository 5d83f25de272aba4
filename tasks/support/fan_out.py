"""Solving a run's shards as tasks, side by side."""

from collections.abc import Callable
from typing import Any

from prefect import task
from prefect.futures import PrefectFuture, as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ...models.records import sources
from ...models.schema.steps import AnyStep, Stage
from .context import Run
from .step import UNCACHED


def solve_shards(run: Run, during: AnyStep, stage: Stage, solve: Callable[[int], None]) -> None:
    """Call `solve`, which stores a shard's results with its "done" mark, for each shard that has none."""
    with run.catalogue.connect() as db:
        done = sources.solved_shards(db, run.id, stage)

    @task(name="Secondary solutions", task_run_name=f"{stage} solutions, shard {{shard}}", **UNCACHED)
    def solve_shard(shard: int) -> None:
        solve(shard)

    # One more than can compute, which meanwhile talks to the catalogue.
    runner: TaskRunner[Any] = ThreadPoolTaskRunner(max_workers=run.workers.count + 1)
    with runner:
        futures: list[PrefectFuture] = [
            runner.submit(solve_shard, {"shard": shard.shard}) for shard in run.shards if shard.shard not in done
        ]
        # All are waited for before a failure is raised, so that a retry never meets a shard still at work.
        for count, _ in enumerate(as_completed(futures), start=len(done) + 1):
            run.progress(during.heading, count, len(run.shards) + 1, f"{stage} solutions")
        for future in futures:
            future.result()
