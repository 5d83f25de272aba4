"""Step 5, and the secondary solutions that step 2 shares with it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agis.formats.store import ArrayStore
from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.kinds.summaries import SourcesSolved
from agis.settings.solution import AcceptanceOptions
from agis.solver.gathering import StoredShard, loaded
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.copies import Copies, copied
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION

from ..models.records import sources
from ..models.records.sources import Packed
from ..models.schema.steps import Stage, Step
from .products import Final, Instrument, Preliminary
from .support.context import Run
from .support.fan_out import solve_shards, usually_together
from .support.source_table import SourceTable
from .support.step import Outcome, step


class _Work(NamedTuple):
    """Some shards to solve. One that has none of the candidates is only marked as done."""

    run_id: int
    stage: Stage
    store: ArrayStore
    shards: dict[int, StoredShard]
    copies: Copies  # with the solutions to start from, if there are any
    candidates: Placed | None
    loads: Sequence[Load]  # of the candidates
    options: AcceptanceOptions
    dof_bug: bool


@step(Step.SECONDARY, Final)
def final_secondary_solutions(run: Run, preliminary: Preliminary, instrument: Instrument) -> Outcome:
    """Solve every source with the final instrument; one that fails the criteria gets a fall-back solution."""
    settings = run.settings
    solver = SecondarySolver(preliminary.mission, instrument.solution, settings.acceptance, settings.weights.dof_bug)
    return Outcome(SourcesSolved.of(solve_sources(Stage.FINAL, solver, preliminary.solutions)))


def solve_sources(
    stage: Stage, solver: SecondarySolver, start: SourceTable, only: Placed | None = None
) -> Counter[int]:
    """Solve and store all sources, or `only` some, in the shards that are not yet done.

    Returns the number of solutions for each `astrometric_params_solved`.
    """
    run, sky, known = start.run, start.run.sky, start.run.copies[stage]
    # The solver's mission and instrument go apart from these, as a cluster keeps the two from call to call.
    small_parts = solver.options, solver.dof_bug

    def solve(*shards: int) -> None:
        stored, candidates = {shard: sky.shards[shard] for shard in shards}, only.in_shards(shards) if only else None
        loads = sky.loads(candidates) if candidates else ()
        work = _Work(run.id, stage, sky.store, stored, start.copies(shards), candidates, loads, *small_parts)
        ((packed, names),) = run.workers.fetch(_solve, [work], solver.mission, solver.instrument)
        with run.catalogue.begin() as db:
            sources.save_packed(db, run.id, stage, packed)
        known.update(names)

    solve_shards(run, stage.step, stage, solve, sky.n_sources // len(only.place) if only else usually_together(run))
    with run.catalogue.connect() as db:
        return sources.count_solutions(db, run.id, stage)


def _solve(work: _Work, mission: Mission, instrument: InstrumentSolution) -> tuple[Packed, dict[int, str]]:
    """Return the solutions as rows for the catalogue, and the names of their copies."""
    solver = SecondarySolver(mission, instrument, work.options, work.dof_bug)
    copies, by_shard = work.copies, dict.fromkeys(work.shards, np.empty(0, SOLUTION))
    if work.candidates is None:
        for shard, stored in work.shards.items():
            if stored.n_sources:
                own = stored.loader(work.store, copies.sources_in(shard)).load(mission)
                by_shard[shard] = solver.solve(own, copies.solutions_in(shard) if copies.solutions else None)
    elif work.loads:
        # A shard has few candidates, so they are solved all at once.
        solved = work.candidates._replace(solutions=solver.solve(loaded(work.loads, mission)))
        by_shard |= {int(part.shard[0]): part.solutions for part in solved.by_shard()}
    return Packed.of(work.run_id, work.stage, by_shard), copied(copies.files, by_shard)
