"""The bench of a step in a run. A solver's passes are tasks, each recorded with a checkpoint to continue from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
from prefect import get_run_logger, task

from agis.instrument.mission import Mission
from agis.parallel.allocator import give_back_memory
from agis.parallel.workers import Result
from agis.solver.global_solution.passes import Convergence, PassReport, until_converged
from agis.steps.bench import Bench, RunPass, State

from ...models.records import instrument
from ...models.schema.steps import Stage
from .context import Run
from .step import UNCACHED


@contextmanager
def bench_for(run: Run, stage: Stage, mission: Mission) -> Iterator[Bench]:
    """Lend a bench for the solution of one stage."""
    with run.scratch() as scratch:
        yield _Recording(run.kind, run.settings, run.sky, mission, run.workers, run.division_for, scratch, run, stage)


def _as_task(name: str, run_name: str, work: Callable[[], Result]) -> Result:
    """Inputs and result are closed over, as Prefect would walk through every array of an argument or a result."""
    results: list[Result] = []

    @task(name=name, task_run_name=run_name, **UNCACHED)
    def do_work() -> None:
        results.append(work())

    do_work()
    return results[0]


@dataclass(frozen=True)
class _Recording(Bench):
    run: Run
    stage: Stage

    def tell(self, doing: str) -> None:
        self.run.progress(self.stage.step.heading, 0, None, doing)

    def as_task(self, name: str, work: Callable[[], Result]) -> Result:
        return _as_task(name, f"{name}, for the {self.stage} solution", work)

    def iterate(self, run_pass: RunPass[State], start: State) -> tuple[State, Convergence]:
        run, stage = self.run, self.stage
        with run.catalogue.connect() as db:
            done = instrument.load_passes(db, run.id, stage)
            if done:
                run.watch.check(db, stage.step)
                start = instrument.load_checkpoint(db, run.id, stage, self.mission, like=start)
                get_run_logger().info("Continuing the %s solution after pass %d.", stage, len(done))

        def pass_as_task(state: State, number: int) -> tuple[State, PassReport]:
            self.tell(f"{stage} pass {number}: residuals and weights")
            if psutil.Process().memory_info().rss > run.memory_bytes:
                give_back_memory()  # as new equations fit only in part into the gaps that the last ones left
            run_name = f"{stage} solution, pass {number}"
            return _as_task("Solver pass", run_name, lambda: self._recorded_pass(run_pass, state, number))

        state, reports = until_converged(pass_as_task, start, self.settings.solver.max_passes, done)
        return state, Convergence.of(reports)

    def _recorded_pass(self, run_pass: RunPass[State], state: State, number: int) -> tuple[State, PassReport]:
        def on_iteration(iteration: int, update_uas: float) -> None:
            self.tell(f"{self.stage} pass {number}, iteration {iteration}: {update_uas:.3g} µas")

        reached, report = run_pass(state, number, on_iteration)
        with self.run.writing() as db, self.run.watch.changing(db, self.stage.step):
            instrument.save_pass(db, self.run.id, self.stage, report, reached)
        message = "%d iterations (%s) made a change of %.3g µas."
        get_run_logger().info(message, len(report.updates_uas), report.method, report.change_uas)
        return reached, report
