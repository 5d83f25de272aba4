"""Refitting Gaia's epoch astrometry: from files or a table to archive-style rows."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats import epoch_astrometry, gaia_source
from agis.formats.columns import Columns
from agis.formats.reading import from_astropy, read_table
from agis.formats.writing import table_of, to_astropy, with_units
from agis.progress import Progress, silent
from agis.solver.epoch_fit import Model, fit_sources

if TYPE_CHECKING:
    from astropy.table import Table

FilePath = str | os.PathLike[str]

_OWN_COLUMNS = {"ra_offset": (pa.float64(), "mas"), "dec_offset": (pa.float64(), "mas")}


def fit_epoch_astrometry(data: "Table | FilePath | Sequence[FilePath]", *, model: Model = "dr4") -> "Table":
    """Fit every source in Gaia DR4 epoch astrometry: an astropy table, a file, or several files.

    Returns one row per source, in order of `source_id`. Raises `InputError` for a bad table.
    """
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, Sequence):
        return to_astropy(fit_files([Path(path) for path in data], model))
    return to_astropy(_fit([from_astropy("The table", data, epoch_astrometry.COLUMNS)], model))


def fit_files(paths: Sequence[Path], model: Model, progress: Progress = silent) -> pa.Table:
    tables: list[Columns] = []
    for path in paths:
        progress("Reading", len(tables), len(paths), path.name)
        tables.append(read_table(path, epoch_astrometry.COLUMNS))
    progress("Reading", len(paths), len(paths), "")
    return _fit(tables, model)


def _fit(tables: Sequence[Columns], model: Model) -> pa.Table:
    if model not in get_args(Model):
        raise InputError(f"The model must be one of {', '.join(get_args(Model))}, not {model!r}.")
    if not tables:
        raise InputError("No file was given.")
    columns = fit_sources(epoch_astrometry.ccd_observations(tables, for_archive_model=model == "dr4"), model)
    columns["ref_epoch"] = np.full(len(columns["source_id"]), epoch_astrometry.DR4_REFERENCE_EPOCH)
    layout = {name: each for name, each in (gaia_source.COLUMNS | _OWN_COLUMNS).items() if name in columns}
    table = table_of({name: columns[name] for name in layout}).cast(
        pa.schema({name: kind for name, (kind, _) in layout.items()})
    )
    return with_units(table, {name: unit for name, (_, unit) in layout.items()})
