"""Running a solver's passes as tasks. Each is recorded together with a checkpoint to continue from."""

from collections.abc import Callable
from typing import TypeVar

import psutil
from prefect import get_run_logger, task

from agis.parallel.allocator import give_back_memory
from agis.solver.global_solution.passes import Convergence, OnIteration, PassReport, until_converged

from ...models.records import instrument
from ...models.schema.steps import Stage, Step
from .context import Run
from .step import UNCACHED

State = TypeVar("State", bound=tuple)


def iterate(
    run: Run,
    during: Step,
    stage: Stage,
    run_pass: Callable[[State, int, OnIteration], tuple[State, PassReport]],
    start: State,
) -> tuple[State, Convergence]:
    """Make passes until the stopping rule is met or they run out, and return the last state and how they ended."""
    with run.catalogue.connect() as db:
        done = instrument.load_passes(db, run.id, stage)
        if done:
            run.watch.check(db, during)
            start = instrument.load_checkpoint(db, run.id, stage, run.mission, like=start)
            get_run_logger().info("Continuing the %s solution after pass %d.", stage, len(done))

    def recorded_pass(state: State, number: int) -> tuple[State, PassReport]:
        def on_iteration(iteration: int, update_uas: float) -> None:
            run.progress(during.heading, 0, None, f"{stage} pass {number}, iteration {iteration}: {update_uas:.3g} µas")

        # The state is closed over, as Prefect would walk through every array of an argument or a result.
        @task(name="Solver pass", task_run_name=f"{stage} solution, pass {number}", **UNCACHED)
        def solver_pass() -> None:
            reached, report = run_pass(state, number, on_iteration)
            with run.writing() as db, run.watch.changing(db, during):
                instrument.save_pass(db, run.id, stage, report, reached)
            results.append((reached, report))
            message = "%d iterations (%s) made a change of %.3g µas."
            get_run_logger().info(message, len(report.updates_uas), report.method, report.change_uas)

        results: list[tuple[State, PassReport]] = []
        run.progress(during.heading, 0, None, f"{stage} pass {number}: residuals and weights")
        if psutil.Process().memory_info().rss > run.memory_bytes:
            give_back_memory()  # as new equations fit only in part into the gaps that the last ones left
        solver_pass()
        return results[0]

    state, reports = until_converged(recorded_pass, start, run.settings.solver.max_passes, done)
    return state, Convergence.of(reports)
