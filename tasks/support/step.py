"""What makes a function a step of a run: a retryable Prefect task whose attempts the catalogue records."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import psutil
from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import State, TaskRun
from prefect.runtime import flow_run
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from agis.errors import AgisError, describe
from agis.kinds.summaries import Summary
from agis.parallel.allocator import give_back_memory
from agis.parallel.workers import Result

from ...models.records import executions, runs
from ...models.schema.steps import AnyStep, Status
from . import artifacts
from .context import Run, every
from .tracebacks import own_frames, shorten_logged_tracebacks

# PostgreSQL, not Prefect's cache, says what is done.
UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
_MEMORY_SAMPLE_S = 0.1

shorten_logged_tracebacks()


class Outcome(NamedTuple):
    """A step's figures, and how to store its results. Both commit together with its "done" mark."""

    summary: Summary
    save: Callable[[Connection], None] = lambda db: None
    conclude: Callable[[Connection], None] = lambda db: None  # ends the run, once its last step is sealed


class Product:
    """What a step has stored for a run. Its subclasses read the parts that later steps need."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def read(self, load: Callable[..., Result], *more: Any) -> Result:
        """Return `load(connection, run's id, *more)`."""
        with self.run.catalogue.connect() as db:
            return load(db, self.run.id, *more)


Made = TypeVar("Made", bound=Product)
Inputs = ParamSpec("Inputs")


def _may_pass(task: Task, task_run: TaskRun, state: State) -> bool:
    """Bad input and a failed solution would only fail again."""
    return not isinstance(state.data, AgisError)


def step(
    which: AnyStep, makes: type[Made]
) -> Callable[[Callable[Concatenate[Run, Inputs], Outcome]], Callable[Concatenate[Run, Inputs], Made]]:
    """Make `work(run, *products)` a step, which is done unless it has been, and returns its own product."""

    def decorate(work: Callable[Concatenate[Run, Inputs], Outcome]) -> Callable[Concatenate[Run, Inputs], Made]:
        @wraps(work)
        def as_task(run: Run, /, *products: Inputs.args, **named: Inputs.kwargs) -> Made:
            delays_s = list(run.settings.retries.delays_s)

            # The run is closed over: it holds connections, which must not become task parameters.
            @task(
                name=which.heading,
                task_run_name=which.heading,
                description=work.__doc__,
                retries=len(delays_s),
                retry_delay_seconds=delays_s or None,
                retry_condition_fn=_may_pass,
                **UNCACHED,
            )
            def attempt_step() -> None:
                _attempt(run, which, lambda: work(run, *products, **named))

            if run.only_step in (None, which):
                attempt_step()
            return makes(run)

        return as_task

    return decorate


def _attempt(run: Run, which: AnyStep, work: Callable[[], Outcome]) -> None:
    with run.catalogue.connect() as db:
        if runs.is_done(db, run.id, which):
            get_run_logger().info("Already done.")
            return
    with run.writing() as db:
        attempt = runs.begin_attempt(db, run.id, which, flow_run.id)
    run.progress(which.heading, 0, None, "" if attempt == 1 else f"attempt {attempt}")
    artifacts.show_progress(run, which.number - 1)
    process, peak_bytes = psutil.Process(), 0

    def sample_memory() -> None:
        nonlocal peak_bytes
        peak_bytes = max(peak_bytes, process.memory_info().rss)

    def end(db: Connection, status: Status, **outcome: Any) -> None:
        sample_memory()
        executions.add_versions(db, run.id, run.execution, run.workers.other_versions)
        runs.end_attempt(db, run.id, which, attempt, status, peak_memory_bytes=peak_bytes, **outcome)

    try:
        with every(_MEMORY_SAMPLE_S, sample_memory):
            outcome = work()
            with run.writing() as db:
                # Whatever the step has read of the small tables must still be as it was written.
                run.watch.check(db)
                outcome.save(db)
                end(db, Status.COMPLETED, summary=outcome.summary.stored())
                run.watch.seal(db, which)
                outcome.conclude(db)
    except Exception as error:
        run.forget_copies()
        if not isinstance(error, AgisError):
            get_run_logger().error("%s\n%s", describe(error), own_frames(error))
        # If the catalogue is what failed, the first error is still the one to tell.
        with suppress(DBAPIError), run.catalogue.begin() as db:
            end(db, Status.FAILED, error=describe(error))
        raise
    finally:
        give_back_memory()
    get_run_logger().info("%s", outcome.summary.in_words())
    artifacts.show_step(run, which, outcome.summary)
    run.progress(which.heading, 1, 1, "")
