"""The mean astrometry of a cluster: `agis mean` and `agis.mean_astrometry`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.writing import to_astropy
from agis.progress import silent

from ..models.integrity.soundness import small_damage
from ..models.operations.covariance import has_draws
from ..models.operations.group_mean import Group
from ..models.records import runs, seals
from .execution import Terminal
from .launch import flow_here
from .storage import open_storage

if TYPE_CHECKING:
    from astropy.table import Table

LIST_COLUMNS = ("source_id", "name")


def mean_astrometry(
    run: str | int, sources: "Table | FilePath | Iterable[int]", *, columns: Mapping[str, str] | None = None
) -> "Table":
    """Return one row with the mean `parallax`, `pmra` and `pmdec` of some sources of a run, tied to its quasars.

    `sources` is a table or a file with `source_id`, or the identifiers themselves. The errors include those that the
    sources share, and those of the tie. If the run has no draws of its errors yet, they are made and stored first.
    """
    notice = Notice(columns, known=LIST_COLUMNS)
    table = to_astropy(mean_row(run, sources, notice, Terminal(None, silent)))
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
