"""Holding a run while its flow is at work: the claim, the heartbeat, the workers, and how it ended."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError
from threadpoolctl import threadpool_limits

from agis.errors import AgisError, InputError, SolutionError, describe, in_one_line
from agis.parallel.allocator import keep_freed_memory
from agis.parallel.workers import Threads, worker_count
from agis.progress import Progress, silent

from ..models.integrity.soundness import file_damage, row_damage
from ..models.records import alerts, executions, runs, seals
from ..models.records.audit import Via, Who
from ..models.schema.database import snapshot
from ..models.schema.steps import SOLVED, Status
from ..services.cluster.named import named_cluster
from ..tasks.support.context import Resources, Run, every
from ..tasks.support.tracebacks import own_frames
from .prefect_client import CANCELLED, run_tag, state_of
from .storage import Storage, open_storage
from .ui.mirror import mirror
from .ui.states import STOPPED, state_for

if TYPE_CHECKING:
    from prefect import Flow, State

Parameters = ParamSpec("Parameters")


class Terminal(NamedTuple):
    """What a command brings to a flow that it runs in its own process."""

    threads: int | None = None
    progress: Progress = silent
    who: Who | None = None


# Set by a command that has claimed a run before it starts the flow. A worker's process has none.
CLAIMED: ContextVar[Run | None] = ContextVar("claimed", default=None)
TERMINAL: ContextVar[Terminal] = ContextVar("terminal", default=Terminal())  # noqa: B039


def agis_flow(
    name: str, run_name: str | None = None
) -> Callable[[Callable[Parameters, "State | None"]], "Flow[Parameters, Any]"]:
    """Make a function a flow that stores no result. If it fails, its state's message is the cause, in one line."""
    from prefect import flow, get_run_logger
    from prefect.states import Failed

    def as_flow(work: Callable[Parameters, "State | None"]) -> "Flow[Parameters, Any]":
        @flow(name=name, flow_run_name=run_name, persist_result=False)
        @wraps(work)
        def stating_its_cause(*arguments: Parameters.args, **named: Parameters.kwargs) -> "State | None":
            try:
                return work(*arguments, **named)
            except Exception as error:
                frames = "" if isinstance(error, AgisError) else f"\n{own_frames(error)}"
                get_run_logger().error("%s%s", describe(error), frames)
                return Failed(message=in_one_line(describe(error)), data=error)

        return stating_its_cause

    return as_flow


def who_asked(operator: str = "", reason: str = "") -> Who:
    """Return who started this flow run: a command, a schedule of its deployment, or else someone in the UI."""
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    if context and context.flow_run and context.flow_run.auto_scheduled and context.flow_run.run_count <= 1:
        return Who.in_the_ui(reason=reason)._replace(via=Via.SCHEDULE)
    return TERMINAL.get().who or Who.in_the_ui(operator, reason)


def _who_stopped_it() -> Who:
    """Tell a Cancel in the UI from any other signal by the flow run's state, as the worker sends the same one."""
    if "prefect" in sys.modules:
        from prefect import get_client
        from prefect.runtime import flow_run

        with suppress(Exception):
            if flow_run.id and state_of(get_client(sync_client=True), flow_run.id) in CANCELLED:
                return Who(Via.UI)
    return Who.here()._replace(via=Via.SIGNAL)


@contextmanager
def attended() -> Iterator[Storage]:
    """Open the catalogue for a flow, and keep up the sign of life without which its flow run is taken for crashed."""
    from prefect.runtime import flow_run

    flow_run_id = flow_run.id
    with open_storage() as storage:

        def beat() -> None:
            with storage.catalogue.begin() as db:
                executions.beat_for_flow_run(db, flow_run_id)

        beat()
        with every(executions.HEARTBEAT_S, beat):
            yield storage


