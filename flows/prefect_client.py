"""Pointing Prefect's client at our server for a while, and seeing its records home before leaving."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from uuid import UUID

import httpx

from agis.errors import ServiceError

from ..services.connections import PrefectAddress
from ..services.home import Home
from ..services.local_server import LOOPBACK
from ..services.prefect_server import quiet_environment

_RECORDS_TIMEOUT_S = 20


def import_prefect(home: Home) -> None:
    """Import Prefect, which reads its environment and sets up logging as it loads.

    A program that has already imported it keeps its own set-up.
    """
    if "prefect" in sys.modules:
        return
    os.environ.update(quiet_environment(home))
    # The log goes to the server; the terminal gets progress bars and a summary instead.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    for name in ("no_proxy", "NO_PROXY"):
        os.environ[name] = ",".join(filter(None, (os.environ.get(name), LOOPBACK)))
    import_module("prefect.main")


@contextmanager
def connected(address: PrefectAddress) -> Iterator[None]:
    from prefect import get_client
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings

    with temporary_settings({PREFECT_API_URL: address.api_url, PREFECT_API_AUTH_STRING: address.credentials}):
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                server = httpx.URL(address.api_url).copy_with(userinfo=b"")
                raise ServiceError(f"Cannot reach the Prefect server at {server}: {type(problem).__name__}.")
        try:
            yield
        finally:
            APILogWorker.drain_all(timeout=_RECORDS_TIMEOUT_S)
            EventsWorker.drain_all(timeout=_RECORDS_TIMEOUT_S)


def wait_for_task_records(flow_run_id: UUID, last_step: str) -> None:
    """Wait until the server has recorded the end of every task: it loses what is pending when it stops."""
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId

    deadline = time.monotonic() + _RECORDS_TIMEOUT_S
    of_this_run = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run_id]))
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            records = client.read_task_runs(flow_run_filter=of_this_run)
            if any(each.name == last_step for each in records) and all(each.end_time for each in records):
                return
            time.sleep(0.2)
