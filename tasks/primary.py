"""Step 4, and the primary solution that step 2 makes provisionally."""

from typing import Any

from prefect import task
from sqlalchemy import Connection

from agis.formats.store import ArrayStore
from agis.instrument.mission import InstrumentSolution
from agis.kinds.kind import Posed
from agis.kinds.summaries import PrimarySolved
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.passes import Convergence
from agis.solver.global_solution.quasars import Anchors
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.problem import PrimaryProblem
from agis.solver.sources.placed import Placed
from agis.solver.surveying import find_faults, predict_held_out

from ..models.records import instrument
from ..models.schema.steps import Stage, Step
from .support.context import Run
from .support.passes import iterate
from .support.source_batches import preliminary_batches, selected_in
from .support.step import UNCACHED, Outcome, step


def problem_of(
    run: Run, stage: Stage, selection: Selection, start: InstrumentSolution, scratch: ArrayStore
) -> PrimaryProblem:
    run.progress(stage.step.heading, 0, None, "gathering the primaries' observations")
    return PrimaryProblem.of(
        run.gatherer(scratch), run.settings, selection, start, run.division_for, stage == Stage.PROVISIONAL
    )


def _stage_of(problem: PrimaryProblem) -> Stage:
    return Stage.PROVISIONAL if problem.provisional else Stage.PRIMARY


def posed(run: Run, problem: PrimaryProblem) -> Posed:
    stage, results = _stage_of(problem), list[Posed]()

    # The result is closed over, as Prefect would walk through its arrays.
    def pose() -> None:
        results.append(
            run.kind.posed(problem, lambda text: run.progress(stage.step.heading, 0, None, f"{stage} {text}"))
        )

    name = run.kind.posing
    (task(name=name, task_run_name=f"{name}, for the {stage} solution", **UNCACHED)(pose) if name else pose)()
    return results[0]


def solved(run: Run, problem: PrimaryProblem) -> tuple[Posed, Convergence]:
    start, stage = posed(run, problem), _stage_of(problem)
    state, ending = iterate(run, stage.step, stage, start.solver.run_pass, start.state)
    return start._replace(state=state), ending


def inputs_of_step_4(run: Run, scratch: ArrayStore) -> tuple[PrimaryProblem, Placed]:
    """Also returns the held-out stars."""
    selection, held_out = selected_in(run, preliminary_batches(run))
    with run.catalogue.connect() as db:
        start = instrument.load_instrument(db, run.id, Stage.PROVISIONAL, run.mission)
    return problem_of(run, Stage.PRIMARY, selection, start, scratch), held_out


@step(Step.PRIMARY)
def primary_solution(run: Run) -> Outcome:
    """Solve the primaries, attitude, calibration and global parameters together, on the quasars' frame."""
    with run.scratch() as scratch:
        problem, held_out = inputs_of_step_4(run, scratch)
        result, ending = solved(run, problem)
        solver, state, _ = result
        figures = ending._asdict() | PrimarySolved.figures_of(state.errors)
        if ending.converged and run.settings.gate.held_out_checks:
            figures |= _scrutiny(run, solver, state, held_out, scratch)
    summary = run.kind.solved(**figures, **run.kind.solved_figures(result))

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.PRIMARY, run.mission, state.instrument, state.global_error_mas)

    return Outcome(summary, save)


def _scrutiny(
    run: Run, solver: PrimarySolver, state: PrimaryState, held_out: Placed, scratch: ArrayStore
) -> dict[str, Any]:
    run.progress(Step.PRIMARY.heading, 0, None, "search of the residuals")
    patterns, frame = find_faults(solver, state)
    figures = {"patterns": patterns} | {f"bright_{name}": value for name, value in frame._asdict().items()}
    if n_held_out := len(held_out.place):
        others = problem_of(
            run, Stage.PRIMARY, Selection(held_out, Anchors.none(n_held_out)), state.instrument, scratch
        )
        figures["held_out_stars"] = predict_held_out(*others.solver())
    return figures
