"""Which services a command talks to: those that the environment names, or else the embedded ones."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import TypeVar

import httpx
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from agis.errors import InputError, ServiceError

from .health import ask_prefect
from .home import Home
from .local_server import LocalServer
from .postgres import Postgres, without_pg_variables
from .prefect_server import Listening, PrefectAddress, PrefectServer, PrefectWorker

Server = TypeVar("Server", bound=LocalServer)
_PATIENCE_S = 20


class Services(ExitStack):
    """Starts each embedded service when it is first asked for, and lets go of them all on leaving."""

    def __init__(self, home: Home, listening: Listening | None = None) -> None:
        super().__init__()
        self.home, self._listening = home, listening
        self._held: list[LocalServer] = []
        self._prefect: PrefectAddress | None = None

    def _hold(self, server: Server, meanwhile: Callable[[], object] = lambda: None) -> Server:
        self.enter_context(server.in_use(meanwhile))
        self._held.append(server)
        return server

    def revive(self) -> None:
        for server in list(self._held):
            server.revive()

    @cached_property
    def _postgres(self) -> Postgres:
        return self._hold(Postgres(self.home))

    @cached_property
    def catalogue_url(self) -> URL:
        if given := os.environ.get("AGIS_DATABASE_URL"):
            return _checked_url(given)
        self.enter_context(without_pg_variables())
        return self._postgres.url("agis")

    @property
    def prefect(self) -> PrefectAddress:
        return self.start_prefect()

    def start_prefect(self, meanwhile: Callable[[], object] = lambda: None) -> PrefectAddress:
        """Return the Prefect server's address. If the server must be started, `meanwhile` is called during the wait."""
        self._prefect = self._prefect or self._find_prefect(meanwhile)
        return self._prefect

    def _find_prefect(self, meanwhile: Callable[[], object]) -> PrefectAddress:
        if given := os.environ.get("PREFECT_API_URL"):
            return PrefectAddress(given, os.environ.get("PREFECT_API_AUTH_STRING"))
        server = PrefectServer(self.home, self._postgres, self._listening)
        if self._listening:
            # One that a killed command left behind may listen elsewhere.
            server.stop_if_unused()
        self._hold(server, meanwhile)
        if self._listening and not server.is_as_wanted():
            raise ServiceError(
                f"Another agis command is using the Prefect server at {server.reached_at.ui_url}, with another "
                "host, port or password. Try again when it has finished."
            )
        return server.reached_at

    def prefect_answers(self) -> bool:
        """Say whether there is a Prefect server to talk to, without starting one."""
        if not (self._prefect or os.environ.get("PREFECT_API_URL")):
            server = PrefectServer(self.home, Postgres(self.home))
            if not (server.running() and server.is_ready_as_recorded()):
                return False
        with suppress(httpx.HTTPError):
            return ask_prefect(self.prefect, "GET", "/health", _PATIENCE_S).is_success
        return False

    def start_worker(self) -> None:
        worker = PrefectWorker(self.home, self.prefect)
        worker.stop_if_unused()
        self._hold(worker)


def _checked_url(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    # The message leaves the address out, as it may hold a password.
    if url is None or url.drivername.partition("+")[0] not in ("postgresql", "postgres") or "@" in (url.host or ""):
        raise InputError(
            "AGIS_DATABASE_URL must look like postgresql://user:password@host:5432/database, with any @ in the "
            "password written as %40."
        )
    return url.set(drivername="postgresql+psycopg")


def local_servers(home: Home) -> list[LocalServer]:
    """Return the embedded services, each before the ones that it needs."""
    postgres = Postgres(home)
    return [PrefectWorker(home, PrefectAddress("", None)), PrefectServer(home, postgres), postgres]


def has_catalogue(home: Home) -> bool:
    """Say whether there is a catalogue to open, as opposed to one that would be made."""
    return bool(os.environ.get("AGIS_DATABASE_URL")) or (home.root / Postgres.name / "data").is_dir()
