"""Probing the standing service and all that it needs. A probe starts nothing, and waits a few seconds at most."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import NamedTuple

import httpx
import psutil
import psycopg
from sqlalchemy import make_url

from .home import Home
from .postgres import Postgres, without_pg_variables
from .prefect_server import WORK_POOL, PrefectAddress, PrefectWorker
from .standing import Standing, standing_service

TIMEOUT_S = 5
# A round may have to wait for a service to start again.
_LONGEST_ROUND_S = 300


class Probe(NamedTuple):
    name: str
    ok: bool
    detail: str


class _UnwellError(Exception):
    pass


def probe_all(home: Home) -> list[Probe]:
    """Return a probe of the service's own process, and if that is up, of each of the others."""
    standing = standing_service(home)
    if standing is None or standing.ui_url is None:
        return [Probe("service", False, "still starting" if standing else "not running; `agis serve` starts it")]
    if (at := standing.addresses) is None:
        return [Probe("service", False, "of an earlier release; restart it")]
    prefect = PrefectAddress(at.prefect_api_url, at.prefect_credentials)
    probes: dict[str, Callable[[], str]] = {
        "service": lambda: _service(standing),
        "postgres": lambda: _postgres(home, at.database_url),
        "prefect": lambda: _prefect(prefect),
        "worker": lambda: _worker(home, prefect),
    }
    if scheduler := at.dask_scheduler:
        probes["dask"] = lambda: _dask(scheduler)
    with ThreadPoolExecutor(len(probes)) as pool:
        return list(pool.map(_outcome, probes, probes.values()))


def _outcome(name: str, probe: Callable[[], str]) -> Probe:
    try:
        return Probe(name, True, probe())
    except _UnwellError as error:
        return Probe(name, False, str(error))
    except Exception as error:
        # Only the kind of error, as its text may repeat an address with a password.
        return Probe(name, False, f"not answering ({type(error).__name__})")


def _require_awake(process: psutil.Process | None) -> psutil.Process:
    if process is None:
        raise _UnwellError("not running")
    if process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP):
        raise _UnwellError(f"suspended, as process {process.pid}")
    return process


def _service(standing: Standing) -> str:
    process = _require_awake(standing.process)
    if (silent_s := time.time() - standing.last_round_s) > _LONGEST_ROUND_S:
        raise _UnwellError(f"stuck for {silent_s:.0f} s, as process {process.pid}")
    return f"running as process {process.pid}"


def _postgres(home: Home, url: str) -> str:
    address = make_url(url).set(drivername="postgresql")
    is_embedded = (home.root / Postgres.name).is_dir() and address.password == home.secret(Postgres.name)
    with (
        without_pg_variables() if is_embedded else nullcontext(),
        psycopg.connect(address.render_as_string(hide_password=False), connect_timeout=TIMEOUT_S) as connection,
    ):
        connection.execute(f"SET statement_timeout = '{TIMEOUT_S} s'".encode())
        connection.execute("SELECT count(*) FROM store_folder")
    return "answering"


def ask_prefect(at: PrefectAddress, method: str, route: str, timeout_s: float = TIMEOUT_S) -> httpx.Response:
    user, _, password = (at.credentials or "").partition(":")
    login = (user, password) if at.credentials else None
    is_local = httpx.URL(at.api_url).host in ("127.0.0.1", "::1", "localhost")
    url = at.api_url.rstrip("/") + route
    return httpx.request(method, url, auth=login, timeout=timeout_s, trust_env=not is_local).raise_for_status()


def _prefect(server: PrefectAddress) -> str:
    # Unlike /health, this asks Prefect's database too.
    ask_prefect(server, "GET", "/ready")
    return "answering"


def _worker(home: Home, server: PrefectAddress) -> str:
    process = _require_awake(PrefectWorker(home, server).running())
    try:
        workers = ask_prefect(server, "POST", f"/work_pools/{WORK_POOL}/workers/filter").json()
    except httpx.HTTPError:
        raise _UnwellError(f"running as process {process.pid}, but Prefect does not vouch for it") from None
    if not any(each["status"] == "ONLINE" and each["name"] == f"agis-{os.uname().nodename}" for each in workers):
        raise _UnwellError(f"running as process {process.pid}, but Prefect has not heard from it lately")
    return f"running as process {process.pid}, and polling"


def _dask(scheduler: str) -> str:
    import asyncio

    from distributed.core import rpc

    async def count_workers() -> int:
        async with rpc(scheduler, timeout=TIMEOUT_S) as remote:
            return len(await remote.ncores())

    if not (n_workers := asyncio.run(asyncio.wait_for(count_workers(), TIMEOUT_S))):
        raise _UnwellError("answering, but without a worker")
    return f"answering, with {n_workers} workers"
