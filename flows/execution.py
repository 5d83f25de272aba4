"""Holding a run while its flow is at work: the claim, the heartbeat, the workers, and how it ended."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError
from threadpoolctl import threadpool_limits

from agis.delivery.folder import Delivery
from agis.errors import InputError, SolutionError, describe
from agis.parallel.allocator import keep_freed_memory
from agis.parallel.workers import Threads, Workers, worker_count
from agis.progress import Progress, silent
from agis.settings.file import Settings, load_settings

from ..models.records import alerts, executions, runs
from ..models.schema.steps import SOLVED, Status
from ..tasks.support.context import Resources, Run, every
from .prefect_client import run_tag
from .storage import Storage, open_storage

# Set by a command that has claimed a run before it starts the flow. A worker's process has none.
CLAIMED: ContextVar[Run | None] = ContextVar("claimed", default=None)
# Set by a command for a flow on a finished run: its number of threads, and its progress bars.
TERMINAL: ContextVar[tuple[int | None, Progress]] = ContextVar("terminal", default=(None, silent))


class NewRun(NamedTuple):
    delivery: Delivery
    name: str | None
    settings: Settings
    previous: str | int | None

    def create(self, db: Connection) -> int:
        previous_id = (
            None
            if self.previous is None
            else runs.find_run(db, self.previous, solved=True, lock=True, kind=runs.SOLUTION).id
        )
        return runs.create_run(
            db, self.name, self.delivery.folder, self.delivery.manifest, self.settings, previous_id=previous_id
        )


@contextmanager
def _workers(threads: int) -> Iterator[Workers]:
    if scheduler := os.environ.get("AGIS_DASK_SCHEDULER"):
        from ..services.dask_workers import DaskWorkers

        with DaskWorkers(scheduler, threads) as cluster:
            yield cluster
    else:
        with Threads(threads) as pool:
            yield pool


@contextmanager
def resources_of(storage: Storage, threads: int, progress: Progress) -> Iterator[Resources]:
    keep_freed_memory()
    # The cores belong to the workers, and a threaded BLAS would add up in an order of its own.
    with threadpool_limits(1), _workers(threads) as workers:
        yield Resources(storage.catalogue, storage.store, workers, progress, storage.reports)


@contextmanager
def executing(storage: Storage, run_id: int, number: int, threads: int, progress: Progress) -> Iterator[Run]:
    """Keep execution `number` of a run alive, and record it if the block fails."""

    def beat() -> None:
        with storage.catalogue.begin() as db:
            executions.beat(db, run_id, number)

    try:
        with (
            every(executions.HEARTBEAT_S, beat),
            every(executions.HEARTBEAT_S, storage.services.revive),
            resources_of(storage, threads, progress) as resources,
        ):
            yield Run(run_id, number, resources)
    except BaseException as error:
        failed = isinstance(error, Exception)
        outcome = (Status.FAILED, describe(error)) if failed else (Status.INTERRUPTED, "It was asked to stop.")
        with suppress(DBAPIError), storage.catalogue.begin() as db:
            executions.release(db, run_id, number, *outcome)
        raise


@contextmanager
def run_in_hand(which_run: Callable[[Connection], int]) -> Iterator[Run]:
    """Yield the run that this flow run stands for. After a Retry that is the same run again."""
    with ExitStack() as stack:
        run = CLAIMED.get() or stack.enter_context(_claimed_by_worker(which_run))
        yield run
        with run.catalogue.connect() as db:
            record = runs.find_run(db, run.id)
    raise_if_withheld(record.id, record.status, record.reason)


def raise_if_withheld(run_id: int, status: str, reason: str) -> None:
    if status == Status.WITHHELD:
        raise SolutionError(f"Run {run_id} is kept but not published. {reason}")


@contextmanager
def _claimed_by_worker(which_run: Callable[[Connection], int]) -> Iterator[Run]:
    from prefect import get_client
    from prefect.runtime import flow_run

    threads = worker_count(None)
    with open_storage() as storage:
        try:
            with storage.catalogue.begin() as db:
                known = executions.run_of_flow_run(db, flow_run.id)
                run_id = known.id if known else which_run(db)
                # A Retry of a run that has since been finished finds every step done.
                is_solved = known is not None and known.status in SOLVED
                number = 0 if is_solved else executions.claim(db, run_id, flow_run.id)
        except (InputError, OSError) as error:
            with storage.catalogue.begin() as db:
                alerts.note_refusal(db, flow_run.id, describe(error))
            raise
        with executing(storage, run_id, number, threads, silent) as run:
            with get_client(sync_client=True) as client:
                client.update_flow_run(flow_run.id, name=run.record.name, tags=[run_tag(run_id)])
            yield run


def new_run(delivery: str, name: str, config: str, previous: str, db: Connection) -> int:
    """Make the run that a flow's parameters ask for."""
    settings = load_settings(_full_path("config", config) if config else None)
    return NewRun(Delivery.open(_full_path("delivery", delivery)), name or None, settings, previous or None).create(db)


def _full_path(parameter: str, text: str) -> Path:
    if not Path(text).is_absolute():
        raise InputError(f"`{parameter}` must be a full path, not {text!r}.")
    return Path(text)
