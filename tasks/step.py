"""What makes a function one of the seven steps: a retryable Prefect task whose attempts the catalogue records."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import State, TaskRun
from prefect.runtime import flow_run
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from agis.errors import AgisError, describe

from ..models import runs
from ..models.steps import Status, Step
from .context import Run, current_run
from .wording import in_words

RETRY_DELAYS_S = [2.0, 10.0, 30.0]

# PostgreSQL, not Prefect's cache, says what is done.
UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}


class Outcome(NamedTuple):
    """A step's figures, and how to store its results. Both commit together with its "done" mark."""

    summary: runs.Summary
    save: Callable[[Connection], None] = lambda db: None


def _may_pass(task: Task, task_run: TaskRun, state: State) -> bool:
    """Bad input and a failed solution would only fail again."""
    return not isinstance(state.data, AgisError)


def step(which: Step) -> Callable[[Callable[[Run], Outcome]], Task[[], None]]:
    def decorate(work: Callable[[Run], Outcome]) -> Task[[], None]:
        @task(
            name=which.heading,
            task_run_name=which.heading,
            description=work.__doc__,
            retries=len(RETRY_DELAYS_S),
            retry_delay_seconds=RETRY_DELAYS_S,
            retry_condition_fn=_may_pass,
            **UNCACHED,
        )
        def attempt_step() -> None:
            _attempt(current_run(), which, work)

        return attempt_step

    return decorate


def _attempt(run: Run, which: Step, work: Callable[[Run], Outcome]) -> None:
    with run.catalogue.begin() as db:
        if runs.is_done(db, run.id, which):
            get_run_logger().info("Already done.")
            return
        attempt = runs.begin_attempt(db, run.id, which, flow_run.id)
    run.progress(which.heading, 0, None, "")
    try:
        outcome = work(run)
        with run.catalogue.begin() as db:
            outcome.save(db)
            runs.end_attempt(db, run.id, which, attempt, Status.COMPLETED, summary=dict(outcome.summary))
            if which == Step.POSTPROCESS:
                runs.end_run(db, run.id, Status.COMPLETED)
    except Exception as error:
        # If the catalogue is what failed, the first error is still the one to tell.
        with suppress(DBAPIError), run.catalogue.begin() as db:
            runs.end_attempt(db, run.id, which, attempt, Status.FAILED, error=describe(error))
        raise
    get_run_logger().info("%s", in_words(which, outcome.summary))
    run.progress(which.heading, 1, 1, "")
