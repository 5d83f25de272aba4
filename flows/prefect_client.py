"""Pointing Prefect's client at our server for a while, and what every user of it needs."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import UUID

from agis.errors import ServiceError

from ..services.connections import Services
from ..services.home import Home
from ..services.local_server import LOOPBACK
from ..services.prefect_server import quiet_environment

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient as Client
    from prefect.client.schemas.objects import FlowRun

Record = TypeVar("Record")
_RECORDS_TIMEOUT_S = 15
_PAGE = 200
CANCELLED = ("CANCELLING", "CANCELLED")
UNFINISHED = ["PENDING", "RUNNING", "SCHEDULED", "CANCELLING"]


def import_prefect(home: Home) -> None:
    _prepare_for_import(home)
    import_module("prefect.main")


def _prepare_for_import(home: Home) -> None:
    """Set the environment that Prefect reads as it is imported. A program that has imported it keeps its own."""
    if "prefect" in sys.modules:
        return
    os.environ.update(quiet_environment(home))
    # The log goes to the server; the terminal gets progress bars and a summary instead.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    unproxied = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    os.environ["no_proxy"] = f"{unproxied},{LOOPBACK}" if unproxied else LOOPBACK


@contextmanager
def connected(services: Services) -> Iterator["Client"]:
    """Start or find the Prefect server, and yield a client. Within the block, flows report to that server."""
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


def unfinished_tasks(client: "Client", flow_run_id: UUID) -> list:
    return _tasks_of(client, flow_run_id, state={"type": {"any_": UNFINISHED}})


def wait_for_task_records(client: "Client", flow_run_id: UUID, last_step: str | None) -> None:
    """Wait until the server has recorded the end of every task: it loses what is pending when it stops."""
    deadline = time.monotonic() + _RECORDS_TIMEOUT_S
    if last_step is None:
        # With no name to look for, the wait must outlast the second for which the server gathers records.
        time.sleep(2)
    while time.monotonic() < deadline:
        is_seen = last_step is None or _tasks_of(client, flow_run_id, name={"any_": [last_step]})
        if is_seen and not unfinished_tasks(client, flow_run_id):
            return
        time.sleep(0.2)


def flow_runs_with_ids(client: "Client", ids: Sequence[str]) -> dict[str, "FlowRun"]:
    from prefect.client.schemas.filters import FlowRunFilter

    found: dict[str, FlowRun] = {}
    for first in range(0, len(ids), _PAGE):
        wanted = FlowRunFilter.model_validate({"id": {"any_": ids[first : first + _PAGE]}})
        found |= {str(each.id): each for each in client.read_flow_runs(flow_run_filter=wanted)}
    return found


def run_tag(run_id: int | str) -> str:
    return f"run-{run_id}"


def state_of(client: "Client", flow_run_id: str | None) -> str | None:
    """Return the type of a flow run's state, or None if there is no such flow run."""
    from prefect.exceptions import ObjectNotFound

    with suppress(ObjectNotFound):
        return flow_run_id and client.read_flow_run(UUID(flow_run_id)).state_type
    return None
