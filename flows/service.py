"""The standing service: keeps PostgreSQL, Prefect and a worker up, and their records in step."""

import time
from collections.abc import Callable
from typing import NoReturn

from agis.errors import describe

from ..services.home import Home
from ..services.prefect_server import Listening
from ..services.standing import as_the_service
from .alerting import send_alerts
from .prefect_client import connected, settle_flow_runs
from .storage import open_storage

_ROUND_S = 5


def serve(listening: Listening, on_ready: Callable[[str], None], on_trouble: Callable[[str], None]) -> NoReturn:
    """Run until interrupted. `on_ready` gets the UI's address."""
    listening.check()
    with (
        as_the_service(Home.from_environment()) as announce,
        open_storage(listening) as storage,
        connected(storage.services) as client,
    ):
        from .deployments import deploy_all

        deploy_all(client)
        settle_flow_runs(client, storage.catalogue)
        storage.services.start_worker()
        announce(storage.services.prefect.ui_url)
        on_ready(storage.services.prefect.ui_url)
        while True:
            time.sleep(_ROUND_S)
            try:
                storage.services.revive()
                settle_flow_runs(client, storage.catalogue)
                send_alerts(client, storage.catalogue)
            except Exception as error:
                on_trouble(describe(error))
