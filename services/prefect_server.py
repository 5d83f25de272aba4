"""The embedded Prefect server. Its history lies in the embedded PostgreSQL, and its API wants a password."""

import os
import signal
import sys
from typing import Any

import httpx

from .home import Home
from .local_server import LOOPBACK, LocalServer
from .postgres import Postgres


def quiet_environment(home: Home) -> dict[str, str]:
    """Return the variables that keep Prefect from reporting home, and out of the user's own ~/.prefect."""
    return {
        "PREFECT_HOME": str(home.folder(PrefectServer.name)),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
        "DO_NOT_TRACK": "1",
    }


class PrefectServer(LocalServer):
    name = "prefect"
    title = "The Prefect server"
    stop_signal = signal.SIGTERM

    def __init__(self, home: Home, postgres: Postgres) -> None:
        super().__init__(home)
        self._postgres = postgres

    @property
    def api_url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}/api"

    @property
    def credentials(self) -> str:
        return f"agis:{self.home.secret(self.name)}"

    def launch_arguments(self) -> dict[str, Any]:
        database = self._postgres.url("prefect", "asyncpg").render_as_string(hide_password=False)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
        settings = {
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
            "PREFECT_SERVER_API_AUTH_STRING": self.credentials,
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
            "PREFECT_SERVER_UI_ENABLED": "false",
        }
        server = [sys.executable, "-m", "uvicorn", "--factory", "prefect.server.api.server:create_app"]
        return {
            "args": [
                *server,
                f"--host={LOOPBACK}",
                f"--port={self.port}",
                "--log-level=warning",
                "--timeout-graceful-shutdown=3",
            ],
            "env": inherited | quiet_environment(self.home) | settings,
            "cwd": self.folder,
        }

    def is_ready(self) -> bool:
        user, password = self.credentials.split(":")
        try:
            return httpx.get(f"{self.api_url}/health", auth=(user, password), trust_env=False, verify=False).is_success
        except httpx.TransportError:
            return False
