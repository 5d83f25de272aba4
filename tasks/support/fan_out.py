"""Solving a run's shards as tasks, side by side."""

import threading
from collections.abc import Callable
from itertools import count, islice
from typing import Any

from prefect import task
from prefect.futures import PrefectFuture, wait
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ...models.records import sources
from ...models.schema.steps import AnyStep, Stage
from .context import Run
from .step import UNCACHED

_TASKS_PER_THREAD = 2
_USUAL_CALLS, _MOST_SHARDS_IN_A_CALL = 100, 8


def usually_together(run: Run) -> int:
    """A call has a cost of its own in this process and in the catalogue, so in a large sky it gets several shards."""
    return min(1 + len(run.sky.shards) // _USUAL_CALLS, _MOST_SHARDS_IN_A_CALL)


def solve_shards(run: Run, during: AnyStep, stage: Stage, solve: Callable[..., None], together: int = 1) -> None:
    """Call `solve(*shards)`, which stores their results with their "done" marks, for the shards that have none.

    A call gets at most `together` shards.
    """
    name, what = (
        ("Parts of the catalogue", "catalogue")
        if stage == Stage.CATALOGUED
        else ("Secondary solutions", f"{stage} solutions")
    )
    with run.catalogue.begin() as db:
        done = sources.solved_shards(db, run.id, stage)
        sources.update_statistics(db)
    # More than can compute: the rest meanwhile talk to the catalogue.
    at_once, n_shards = 2 * run.workers.count, len(run.sky.shards)
    todo = [shard for shard in range(n_shards) if shard not in done]
    # Prefect's record of a task costs a third of what a shard does.
    n_tasks, counter = min(len(todo), _TASKS_PER_THREAD * at_once), count(len(done) + 1)
    batches = [todo[i * len(todo) // n_tasks : (i + 1) * len(todo) // n_tasks] for i in range(n_tasks)]
    is_over = threading.Event()

    @task(name=name, task_run_name=f"{what}, {{shards}}", **UNCACHED)
    def solve_batch(shards: str, number: int) -> None:
        for first in range(0, len(batches[number]), together):
            some = batches[number][first : first + together]
            if is_over.is_set():
                raise InterruptedError(f"Shard {some[0]} is left for the next attempt.")
            solve(*some)
            run.progress(during.heading, max(islice(counter, len(some))), n_shards + 1, what)

    runner: TaskRunner[Any] = ThreadPoolTaskRunner(max_workers=at_once)
    with runner:
        try:
            futures: list[PrefectFuture] = [
                runner.submit(solve_batch, {"shards": _in_words(batch), "number": number})
                for number, batch in enumerate(batches)
            ]
            # All are waited for before a failure is raised, so that a retry never meets a shard still at work.
            wait(futures)
        finally:
            is_over.set()
        for future in futures:
            future.result()


def _in_words(shards: list[int]) -> str:
    return f"shard {shards[0]}" if len(shards) == 1 else f"shards {shards[0]} to {shards[-1]}"
