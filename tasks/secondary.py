"""Step 5, and the secondary solutions that step 2 shares with it."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.summaries import SourcesSolved
from agis.settings.solution import AcceptanceOptions
from agis.solver.gathering import ShardLoader, loaded
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION

from ..models.records import instrument, sources
from ..models.records.sources import Packed
from ..models.schema.steps import Stage, Step
from .support.context import Run
from .support.fan_out import solve_shards
from .support.step import Outcome, step


class _Work(NamedTuple):
    """The sources to solve in some shards. A shard that has none has no loader, and is only marked as done."""

    run_id: int
    stage: Stage
    shards: Sequence[int]
    loaders: dict[int, ShardLoader]
    start: np.ndarray  # earlier SOLUTION records of some or all of these sources
    wanted_back: np.ndarray  # the rows of the solutions that later steps need


@step(Step.SECONDARY)
def final_secondary_solutions(run: Run) -> Outcome:
    """Solve every source with the final instrument; one that fails the criteria gets a fall-back solution."""
    with run.catalogue.connect() as db:
        solution, selection = instrument.load_instrument(db, run.id, Stage.PRIMARY), sources.load_selection(db, run.id)
    solver = SecondarySolver(run.mission, solution, run.settings.acceptance, run.settings.weights.dof_bug)

    def start_of(db: Connection, part: Placed) -> tuple[np.ndarray, np.ndarray]:
        earlier = sources.load_solutions(db, run.id, Stage.PRELIMINARY, int(part.shard[0]))
        return earlier, selection.marks(part.sources["source_id"])[0]

    return Outcome(SourcesSolved.of(solve_sources(run, Stage.FINAL, solver, None, start_of)))


def solve_sources(
    run: Run,
    stage: Stage,
    solver: SecondarySolver,
    only: Placed | None,
    start_of: Callable[[Connection, Placed], tuple[np.ndarray, np.ndarray]] | None = None,
) -> Counter[int]:
    """Solve and store all sources, or `only` some, in the shards that are not yet done. Counts the kinds of solution.

    `start_of` gives a shard's earlier solutions, and marks the sources whose new ones are to be kept at hand.
    """
    at_hand: dict[Sequence[int], Placed] = {}

    def solve(*shards: int) -> None:
        with run.catalogue.connect() as db:
            part = only.in_shards(shards) if only else sources.load_placed(db, run.id, None, shards)
            start, is_wanted = np.empty(0, SOLUTION), np.full(len(part.place), only is not None)
            if start_of and len(part.place):
                start, is_wanted = start_of(db, part)
        loaders = dict(zip(np.unique(part.shard).tolist(), run.sky.loaders(part), strict=True))
        work = _Work(run.id, stage, shards, loaders, start, np.flatnonzero(is_wanted))
        shared = solver.mission, solver.instrument, solver.options, solver.dof_bug
        ((packed, solutions),) = run.workers.fetch(_solve, [work], *shared)
        with run.catalogue.begin() as db:
            sources.save_packed(db, run.id, stage, packed)
        at_hand[shards] = part.take(is_wanted)._replace(solutions=solutions)

    solve_shards(run, stage.step, stage, solve, run.sky.n_sources // len(only.place) if only else 1)
    if (only or start_of) and sum(map(len, at_hand)) == len(run.sky.shards):
        run.at_hand[stage] = Placed.joined(at_hand.values())
    with run.catalogue.connect() as db:
        return sources.count_solutions(db, run.id, stage)


def _solve(
    work: _Work, mission: Mission, solution: InstrumentSolution, criteria: AcceptanceOptions, dof_bug: bool
) -> tuple[Packed, np.ndarray]:
    solutions = np.empty(0, SOLUTION)
    if work.loaders:
        shard = loaded(list(work.loaders.values()), mission)
        solutions = SecondarySolver(mission, solution, criteria, dof_bug).solve(shard, work.start)
    sizes = [len(work.loaders[shard].sources) if shard in work.loaders else 0 for shard in work.shards]
    by_shard = dict(zip(work.shards, np.split(solutions, np.cumsum(sizes)[:-1]), strict=True))
    return Packed.of(work.run_id, work.stage, by_shard), solutions[work.wanted_back]
