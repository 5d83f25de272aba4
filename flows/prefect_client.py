"""Pointing Prefect's client at our server for a while, and keeping its records true to the catalogue."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import UUID

from sqlalchemy import Engine, Row

from agis.errors import ServiceError

from ..models.records import executions, runs
from ..models.schema.steps import ACTIVE, Status
from ..services.connections import Services
from ..services.home import Home
from ..services.local_server import LOOPBACK
from ..services.prefect_server import quiet_environment

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient as Client
    from prefect.client.schemas.objects import FlowRun

Record = TypeVar("Record")
_RECORDS_TIMEOUT_S = 15
CANCELLED = ("CANCELLING", "CANCELLED")
_UNFINISHED = ["PENDING", "RUNNING", "SCHEDULED", "CANCELLING"]


def import_prefect(home: Home) -> None:
    _prepare_for_import(home)
    import_module("prefect.main")


def _prepare_for_import(home: Home) -> None:
    """Prefect reads its environment and sets up logging as it loads. A program that has loaded it keeps its own."""
    if "prefect" in sys.modules:
        return
    os.environ.update(quiet_environment(home))
    # The log goes to the server; the terminal gets progress bars and a summary instead.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ["no_proxy"] = ",".join(
        filter(None, (os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), LOOPBACK))
    )


@contextmanager
def connected(services: Services) -> Iterator["Client"]:
    _prepare_for_import(services.home)
    address = services.start_prefect(meanwhile=partial(import_prefect, services.home))
    import_prefect(services.home)
    from prefect import get_client
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings

    pointed = temporary_settings({PREFECT_API_URL: address.api_url, PREFECT_API_AUTH_STRING: address.credentials})
    with pointed, get_client(sync_client=True) as client:
        try:
            client.hello()
        except Exception as error:
            problem = getattr(getattr(error, "response", None), "reason_phrase", type(error).__name__)
            raise ServiceError(f"Cannot use the Prefect server at {address.ui_url}: {problem}.") from None
        try:
            yield client
        finally:
            APILogWorker.drain_all(timeout=_RECORDS_TIMEOUT_S)
            EventsWorker.drain_all(timeout=_RECORDS_TIMEOUT_S)


def every_page(read: Callable[..., list[Record]], **filters: Any) -> list[Record]:
    """Return all that a `read_…` method of the client finds: the server answers with 200 rows at most."""
    records: list[Record] = []
    while page := read(offset=len(records), **filters):
        records += page
    return records


def _tasks_of(client: "Client", flow_run_id: UUID, **task_filter: object) -> list:
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    return every_page(
        client.read_task_runs,
        flow_run_filter=FlowRunFilter.model_validate({"id": {"any_": [flow_run_id]}}),
        task_run_filter=TaskRunFilter.model_validate(task_filter),
    )


def _unfinished_tasks(client: "Client", flow_run_id: UUID) -> list:
    return _tasks_of(client, flow_run_id, state={"type": {"any_": _UNFINISHED}})


def wait_for_task_records(client: "Client", flow_run_id: UUID, last_step: str) -> None:
    """Wait until the server has recorded the end of every task: it loses what is pending when it stops."""
    deadline = time.monotonic() + _RECORDS_TIMEOUT_S
    while time.monotonic() < deadline:
        if _tasks_of(client, flow_run_id, name={"any_": [last_step]}) and not _unfinished_tasks(client, flow_run_id):
            return
        time.sleep(0.2)


def settle_flow_runs(client: "Client", catalogue: Engine) -> None:
    """End what either side still shows as alive, though the other knows better."""
    from prefect.client.schemas.filters import FlowFilter, FlowRunFilter, TaskRunFilter

    ours = FlowFilter.model_validate({"name": {"any_": ["agis", "agis-split-field", "agis-covariance", "agis-fit"]}})
    unfinished = {"state": {"type": {"any_": _UNFINISHED}}}
    read = partial(every_page, client.read_flow_runs, flow_filter=ours)
    suspects = read(flow_run_filter=FlowRunFilter.model_validate(unfinished))
    suspects += read(task_run_filter=TaskRunFilter.model_validate(unfinished))
    with catalogue.begin() as db:
        executions.mark_crashed(db)
        for queued in executions.queued_runs(db):
            if (state := state_of(client, queued.flow_run_id)) not in _UNFINISHED:
                status = Status.FAILED if state == "FAILED" else Status.CRASHED
                runs.end_run(db, queued.id, status, "Its flow run ended before it began; see the Prefect UI.")
    with catalogue.connect() as db:
        for flow_run in {each.id: each for each in suspects}.values():
            record = executions.run_of_flow_run(db, str(flow_run.id))
            # A tagged one that we do not know is another catalogue's, on the same Prefect server.
            is_foreign = record is None and any(tag.startswith(run_tag("")) for tag in flow_run.tags)
            if flow_run.state and not is_foreign:
                # One that is pending again after a Retry is about to start once more.
                starts = flow_run.run_count + (flow_run.state_type == "PENDING" and flow_run.run_count > 0)
                if executions.is_abandoned(db, record, str(flow_run.id), starts, flow_run.state.timestamp):
                    _end_flow_run(client, flow_run, record)


def run_tag(run_id: int | str) -> str:
    return f"run-{run_id}"


def state_of(client: "Client", flow_run_id: str | None) -> str | None:
    """Return the type of a flow run's state, or None if there is no such flow run."""
    from prefect.exceptions import ObjectNotFound

    with suppress(ObjectNotFound):
        return flow_run_id and client.read_flow_run(UUID(flow_run_id)).state_type
    return None


def _end_flow_run(client: "Client", flow_run: "FlowRun", record: Row | None) -> None:
    from prefect.states import Cancelled, Completed, Crashed, Failed, State

    if flow_run.state_type == "CANCELLING":
        client.set_flow_run_state(flow_run.id, Cancelled(), force=True)
    elif flow_run.state_type in ("PENDING", "RUNNING"):
        ends = {Status.COMPLETED: Completed, Status.WITHHELD: Failed, Status.FAILED: Failed}
        is_its_end = record is not None and record.flow_run_id == str(flow_run.id) and record.status not in ACTIVE
        state: State = ends.get(record.status, Crashed)(message=record.reason) if record and is_its_end else Crashed()
        client.set_flow_run_state(flow_run.id, state, force=True)
    for task_run in _unfinished_tasks(client, flow_run.id):
        client.set_task_run_state(task_run.id, Crashed(message="Its end was not recorded."), force=True)
