"""Starting or resuming a run in this process."""

import _thread
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

from sqlalchemy import Connection, Row

from agis.errors import AgisError, describe
from agis.progress import Progress

from ..models.operations import history
from ..models.records import alerts, executions, runs
from ..models.schema.steps import REPORT_TASK, SOLVED
from ..tasks.support.context import Run, every
from .alerting import send_alerts_before_leaving
from .execution import CLAIMED, executing
from .prefect_client import CANCELLED, connected, settle_flow_runs, state_of, wait_for_task_records
from .storage import Storage, open_storage

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

_STARTING = "Starting PostgreSQL and Prefect"


def run_here(which_run: Callable[[Connection], int], threads: int, progress: Progress) -> dict[str, Any]:
    """Claim the run that `which_run` finds or makes, take it to its end, and return its description.

    A run that the gate withholds is returned like any other. Any other failure is an `AgisError`,
    or a `KeyboardInterrupt`, with a note on how to go on.
    """
    progress(_STARTING, 0, None, "")
    with open_storage() as storage:
        with storage.catalogue.begin() as db:
            run_id = which_run(db)
            number = executions.claim(db, run_id)
        hint = f"To continue from what is done: agis resume {run_id}"
        try:
            with _alerting(storage), executing(storage, run_id, number, threads, progress) as run:
                _run_flow(storage, run, number)
        except AgisError:
            raise
        except Exception as error:
            raise AgisError(f"Run {run_id} failed: {describe(error)}\n{hint}") from error
        except BaseException as error:
            raise KeyboardInterrupt(hint) from error
        with storage.catalogue.connect() as db:
            return history.describe_run(db, runs.find_run(db, run_id), storage.reports)


@contextmanager
def _alerting(storage: Storage) -> Iterator[None]:
    """Send the alerts that wait after the block. Any that cannot be sent are left to the service or the next run."""
    try:
        yield
    finally:
        with suppress(Exception), storage.catalogue.connect() as db:
            if alerts.any_unsent(db):
                with connected(storage.services) as client:
                    send_alerts_before_leaving(client, storage.catalogue)


def _run_flow(storage: Storage, run: Run, number: int) -> None:
    with connected(storage.services) as client:
        from prefect.flow_engine import run_flow
        from prefect.states import Pending

        from .deployments import flow_of, submit

        run.progress(_STARTING, 1, 1, "")
        settle_flow_runs(client, storage.catalogue)
        # As a run of the deployment, so that the UI's Retry works for it too.
        flow_run = submit(client, run.record, Pending())
        with storage.catalogue.begin() as db:
            executions.attach_flow_run(db, run.id, number, str(flow_run.id))
        token = CLAIMED.set(run)
        try:
            with _heeding_cancel(client, flow_run.id):
                run_flow(flow_of(run.record), flow_run, flow_run.parameters)
        except Exception:
            # Once the catalogue is stored, neither the gate nor a Prefect server that is down is a failure.
            if _record(storage, run.id).status not in SOLVED:
                raise
        finally:
            CLAIMED.reset(token)
            with suppress(Exception), storage.catalogue.connect() as db:
                last = (
                    REPORT_TASK
                    if run.settings.validation.report and run.record.kind == runs.SOLUTION
                    else runs.steps_of(run.record)[-1].heading
                )
                wait_for_task_records(
                    client, flow_run.id, undone.heading if (undone := runs.next_step(db, run.id)) else last
                )


@contextmanager
def _heeding_cancel(client: "SyncPrefectClient", flow_run_id: UUID) -> Iterator[None]:
    """Turn Cancel in the UI into a Ctrl-C, as no worker watches over a flow run of this process."""
    from prefect.states import Cancelled

    cancelled = threading.Event()
    can_interrupt = threading.current_thread() is threading.main_thread()

    def look() -> None:
        if can_interrupt and not cancelled.is_set() and state_of(client, str(flow_run_id)) in CANCELLED:
            cancelled.set()
            _thread.interrupt_main()

    try:
        with every(executions.HEARTBEAT_S, look):
            yield
    finally:
        if cancelled.is_set():
            client.set_flow_run_state(flow_run_id, Cancelled(), force=True)


def _record(storage: Storage, run_id: int) -> Row:
    with storage.catalogue.connect() as db:
        return runs.find_run(db, run_id)
