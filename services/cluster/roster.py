"""Which workers of a Dask cluster can work. Dask pauses one that is short of memory, and waits for it for ever."""

import time
from collections.abc import Collection
from typing import Any, NamedTuple

from distributed import Client

from .code import Inspector

_NOT_BEGUN = ("waiting", "ready", "fetch")


class Worker(NamedTuple):
    threads: int
    memory_limit_bytes: float
    is_running: bool
    is_retiring: bool
    is_busy: bool
    has_backlog: bool

    @classmethod
    def of(cls, identity: dict[str, Any]) -> "Worker":
        tasks = identity["metrics"].get("task_counts", {})
        return cls(
            threads=identity["nthreads"],
            memory_limit_bytes=identity["memory_limit"] or float("inf"),
            is_running=identity["status"] == "running",
            is_retiring=identity["status"] in ("closing_gracefully", "closing"),
            is_busy=bool(tasks.get("executing")),
            has_backlog=any(map(tasks.get, _NOT_BEGUN)),
        )


class Roster:
    """Raises `ConnectionError`, on which a step is retried, once the cluster has stood still for `patience_s`."""

    def __init__(self, client: Client, patience_s: float, wait_s: float, inspector: Inspector) -> None:
        self._wait_s = wait_s
        self._client, self._patience_s, self._inspector = client, patience_s, inspector
        self._stalled_since: dict[str, float] = {}

    def running(self) -> dict[str, Worker]:
        """Return the workers that take new work, by address, and wait for one if need be."""
        return {address: each for address, each in sorted(self._once_one_runs().items()) if each.is_running}

    def _once_one_runs(self) -> dict[str, Worker]:
        idle_since = time.monotonic()
        while True:
            workers = self._present()
            if running := {address: each for address, each in sorted(workers.items()) if each.is_running}:
                self._inspector.inspect(self._client, running)
                return workers
            if any(each.is_busy for each in workers.values()):
                idle_since = time.monotonic()
            are_paused = any(not each.is_retiring for each in workers.values())
            if time.monotonic() - idle_since > (self._patience_s if are_paused else self._wait_s):
                lack = "only workers that are paused for lack of memory" if are_paused else "no workers"
                raise ConnectionError(f"The Dask scheduler has {lack}.")
            time.sleep(0.5)

    def lost(self, needed: Collection[str]) -> set[str]:
        """Return those of the needed workers that have left or are leaving, having checked that the work can go on."""
        workers, now = self._once_one_runs(), time.monotonic()
        self._stalled_since = {
            address: self._stalled_since.get(address, now)
            for address, each in workers.items()
            if not (each.is_running or each.is_busy) and (address in needed or each.has_backlog)
        }
        for address, since in self._stalled_since.items():
            if now - since > self._patience_s:
                why = (
                    "is retiring, and holds work back"
                    if workers[address].is_retiring
                    else "stays paused for lack of memory"
                )
                raise ConnectionError(f"The Dask worker at {address} {why}.")
        # One that retires waits for its kept results to move, which they cannot. It leaves once they are remade.
        return set(needed) - {address for address, each in workers.items() if not each.is_retiring}

    def _present(self) -> dict[str, Worker]:
        client = self._client
        if client.status != "running":
            raise ConnectionError("The connection to the Dask scheduler is lost.")
        try:
            cluster = client.sync(client.scheduler.identity, callback_timeout=self._patience_s)
        except TimeoutError:
            raise ConnectionError(f"The Dask scheduler has not answered for {self._patience_s:g} s.") from None
        return {address: Worker.of(identity) for address, identity in cluster["workers"].items()}
