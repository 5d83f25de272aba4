"""Step 5, and the fan-out of secondary solutions over shards that step 2 shares with it."""

from typing import Any

import numpy as np
from prefect import task
from prefect.futures import PrefectFuture, as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from agis.instrument.mission import InstrumentSolution, Mission
from agis.options import AcceptanceOptions
from agis.solver.secondary import SecondarySolver
from agis.solver.solutions import FIVE_PARAMETERS, POSITION_ONLY, REJECTED

from ..models import instrument, sources
from ..models.steps import Stage, Step
from .context import Run
from .shards import ShardLoader, loader
from .step import UNCACHED, Outcome, step


@step(Step.SECONDARY)
def final_secondary_solutions(run: Run) -> Outcome:
    """Solve every source with the final instrument; one that fails the criteria gets a fall-back solution."""
    with run.catalogue.connect() as db:
        solution = instrument.load_instrument(db, run.id, Stage.PRIMARY)
    return Outcome(solve_all_sources(run, Step.SECONDARY, solution, Stage.FINAL, start=Stage.PRELIMINARY))


def solve_all_sources(
    run: Run, during: Step, solution: InstrumentSolution, stage: Stage, start: Stage | None
) -> dict[str, int]:
    """Solve and store the shards that are not yet done, and count the kinds of solution."""
    criteria = run.settings.acceptance if stage == Stage.FINAL else AcceptanceOptions(**dict(run.settings.preliminary))
    mission = run.mission
    with run.catalogue.connect() as db:
        done = sources.solved_shards(db, run.id, stage)

    @task(name="Secondary solutions", task_run_name=f"{stage} solutions, shard {{shard}}", **UNCACHED)
    def solve_shard(shard: int) -> None:
        with run.catalogue.connect() as db:
            records = sources.load_sources(db, run.id, shard)
            earlier = sources.load_solutions(db, run.id, start, shard) if start else None
        (solutions,) = run.workers.fetch(
            _solve, [(loader(run, shard, records), earlier)], mission, solution, criteria, run.settings.weights.dof_bug
        )
        with run.catalogue.begin() as db:
            sources.save_solutions(db, run.id, stage, shard, solutions)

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
    with run.catalogue.connect() as db:
        counts = sources.count_solutions(db, run.id, stage)
    return {
        "five_parameters": counts[FIVE_PARAMETERS],
        "position_only": counts[POSITION_ONLY],
        "rejected": counts[REJECTED],
    }


def _solve(
    item: tuple[ShardLoader, np.ndarray | None],
    mission: Mission,
    solution: InstrumentSolution,
    criteria: AcceptanceOptions,
    dof_bug: bool,
) -> np.ndarray:
    shard, earlier = item
    return SecondarySolver(mission, solution, criteria, dof_bug).solve(shard.whole(), earlier)
