"""The embedded Prefect server with its UI, and the worker. The history lies in the embedded PostgreSQL."""

import errno
import ipaddress
import os
import re
import signal
import socket
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import httpx
import psutil

from agis.errors import InputError, ServiceError

from .home import Home
from .local_server import LOOPBACK, LocalServer, free_port, wait_until_ended
from .postgres import Postgres

WORK_POOL = "agis"
CREDENTIALS_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
_USUAL_PORT = 4200
# An operator's variables reach the server, but for those that would make it another than agis looks for.
_NOT_PASSED_ON = re.compile(
    r"PREFECT_(_|(HOME|PROFILE|PROFILES_PATH|API_URL|API_KEY|LOGGING_HANDLERS_CONSOLE_LEVEL)$)"
    r"|.*(DATABASE_(CONNECTION_URL|DRIVER|HOST|PORT|USER|NAME|PASSWORD)|AUTH_STRING|API_URL|BASE_PATH|SERVE_BASE)$"
)
_DEFAULTS = {
    "PREFECT_SERVER_EVENTS_RETENTION_PERIOD": "P90D",
    # Few ticks are planned ahead, so that few pile up while the service is down.
    "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


class PrefectAddress(NamedTuple):
    api_url: str
    credentials: str | None

    @property
    def ui_url(self) -> str:
        return str(httpx.URL(self.api_url).copy_with(userinfo=b"")).rstrip("/").removesuffix("/api")


class Listening(NamedTuple):
    """Where `agis serve` wants the server. Without a port, the last one is kept if it is free."""

    host: str = LOOPBACK
    port: int | None = None

    def check(self) -> None:
        credentials = os.environ.get(CREDENTIALS_VARIABLE)
        if credentials and not all(credentials.partition(":")):
            raise InputError(f"{CREDENTIALS_VARIABLE} must look like user:password.")
        try:
            is_loopback = ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            raise InputError(f"--host must be an IP address, such as {LOOPBACK}, not {self.host!r}.") from None
        if not (is_loopback or credentials):
            raise InputError(f"Listening on {self.host} needs a password: set {CREDENTIALS_VARIABLE}=user:password.")
        if self.port is not None and not 0 < self.port < 65536:
            raise InputError(f"--port must be from 1 to 65535, not {self.port}.")


def quiet_environment(home: Home) -> dict[str, str]:
    """Return the variables that keep Prefect from reporting home, and out of the user's own ~/.prefect."""
    return {
        "PREFECT_HOME": str(home.folder(PrefectServer.name)),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
        "DO_NOT_TRACK": "1",
    }


def _operators_variables() -> dict[str, str]:
    given = {name: value for name, value in os.environ.items() if name.startswith("PREFECT_")}
    # Prefect has an older name for this one, which our default would otherwise hide.
    if older := given.pop("PREFECT_EVENTS_RETENTION_PERIOD", None):
        given.setdefault("PREFECT_SERVER_EVENTS_RETENTION_PERIOD", older)
    return {name: value for name, value in given.items() if not _NOT_PASSED_ON.match(name)}


class PrefectServer(LocalServer):
    name = "prefect"
    title = "The Prefect server"

    def __init__(self, home: Home, postgres: Postgres, wanted: Listening | None = None) -> None:
        super().__init__(home)
        self._postgres, self._wanted = postgres, wanted
        self._port_claim: socket.socket | None = None

    @property
    def reached_at(self) -> PrefectAddress:
        host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.address["host"], self.address["host"])
        api_url = httpx.URL(scheme="http", host=host, port=self.address["port"], path="/api")
        return PrefectAddress(str(api_url), self.address["credentials"])

    def is_as_wanted(self) -> bool:
        wanted = self._wanted or Listening()
        same_password = self.address["credentials"] == (os.environ.get(CREDENTIALS_VARIABLE) or None)
        return same_password and self.address["host"] == wanted.host and wanted.port in (None, self.address["port"])

    def launch_arguments(self, is_revival: bool) -> dict[str, Any]:
        if not is_revival:
            host, wanted_port = self._wanted or Listening()
            port = free_port(wanted_port or self.address.get("port", _USUAL_PORT), host)
            while not self._claim_port(port):
                port = free_port(0, host)
            if wanted_port not in (None, port):
                raise ServiceError(f"Port {wanted_port} is taken. Choose another with --port.")
            # A passing command keeps the service's variables, as a shorter retention would delete its events.
            variables = _operators_variables() if self._wanted else self.address.get("variables", {})
            self.address = {"host": host, "port": port, "credentials": os.environ.get(CREDENTIALS_VARIABLE) or None}
            self.address["variables"] = variables
        database = self._postgres.url("prefect", "asyncpg").render_as_string(hide_password=False)
        settings = {
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
            "AGIS_HOME": str(self.home.root),
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(self.folder / "ui"),
        }
        if self.address["credentials"]:
            settings[CREDENTIALS_VARIABLE] = self.address["credentials"]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "PG"))}
        server = [sys.executable, "-m", "uvicorn", "--factory", f"{__package__}.prefect_app:create_app"]
        server += ["--log-level=warning", "--timeout-graceful-shutdown=3", "--no-proxy-headers"]
        return {
            "args": [*server, f"--host={self.address['host']}", f"--port={self.address['port']}"],
            "env": inherited | _DEFAULTS | self.address.get("variables", {}) | quiet_environment(self.home) | settings,
            "cwd": self.folder,
        }

    def _claim_port(self, port: int) -> bool:
        """Reserve a port against other homes until the server answers, and say whether it was free.

        The server needs seconds to bind its port. A home that chose it meanwhile would use this home's server.
        """
        self.release_port()
        self._port_claim = socket.socket(socket.AF_UNIX)
        try:
            self._port_claim.bind(f"\0agis-port-{port}")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            return False
        return True

    def release_port(self) -> None:
        if self._port_claim:
            self._port_claim.close()

    def clean_up(self) -> None:
        self.release_port()

    def is_ready(self) -> bool:
        with suppress(httpx.TransportError):
            # Plain HTTP, so there are no certificates to load on every poll.
            if httpx.get(f"{self.reached_at.api_url}/health", trust_env=False, verify=False).is_success:
                self.release_port()
                return True
        return False


