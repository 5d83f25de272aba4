"""The commands as Python functions. `agis` exports them; see docs/commands.md."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from agis.errors import InputError
from agis.formats.writing import to_astropy
from agis.parallel.workers import worker_count
from agis.progress import Progress, silent
from agis.settings.file import Config, Settings, load_settings
from agis.simulation.epochs import write_epochs
from agis.simulation.simulate import Simulated, write_simulation
from agis.sky.coordinates import PARAMETERS

from ..models.exporting.stamping import Export
from ..models.integrity.soundness import small_damage
from ..models.operations.covariance import load_draws
from ..models.operations.requests import NewRun
from ..models.records import runs, seals
from ..models.records.audit import Who
from .execution import raise_if_withheld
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
    kind: str | None = None,
    flaws: float | None = None,
) -> Path:
    """Write `folder/delivery` and `folder/truth.parquet`, and return the path of the delivery.

    The kind "epochs" writes `folder/epochs` and `folder/quasars.csv` in place of a delivery, and returns the first.
    """
    settings = load_settings(config).simulating(kind=kind, sources=sources, scale=scale, seed=seed, flaws=flaws)
    return simulation_of(settings, Path(folder), worker_count(None), silent).delivery


def simulation_of(settings: Settings, folder: Path, threads: int, progress: Progress) -> Simulated:
    if settings.simulation.kind == "epochs":
        return write_epochs(folder, settings.simulation, threads, progress)
    return write_simulation(folder, settings.simulation, settings, threads, progress)


def run_delivery(
    delivery: str | os.PathLike[str],
    *,
    name: str | None = None,
    config: Config = None,
    previous: str | int | None = None,
    workers: int | None = None,
    publish: bool = True,
    reason: str | None = None,
) -> int:
    """Run the seven steps, and return the run's id. Raises `SolutionError` if the gate withholds it.

    With `publish=False` the run is kept, but not published. `reason` goes into the audit log.
    """
    request = NewRun.of(Path(delivery), Who.here(reason), name, config, previous, publish)
    description = run_here(request.create, worker_count(workers), silent)
    raise_if_withheld(description["id"], description["status"], description["reason"])
    return description["id"]


def read_run(run: str | int = runs.LATEST, table: str = "sources") -> "Table":
    """Return one of the tables of `agis export`, for a run given by name or id."""
    with open_storage() as storage:
        return to_astropy(Export.of(storage.catalogue, storage.store, run, table).whole())


def source_covariance(
    run: str | int, source_ids: Iterable[int], parameters: str | Sequence[str] = PARAMETERS
) -> np.ndarray:
    """Return the joint covariance of some sources of a run on which `agis covariance` has been run.

    Rows and columns go source by source, in the order given, and within each by `parameters`. The units are mas and
    mas/yr, and `ra` is multiplied by cos δ. The uncertainty of the frame as a whole is not included.
    """
    names, ids = [parameters] if isinstance(parameters, str) else list(parameters), np.array(list(source_ids))
    if not names or set(names) - set(PARAMETERS):
        raise InputError(f"`parameters` must be among {', '.join(PARAMETERS)}, not {parameters!r}.")
    if ids.ndim != 1 or not len(ids) or ids.dtype.kind not in "iu":
        raise InputError("`source_ids` must be a list of one or more whole numbers; a float cannot hold an identifier.")
    with open_storage() as storage, storage.catalogue.connect() as db:
        record = runs.find_run(db, run, solved=True, kind=runs.SOLUTION)
        seals.require_none(record.id, small_damage(db, record))
        drawn = load_draws(db, storage.store, record.id, ids.astype(np.int64))
    return drawn.covariance([PARAMETERS.index(name) for name in names])
