"""Step 5, and the secondary solutions that step 2 shares with it."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from agis.formats.store import ArrayStore
from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.summaries import SourcesSolved
from agis.settings.solution import AcceptanceOptions
from agis.solver.gathering import StoredShard, loaded
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.copies import Copies, copied
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION

from ..models.records import instrument, sources
from ..models.records.sources import Packed
from ..models.schema.steps import Stage, Step
from .support.context import Run
from .support.fan_out import solve_shards, usually_together
from .support.source_batches import copies_of
from .support.step import Outcome, step


class _Work(NamedTuple):
    """Some shards to solve. One that has none of the candidates is only marked as done."""

    run_id: int
    stage: Stage
    store: ArrayStore
    shards: dict[int, StoredShard]
    copies: Copies  # with the solutions to start from, if there are any
    candidates: Placed | None
    criteria: AcceptanceOptions
    dof_bug: bool


@step(Step.SECONDARY)
def final_secondary_solutions(run: Run) -> Outcome:
    """Solve every source with the final instrument; one that fails the criteria gets a fall-back solution."""
    with run.catalogue.connect() as db:
        solution = instrument.load_instrument(db, run.id, Stage.PRIMARY, run.mission)
    return Outcome(SourcesSolved.of(solve_sources(run, Stage.FINAL, solution, run.settings.acceptance)))


def solve_sources(
    run: Run, stage: Stage, solution: InstrumentSolution, criteria: AcceptanceOptions, only: Placed | None = None
) -> Counter[int]:
    """Solve and store all sources, or `only` some, in the shards that are not yet done.

    Returns the number of solutions for each `astrometric_params_solved`.
    """
    mission, sky, dof_bug = run.mission, run.sky, run.settings.weights.dof_bug

    def solve(*shards: int) -> None:
        copies = copies_of(run, Stage.PRELIMINARY if stage == Stage.FINAL else None, shards)
        stored, candidates = {shard: sky.shards[shard] for shard in shards}, only.in_shards(shards) if only else None
        work = _Work(run.id, stage, sky.store, stored, copies, candidates, criteria, dof_bug)
        ((packed, names),) = run.workers.fetch(_solve, [work], mission, solution)
        with run.catalogue.begin() as db:
            sources.save_packed(db, run.id, stage, packed)
        known.update(names)

    known = run.copies[stage]
    solve_shards(run, stage.step, stage, solve, sky.n_sources // len(only.place) if only else usually_together(run))
    with run.catalogue.connect() as db:
        return sources.count_solutions(db, run.id, stage)


def _solve(work: _Work, mission: Mission, solution: InstrumentSolution) -> tuple[Packed, dict[int, str]]:
    """Return the solutions as rows for the catalogue, and the names of their copies."""
    solver, copies = SecondarySolver(mission, solution, work.criteria, work.dof_bug), work.copies
    by_shard = dict.fromkeys(work.shards, np.empty(0, SOLUTION))
    if work.candidates is None:
        for shard, stored in work.shards.items():
            if stored.n_sources:
                start = copies.solutions_in(shard) if copies.solutions else None
                by_shard[shard] = solver.solve(stored.loader(work.store, copies.sources_in(shard)).load(mission), start)
    elif parts := {int(part.shard[0]): part for part in work.candidates.by_shard()}:
        # A shard has few candidates, so they are solved all at once.
        loaders = [work.shards[shard].loader(work.store, part.sources, part.place) for shard, part in parts.items()]
        solved = work.candidates._replace(solutions=solver.solve(loaded(loaders, mission)))
        by_shard |= zip(parts, (part.solutions for part in solved.by_shard()), strict=True)
    return Packed.of(work.run_id, work.stage, by_shard), copied(copies.files, by_shard)