def show_in_the_ui(storage: Storage, *run_ids: int) -> None:
    """Bring the UI up to date from within a flow. If Prefect is down, the service does so later."""
    from prefect import get_client

    with suppress(Exception), get_client(sync_client=True) as client:
        mirror(client, storage, run_ids)


@contextmanager
def resources_of(storage: Storage, terminal: Terminal) -> Iterator[Resources]:
    """Start the workers, on a cluster if the environment names one, and yield all that the steps work with."""
    threads = worker_count(terminal.threads)
    keep_freed_memory()
    # The cores belong to the workers, and a threaded BLAS would add up in an order of its own.
    with threadpool_limits(1), named_cluster(threads) or Threads(threads) as workers, ExitStack() as closing:
        yield Resources(storage.catalogue, storage.store, workers, terminal.progress, storage.reports, closing)


@contextmanager
def executing(storage: Storage, run_id: int, number: int, terminal: Terminal) -> Iterator[Run]:
    """Keep execution `number` of a run alive, and record it if the block fails."""

    def beat() -> None:
        with storage.catalogue.begin() as db:
            executions.beat(db, run_id, number)

    try:
        with (
            every(executions.HEARTBEAT_S, beat),
            every(executions.HEARTBEAT_S, storage.services.revive),
            resources_of(storage, terminal) as resources,
        ):
            yield Run(run_id, number, resources)
    except BaseException as error:
        stopper = None if isinstance(error, Exception) else _who_stopped_it()
        outcome = (Status.INTERRUPTED, STOPPED) if stopper else (Status.FAILED, describe(error))
        with suppress(DBAPIError), storage.catalogue.begin() as db:
            executions.release(db, run_id, number, *outcome, stopper)
        raise


@contextmanager
def run_in_hand(which_run: Callable[[Connection], int]) -> Iterator[Run]:
    """Yield the run that this flow run stands for. After a Retry that is the same run again."""
    claimed = CLAIMED.get()
    with nullcontext(claimed) if claimed else _claimed_by_worker(which_run) as run:
        # Earlier executions, or the run that this one branched from, may have stored something already.
        with snapshot(run.catalogue) as db:
            record = runs.find_run(db, run.id)
            seals.require_none(run.id, [*file_damage(db, run.store, run.id), *row_damage(db, record)])
        yield run


def final_state(run: Run) -> "State":
    with run.catalogue.connect() as db:
        return state_for(db, runs.find_run(db, run.id), run.resources.reports)


def raise_if_withheld(description: Mapping[str, Any]) -> None:
    if description["status"] == Status.WITHHELD:
        raise SolutionError("Run {id} is kept but not published. {reason}".format(**description))


@contextmanager
def _claimed_by_worker(which_run: Callable[[Connection], int]) -> Iterator[Run]:
    from prefect import get_client
    from prefect.runtime import flow_run

    with attended() as storage:
        try:
            with storage.catalogue.begin() as db:
                known = executions.run_of_flow_run(db, flow_run.id)
                run_id = known.id if known else which_run(db)
                # A Retry of a run that has since been finished finds every step done.
                is_solved = known is not None and known.status in SOLVED
                number = 0 if is_solved else executions.claim(db, run_id, flow_run.id, Who(Via.UI))
        except (InputError, OSError) as error:
            with storage.catalogue.begin() as db:
                alerts.note_refusal(db, flow_run.id, describe(error))
            raise
        with executing(storage, run_id, number, Terminal()) as run:
            # A form may have been copied from another run's, tags and all.
            others = [tag for tag in flow_run.tags if not tag.startswith(run_tag(""))]
            with get_client(sync_client=True) as client:
                client.update_flow_run(flow_run.id, name=run.record.name, tags=[*others, run_tag(run_id)])
            yield run
        show_in_the_ui(storage, run_id)


def full_path(parameter: str, text: str) -> Path:
    if not Path(text).is_absolute():
        raise InputError(f"`{parameter}` must be a full path, not {text!r}.")
    return Path(text)
