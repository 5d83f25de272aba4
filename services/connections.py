"""Which services a command talks to: those that the environment names, or else the embedded ones."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from agis.errors import InputError

from .home import Home
from .postgres import Postgres
from .prefect_server import PrefectServer


class PrefectAddress(NamedTuple):
    api_url: str
    credentials: str | None


@contextmanager
def catalogue_url(home: Home) -> Iterator[URL]:
    if given := os.environ.get("AGIS_DATABASE_URL"):
        yield _checked_url(given)
        return
    postgres = Postgres(home)
    with postgres.in_use():
        yield postgres.url("agis")


def _checked_url(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    # The message leaves the address out, as it may hold a password.
    if url is None or url.drivername.partition("+")[0] not in ("postgresql", "postgres"):
        raise InputError("AGIS_DATABASE_URL must look like postgresql://user:password@host:5432/database.")
    return url.set(drivername="postgresql+psycopg")


@contextmanager
def prefect_address(home: Home) -> Iterator[PrefectAddress]:
    if given := os.environ.get("PREFECT_API_URL"):
        yield PrefectAddress(given, os.environ.get("PREFECT_API_AUTH_STRING"))
        return
    postgres = Postgres(home)
    server = PrefectServer(home, postgres)
    with postgres.in_use(), server.in_use():
        yield PrefectAddress(server.api_url, server.credentials)


def stop_services(home: Home, force: bool) -> list[str]:
    """Stop the embedded services, and return the titles of those that were running."""
    if not home.root.exists():
        return []
    postgres = Postgres(home)
    return [server.title for server in (PrefectServer(home, postgres), postgres) if server.stop(force)]
