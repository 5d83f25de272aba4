"""The commands as Python functions. `agis` exports them; see docs/commands.md."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.writing import to_astropy
from agis.parallel.workers import worker_count
from agis.progress import silent
from agis.settings.file import Config, load_settings
from agis.simulation.kinds import simulation_of
from agis.sky.coordinates import PARAMETERS

from ..models.exporting.stamping import Export
from ..models.integrity.soundness import small_damage
from ..models.operations.covariance import has_draws, load_draws
from ..models.operations.group_mean import Group
from ..models.operations.requests import NewRun
from ..models.records import runs, seals
from ..models.records.audit import Who
from .execution import Terminal, raise_if_withheld
from .launch import flow_here, run_here
from .storage import open_storage

if TYPE_CHECKING:
    from astropy.table import Table

LIST_COLUMNS = ("source_id", "name")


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
    description = run_here(request.create, Terminal(workers))
    raise_if_withheld(description)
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


def mean_astrometry(
    run: str | int, sources: "Table | FilePath | Iterable[int]", *, columns: Mapping[str, str] | None = None
) -> "Table":
    """Return one row with the mean `parallax`, `pmra` and `pmdec` of some sources of a run, tied to its quasars.

    `sources` is a table or a file with `source_id`, or the identifiers themselves. The errors include those that the
    sources share, and those of the tie. If the run has no draws of its errors yet, they are made and stored first.
    """
    notice = Notice(columns, known=LIST_COLUMNS)
    table = to_astropy(mean_row(run, sources, notice, Terminal()))
    notice.tell_python()
    if not table["n_quasars"][0]:
        warnings.warn(str(table["note"][0]), stacklevel=2)
    return table


def mean_row(
    run: str | int, sources: "Table | FilePath | Iterable[int]", notice: Notice, terminal: Terminal
) -> pa.Table:
    if not (isinstance(sources, str | os.PathLike | Mapping) or _has_columns(sources)):
        sources = pa.table({"source_id": np.array(list(sources))})
    listed = identified(read_any(sources, Request(LIST_COLUMNS, notice=notice), origin="The list of sources"))
    if not len(listed):
        raise InputError(f"{listed.origin}: it has no rows.")
    source_ids = listed.integers("source_id")
    notice.conclude()
    with open_storage() as storage:
        with storage.catalogue.connect() as db:
            record = runs.find_run(db, run, solved=True, kind=runs.SOLUTION)
            seals.require_none(record.id, small_damage(db, record))
            group, is_drawn = Group.of(db, record, source_ids, listed.account), has_draws(db, record.id)
        if not is_drawn:
            flow_here("covariance", "covariance_between_sources", terminal, str(record.id), solved=True)
        with storage.catalogue.connect() as db:
            return group.mean_row(db, storage.store)


def _has_columns(sources: object) -> bool:
    return hasattr(sources, "columns") or bool(getattr(getattr(sources, "dtype", None), "names", None))
