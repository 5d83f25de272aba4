"""Starting a run from this process: the services, the run's record, the flow, and how it ended."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError

from agis.errors import describe
from agis.formats.delivery import Delivery
from agis.formats.store import ArrayStore
from agis.progress import Progress
from agis.solver.workers import Threads

from ..models import history, provenance, runs
from ..models.database import open_catalogue
from ..models.settings import Settings
from ..models.steps import Status, Step
from ..services.connections import catalogue_url, prefect_address
from ..services.home import Home
from ..tasks.context import Resources, Run
from .prefect_client import connected, import_prefect, wait_for_task_records

_STARTING = "Starting PostgreSQL and Prefect"


class Storage(NamedTuple):
    home: Home
    catalogue: Engine
    store: ArrayStore


class RunRequest(NamedTuple):
    delivery: Path
    name: str | None
    settings: Settings
    previous: str | int | None
    workers: int


@contextmanager
def open_storage() -> Iterator[Storage]:
    home = Home.from_environment()
    with catalogue_url(home) as url, open_catalogue(url) as catalogue:
        yield Storage(home, catalogue, ArrayStore(home.folder("store")))


def run_now(request: RunRequest, progress: Progress) -> dict[str, Any]:
    """Run the seven steps, and return the run's description. What can be checked at once is checked first."""
    if request.name is not None:
        runs.check_name(request.name)
    delivery = Delivery.open(request.delivery)
    progress(_STARTING, 0, None, "")
    with open_storage() as storage:
        with storage.catalogue.begin() as db:
            previous_id = None if request.previous is None else runs.find_run(db, request.previous, completed=True).id
            run_id = runs.create_run(
                db,
                request.name,
                delivery.folder,
                delivery.manifest,
                request.settings,
                provenance.versions(),
                previous_id,
            )
        with _recording_the_end(storage.catalogue, run_id):
            _run_flow(storage, run_id, request.workers, progress)
        with storage.catalogue.connect() as db:
            return history.describe_run(db, runs.find_run(db, run_id))


@contextmanager
def _recording_the_end(catalogue: Engine, run_id: int) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        status = Status.FAILED if isinstance(error, Exception) else Status.INTERRUPTED
        with suppress(DBAPIError), catalogue.begin() as db:
            runs.end_run(db, run_id, status, describe(error))
        raise


def _run_flow(storage: Storage, run_id: int, workers: int, progress: Progress) -> None:
    import_prefect(storage.home)
    from prefect.task_runners import ThreadPoolTaskRunner

    from .solution import astrometric_solution

    with prefect_address(storage.home) as address, connected(address), Threads(workers) as threads:
        progress(_STARTING, 1, 1, "")
        run = Run(run_id, Resources(storage.catalogue, storage.store, threads, progress))
        # Prefect treats a run name as a format string.
        name = run.record.name.replace("{", "{{").replace("}", "}}")
        flow = astrometric_solution.with_options(flow_run_name=name, task_runner=ThreadPoolTaskRunner(workers))
        with run.as_current():
            state = flow(run_id, return_state=True)
        with storage.catalogue.connect() as db:
            last_step = next((step for step in Step if not runs.is_done(db, run_id, step)), Step.POSTPROCESS)
        if flow_run_id := state.state_details.flow_run_id:
            wait_for_task_records(flow_run_id, last_step.heading)
        state.result()
