"""Step 2, and the instrument that it needs: a previous run's, or a provisional solution (Sect. 4.1)."""

from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.instrument.mission import InstrumentSolution
from agis.solver.carry_over import carried_over
from agis.solver.gate import convergence_check

from ..models import inputs, instrument, runs, sources
from ..models.steps import Stage, Status, Step
from .context import Run
from .primary import solve_primaries
from .secondary import solve_all_sources
from .selection import choose
from .step import Outcome, step

# A previous attitude still serves if no more than this share of the observations fall where it had none.
_UNCOVERED_SHARE = 1e-3


class _Start(NamedTuple):
    solution: InstrumentSolution
    is_enough: bool
    origin: str


@step(Step.PRELIMINARY)
def preliminary_secondary_solutions(run: Run) -> Outcome:
    """Solve every source, pseudo-colour first, with a provisional or a previous instrument."""
    start = _starting_point(run)
    with run.catalogue.connect() as db:
        is_stored = instrument.has_instrument(db, run.id, Stage.PROVISIONAL)
    if not is_stored:
        solution = start.solution if start.is_enough else _provisional_solution(run, start.solution)
        with run.writing() as db:
            instrument.save_instrument(db, run.id, Stage.PROVISIONAL, run.mission, solution)
            sources.delete_solutions(db, run.id, Stage.INITIAL)
    with run.catalogue.connect() as db:
        solution = instrument.load_instrument(db, run.id, Stage.PROVISIONAL)
        iterations = sum(len(each.updates_uas) for each in instrument.load_passes(db, run.id, Stage.PROVISIONAL))
    counts = solve_all_sources(run, Step.PRELIMINARY, solution, Stage.PRELIMINARY, start=None)
    return Outcome(counts | {"instrument_from": start.origin, "provisional_iterations": iterations})


def _provisional_solution(run: Run, start: InstrumentSolution) -> InstrumentSolution:
    solve_all_sources(run, Step.PRELIMINARY, start, Stage.INITIAL, start=None)
    with run.catalogue.connect() as db:
        records, solutions = (sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.INITIAL))
    selection = choose(run, records, solutions, provisional=True)
    solution, summary = solve_primaries(run, Stage.PROVISIONAL, records, solutions, selection, start)
    if not summary["converged"]:
        # The later steps would build on it, and fail for reasons that hide this one.
        raise SolutionError(convergence_check(Stage.PROVISIONAL, summary).finding)
    return solution


def _starting_point(run: Run) -> _Start:
    """Take over the previous run's instrument: as it is if it covers this delivery, and else as a start."""
    nominal = run.mission.nominal_solution()
    if run.record.previous_id is None:
        return _Start(nominal, False, "a provisional solution")
    with run.catalogue.connect() as db:
        previous = runs.find_run(db, run.record.previous_id)
        if previous.status == Status.PRUNED:
            return _Start(nominal, False, f"a provisional solution, as run {previous.id} has been pruned")
        tables, mission = inputs.stored_tables(db, previous.id), inputs.load_mission(db, run.store, previous.id)
        solution = instrument.load_instrument(db, previous.id, Stage.PRIMARY)
    if run.mission.has_parameters_of(mission):
        before, now = (run.store.get(each["coverage"])["observations"] for each in (tables, run.stored_tables))
        if np.sum(now[before == 0]) <= _UNCOVERED_SHARE * np.sum(now):
            return _Start(solution, True, f"run {previous.id}")
    if start := carried_over(mission, solution, run.mission):
        return _Start(start, False, f"a provisional solution that started from run {previous.id}")
    return _Start(nominal, False, f"a provisional solution, as run {previous.id} is of another instrument or epoch")
