"""The standing service: keeps PostgreSQL, Prefect and a worker up, and their records in step."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.registry import Collector
from sqlalchemy.exc import DBAPIError

from agis.errors import ServiceError, describe

from ..models.operations.monitoring import catalogue_metrics, gauge
from ..services.health import probe_all
from ..services.home import Home
from ..services.prefect_server import Listening
from ..services.standing import Addresses, as_the_service, note_round
from .alerting import send_alerts
from .prefect_client import connected
from .storage import Storage, open_storage
from .ui.mirror import mirror
from .ui.schedules import log_edits

_ROUND_S = 5
_ROUNDS_BETWEEN_FULL_CHECKS = 120


class MetricsAddress(NamedTuple):
    host: str
    port: int


class Metrics(Collector):
    """The Prometheus metrics, measured afresh at each scrape. If PostgreSQL is down, only the probes are given."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage

    def collect(self) -> Iterator[Metric]:
        probes = probe_all(self._storage.services.home)
        yield gauge("up", "1 if a service passes its probe.", "service", ((each.name, each.ok) for each in probes))
        if all(each.ok for each in probes if each.name == "postgres"):
            with suppress(DBAPIError), self._storage.catalogue.connect() as db:
                yield from catalogue_metrics(db, self._storage.store)

    def registry(self) -> CollectorRegistry:
        registry = CollectorRegistry()
        registry.register(self)
        return registry


def serve(
    listening: Listening,
    on_ready: Callable[[str], None],
    on_trouble: Callable[[str], None],
    metrics: MetricsAddress | None = None,
) -> None:
    """Run until interrupted. `on_ready` gets the UI's address."""
    listening.check()
    home = Home.from_environment()
    with as_the_service(home) as announce, open_storage(listening) as storage, connected(storage.services) as client:
        from .deployments import deploy_all, mend_work_pool

        if metrics:
            _offer_metrics(storage, metrics)
        deploy_all(client)
        mirror(client, storage, every_run=True)
        storage.services.start_worker()
        prefect, database = storage.services.prefect, storage.catalogue.url.render_as_string(hide_password=False)
        announce(prefect.ui_url, Addresses(database, *prefect, os.environ.get("AGIS_DASK_SCHEDULER")))
        on_ready(prefect.ui_url)
        for number in count(1):
            note_round(home)
            time.sleep(_ROUND_S)
            # Each is tried on its own, so that one that keeps failing cannot hold up the alerts.
            chores: tuple[Callable[[], None], ...] = (
                storage.services.revive,
                partial(mend_work_pool, client),
                partial(log_edits, client, storage.catalogue),
                partial(mirror, client, storage, every_run=number % _ROUNDS_BETWEEN_FULL_CHECKS == 0),
                partial(send_alerts, client, storage.catalogue),
            )
            for chore in chores:
                try:
                    chore()
                except Exception as error:
                    on_trouble(describe(error))


def _offer_metrics(storage: Storage, address: MetricsAddress) -> None:
    try:
        start_http_server(address.port, address.host, Metrics(storage).registry())
    except (OSError, OverflowError) as error:
        raise ServiceError(f"Cannot offer metrics on {address.host}, port {address.port}: {error}.") from None
