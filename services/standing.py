"""The mark by which other commands find `agis serve`."""

import fcntl
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil

from agis.errors import ServiceError

from .home import Home, write_privately
from .hosts import Host, is_locked, try_lock


class Addresses(NamedTuple):
    """What the service works with, so that a probe need not have its environment. They hold passwords."""

    database_url: str
    prefect_api_url: str
    prefect_credentials: str | None
    dask_scheduler: str | None


class Standing(NamedTuple):
    process: psutil.Process
    ui_url: str | None  # None while it is starting
    addresses: Addresses | None
    last_round_s: float


@contextmanager
def as_the_service(home: Home) -> Iterator[Callable[[str | None, Addresses | None], None]]:
    """Be the one service of this home. Yields the function that announces the UI's address."""
    folder = home.folder("serve")

    def announce(ui_url: str | None, addresses: Addresses | None) -> None:
        record = {"pid": os.getpid(), "host": Host.here(), "ui_url": ui_url, "addresses": addresses}
        write_privately(folder / "serve.json", json.dumps(record))

    with (folder / "one.lock").open("a") as only_one, (folder / "alive.lock").open("a") as alive:
        if not try_lock(only_one, fcntl.LOCK_EX):
            raise ServiceError("`agis serve` is already running; `agis status` gives its address.")
        announce(None, None)
        # Held only once the record is ours, and apart from the first, so that a look never blocks a start.
        fcntl.flock(alive, fcntl.LOCK_EX)
        yield announce


def note_round(home: Home) -> None:
    """Show that the service's loop is still turning."""
    with suppress(OSError):
        os.utime(home.root / "serve" / "serve.json")


def standing_service(home: Home) -> Standing | None:
    """Return the service of this home, if it runs. Raises `ServiceError` if it runs on another host."""
    folder = home.root / "serve"
    if not is_standing(home):
        return None
    record = json.loads((folder / "serve.json").read_text())
    # Its process number would be a stranger's here.
    if not (host := Host(*record.get("host", Host.here()))).is_here:
        raise ServiceError(f"`agis serve` is running on the host {host.name}. Give this command there.")
    addresses = Addresses(*record["addresses"]) if record.get("addresses") else None
    with suppress(psutil.NoSuchProcess):
        last_round_s = (folder / "serve.json").stat().st_mtime
        return Standing(psutil.Process(record["pid"]), record["ui_url"], addresses, last_round_s)
    return None


def is_standing(home: Home) -> bool:
    """Say whether the service of this home runs on any host."""
    return is_locked(home.root / "serve" / "alive.lock")
