"""Step 5, and the secondary solutions that step 2 shares with it."""

from collections import Counter

import numpy as np

from agis.instrument.base_mission import BaseMission, InstrumentSolution
from agis.settings.solution import AcceptanceOptions
from agis.solver.secondary import SecondarySolver

from ..models.records import instrument, sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import SourcesSolved
from .support.context import Run
from .support.fan_out import solve_shards
from .support.shards import ShardLoader, loader
from .support.step import Outcome, step


@step(Step.SECONDARY)
def final_secondary_solutions(run: Run) -> Outcome:
    """Solve every source with the final instrument; one that fails the criteria gets a fall-back solution."""
    with run.catalogue.connect() as db:
        solution = instrument.load_instrument(db, run.id, Stage.PRIMARY)
    return Outcome(
        SourcesSolved.of(solve_all_sources(run, Step.SECONDARY, solution, Stage.FINAL, start=Stage.PRELIMINARY))
    )


def solve_all_sources(
    run: Run, during: Step, solution: InstrumentSolution, stage: Stage, start: Stage | None
) -> Counter[int]:
    """Solve and store the shards that are not yet done, and count the kinds of solution."""
    criteria = run.settings.acceptance if stage == Stage.FINAL else AcceptanceOptions(**dict(run.settings.preliminary))
    mission = run.mission

    def solve_shard(shard: int) -> None:
        with run.catalogue.connect() as db:
            records = sources.load_sources(db, run.id, shard)
            earlier = sources.load_solutions(db, run.id, start, shard) if start else None
        (solutions,) = run.workers.fetch(
            _solve, [(loader(run, shard, records), earlier)], mission, solution, criteria, run.settings.weights.dof_bug
        )
        with run.catalogue.begin() as db:
            sources.save_solutions(db, run.id, stage, shard, solutions)

    solve_shards(run, during, stage, solve_shard)
    with run.catalogue.connect() as db:
        return sources.count_solutions(db, run.id, stage)


def _solve(
    item: tuple[ShardLoader, np.ndarray | None],
    mission: BaseMission,
    solution: InstrumentSolution,
    criteria: AcceptanceOptions,
    dof_bug: bool,
) -> np.ndarray:
    shard, earlier = item
    return SecondarySolver(mission, solution, criteria, dof_bug).solve(shard.load(mission), earlier)
