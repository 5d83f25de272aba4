"""What makes a function a step of a run: a retryable Prefect task whose attempts the catalogue records."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple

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


def _may_pass(task: Task, task_run: TaskRun, state: State) -> bool:
    """Bad input and a failed solution would only fail again."""
    return not isinstance(state.data, AgisError)


def step(which: AnyStep) -> Callable[[Callable[[Run], Outcome]], Callable[[Run], None]]:
    def decorate(work: Callable[[Run], Outcome]) -> Callable[[Run], None]:
        @wraps(work)
        def as_task(run: Run) -> None:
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
                _attempt(run, which, work)

            attempt_step()

        return as_task

    return decorate


def _attempt(run: Run, which: AnyStep, work: Callable[[Run], Outcome]) -> None:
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
            outcome = work(run)
            with run.writing() as db:
                # Whatever the step has read of the small tables must still be as it was written.
                run.watch.check(db)
                outcome.save(db)
                end(db, Status.COMPLETED, summary=outcome.summary.stored())
                run.watch.seal(db, which)
                outcome.conclude(db)
    except Exception as error:
        run.copies.clear()  # as one of them may be what is damaged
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