class PrefectWorker(LocalServer):
    """Starts a process for each flow run that is due."""

    name = "worker"
    title = "The Prefect worker"

    def __init__(self, home: Home, server: PrefectAddress) -> None:
        super().__init__(home)
        self._server = server

    def launch_arguments(self, is_revival: bool) -> dict[str, Any]:
        settings = {
            "AGIS_HOME": str(self.home.root),
            "PREFECT_API_URL": self._server.api_url,
            "PREFECT_WORKER_QUERY_SECONDS": "3",
            "PREFECT_WORKER_PREFETCH_SECONDS": "1",
            "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO",
        }
        if self._server.credentials:
            settings["PREFECT_API_AUTH_STRING"] = self._server.credentials
        worker = [sys.executable, "-m", "prefect", "worker", "start", "--type=process", "--install-policy=never"]
        return {
            "args": [*worker, f"--pool={WORK_POOL}", f"--name=agis-{os.uname().nodename}"],
            "env": os.environ | quiet_environment(self.home) | settings,
            "cwd": self.folder,
        }

    def is_ready(self) -> bool:
        return "started!" in self.log.read_text(errors="replace")

    def ask_to_end(self, process: psutil.Process) -> None:
        """End the runs first, so that each records that it was interrupted."""
        for run in filter(_is_flow_run, process.children()):
            run.send_signal(signal.SIGINT)
            wait_until_ended(run)
        super().ask_to_end(process)


def _is_flow_run(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return "PREFECT__FLOW_RUN_ID" in process.environ()
    return False
