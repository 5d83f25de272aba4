"""The commands as Python functions. `agis` exports them; see docs/commands.md."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from agis.formats.delivery import Delivery
from agis.formats.writing import to_astropy
from agis.progress import silent
from agis.simulation.simulate import write_simulation
from agis.solver.workers import worker_count

from ..models import exports, runs
from ..models.settings import Config, load_settings
from .execution import NewRun, raise_if_withheld
from .launch import run_here
from .storage import open_storage

if TYPE_CHECKING:
    from astropy.table import Table


def simulate(
    folder: str | os.PathLike[str],
    *,
    sources: int | None = None,
    scale: float | None = None,
    seed: int | None = None,
    config: Config = None,
) -> Path:
    """Write `folder/delivery` and `folder/truth.parquet`, and return the path of the delivery."""
    settings = load_settings(config).simulating(sources=sources, scale=scale, seed=seed)
    return write_simulation(Path(folder), settings.simulation, settings, worker_count(None)).delivery


def run_delivery(
    delivery: str | os.PathLike[str],
    *,
    name: str | None = None,
    config: Config = None,
    previous: str | int | None = None,
    workers: int | None = None,
) -> int:
    """Run the seven steps, and return the run's id. Raises `SolutionError` if the gate withholds it."""
    request = NewRun(Delivery.open(Path(delivery)), name, load_settings(config), previous)
    description = run_here(request.create, worker_count(workers), silent)
    raise_if_withheld(description["id"], description["status"], description["reason"])
    return description["id"]


def read_run(run: str | int = runs.LATEST, table: str = "sources") -> "Table":
    """Return one of the tables of `agis export`, for a run given by name or id."""
    with open_storage() as storage:
        return to_astropy(exports.export_table(storage.catalogue, storage.store, run, table)[1])
