"""Step 4: the primary solution, and the search of its residuals for faults."""

from typing import Any, NamedTuple

from agis.instrument.mission import InstrumentSolution
from agis.kinds.kind import Posed
from agis.kinds.summaries import PrimarySolved
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.passes import Convergence
from agis.solver.global_solution.quasars import Anchors
from agis.solver.problem import PrimaryProblem
from agis.solver.sources.placed import Placed
from agis.solver.surveying import find_faults, predict_held_out
from agis.steps.bench import Bench


class PrimarySolution(NamedTuple):
    """`solved` has the solver, and the state that its last pass left."""

    solved: Posed
    ending: Convergence
    n_observations: int


def problem_of(
    bench: Bench, selection: Selection, start: InstrumentSolution, provisional: bool = False
) -> PrimaryProblem:
    bench.tell("gathering the primaries' observations")
    return PrimaryProblem.of(bench.gatherer, bench.settings, selection, start, bench.divide, provisional)


def posed(bench: Bench, problem: PrimaryProblem) -> Posed:
    """Let the kind of delivery choose the priors, and how the frame is fixed."""

    def pose() -> Posed:
        return bench.kind.posed(problem, bench.tell)

    return bench.as_task(bench.kind.posing, pose) if bench.kind.posing else pose()


def solve_primaries(
    bench: Bench, selection: Selection, start: InstrumentSolution, provisional: bool = False
) -> PrimarySolution:
    """Solve the primaries, attitude, calibration and global parameters together, from the instrument `start`."""
    problem = problem_of(bench, selection, start, provisional)
    first = posed(bench, problem)
    state, ending = bench.iterate(first.solver.run_pass, first.state)
    return PrimarySolution(first._replace(state=state), ending, problem.n_observations)


def scrutinised(bench: Bench, solution: PrimarySolution, held_out: Placed) -> PrimarySolved:
    """Return a solution's figures, with the patterns in its residuals and how well it predicts the held-out stars."""
    (solver, state, _), ending, _ = solution
    figures: dict[str, Any] = ending._asdict() | PrimarySolved.figures_of(state.errors)
    if ending.converged and bench.settings.gate.held_out_checks:
        bench.tell("search of the residuals")
        patterns, frame = find_faults(solver, state)
        figures |= {"patterns": patterns} | {f"bright_{name}": value for name, value in frame._asdict().items()}
        if n_held_out := len(held_out.place):
            others = problem_of(bench, Selection(held_out, Anchors.none(n_held_out)), state.instrument)
            figures["held_out_stars"] = predict_held_out(*others.solver())
    return bench.kind.solved(**figures, **bench.kind.solved_figures(solution.solved))
