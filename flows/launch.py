"""Running a flow in the process of a command."""

import _thread
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import UUID

from sqlalchemy import Connection

from agis.errors import AgisError, describe
from agis.parallel.workers import worker_count
from agis.solver.precompiling import compiling_beside

from ..models.operations import history
from ..models.records import audit, executions, runs
from ..models.records.audit import Via, Who
from ..models.schema.steps import REPORT_TASK, SOLVED
from ..tasks.support.context import Run, every
from .execution import CLAIMED, TERMINAL, Terminal, executing
from .prefect_client import CANCELLED, connected, state_of, wait_for_task_records
from .storage import Storage, open_storage
from .ui.mirror import mirror, tell_prefect
from .ui.states import STOPPED, settle_flow_runs

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

_STARTING = "Starting PostgreSQL and Prefect"


def run_here(which_run: Callable[[Connection], int], terminal: Terminal) -> dict[str, Any]:
    """Claim the run that `which_run` finds or makes, take it to its end, and return its description.

    A run that had stopped is logged as resumed by `terminal.who`. One that the gate withholds is returned like any
    other. Any other failure is an `AgisError`, or a `KeyboardInterrupt`, with a note on how to go on.
    """
    worker_count(terminal.threads)  # a wrong number must not leave a failed run behind
    terminal.progress(_STARTING, 0, None, "")
    with open_storage() as storage:
        with storage.catalogue.begin() as db:
            run_id = which_run(db)
            number = executions.claim(db, run_id, who=terminal.who)
        hint = f"To continue from what is done: agis resume {run_id}"
        try:
            with _telling_prefect(storage, run_id), executing(storage, run_id, number, terminal) as run:
                is_solution = run.record.kind == runs.SOLUTION
                with compiling_beside(run.settings.weights, run.progress) if is_solution else nullcontext():
                    _run_flow(storage, run)
        except AgisError:
            raise
        except Exception as error:
            raise AgisError(f"Run {run_id} failed: {describe(error)}\n{hint}") from error
        except BaseException as error:
            raise KeyboardInterrupt(hint) from error
        with storage.catalogue.connect() as db:
            return history.describe_run(db, runs.find_run(db, run_id), storage.reports)


def flow_here(
    module: str, name: str, terminal: Terminal, reference: str, solved: bool = False, **more: Any
) -> tuple[Any, Path]:
    """Run a flow on a run, which with `solved` must be a finished solution. Returns its result and the report's folder.

    The flow is given by its module and name, as it can be imported only once Prefect knows its server.
    """
    terminal = Terminal(worker_count(terminal.threads), terminal.progress, terminal.who or Who.here())
    with open_storage() as storage:
        run_id = storage.find_run(reference, solved, kind=runs.SOLUTION if solved else None).id
        try:
            with connected(storage.services) as client:
                settle_flow_runs(client, storage.catalogue)
                TERMINAL.set(terminal)
                state = getattr(import_module(f".{module}", __package__), name)(str(run_id), **more, return_state=True)
                if state.state_details.flow_run_id:
                    wait_for_task_records(client, state.state_details.flow_run_id, None)
                return state.result(), storage.reports / str(run_id)
        finally:
            tell_prefect(storage)


@contextmanager
def _telling_prefect(storage: Storage, run_id: int) -> Iterator[None]:
    """Update the UI as the block ends, since the catalogue learns how a run ended only after its flow run has."""
    try:
        yield
    finally:
        with suppress(Exception):
            tell_prefect(storage, [run_id], ended=[storage.find_run(run_id).flow_run_id])


def _run_flow(storage: Storage, run: Run) -> None:
    with connected(storage.services) as client:
        from prefect.flow_engine import run_flow
        from prefect.states import Pending

        from .deployments import flow_of, submit

        run.progress(_STARTING, 1, 1, "")
        # As a run of the deployment, so that the UI's Retry works for it too.
        with storage.catalogue.begin() as db:
            flow_run = submit(client, db, run.record, Pending())
            executions.attach_flow_run(db, run.id, run.execution, str(flow_run.id))
        mirror(client, storage, [run.id])
        token = CLAIMED.set(run)
        try:
            with _heeding_cancel(client, storage, run.id, flow_run.id):
                run_flow(flow_of(run.record), flow_run, flow_run.parameters)
        except Exception:
            # Once the catalogue is stored, neither the gate nor a Prefect server that is down is a failure.
            if storage.find_run(run.id).status not in SOLVED:
                raise
        finally:
            CLAIMED.reset(token)
            with suppress(Exception), storage.catalogue.connect() as db:
                wait_for_task_records(client, flow_run.id, _last_task(db, run))


@contextmanager
def _heeding_cancel(client: "SyncPrefectClient", storage: Storage, run_id: int, flow_run_id: UUID) -> Iterator[None]:
    """Turn Cancel in the UI into a Ctrl-C, as no worker watches over a flow run of this process.

    After step 7 it comes too late: the catalogue stands, so the run goes on to finish its report.
    """
    noticed = threading.Event()
    can_interrupt = threading.current_thread() is threading.main_thread()

    def look() -> None:
        if can_interrupt and not noticed.is_set() and state_of(client, str(flow_run_id)) in CANCELLED:
            with storage.catalogue.begin() as db:
                audit.record_cancel(db, run_id, Who(Via.UI))
                is_solved = runs.find_run(db, run_id).status in SOLVED
            noticed.set()
            if not is_solved:
                _thread.interrupt_main()

    try:
        with every(executions.HEARTBEAT_S, look):
            yield
    except KeyboardInterrupt:
        if noticed.is_set():
            from prefect.states import Cancelled

            client.set_flow_run_state(flow_run_id, Cancelled(message=STOPPED), force=True)
        raise


def _last_task(db: Connection, run: Run) -> str:
    """Return the name of the last task that a run's flow has begun."""
    if undone := runs.next_step(db, run.id):
        return undone.heading
    has_report = run.settings.validation.report and run.record.kind == runs.SOLUTION
    return REPORT_TASK if has_report else runs.steps_of(run.record)[-1].heading
