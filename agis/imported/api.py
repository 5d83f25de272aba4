"""`agis import` as a function."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from agis.fitting import inputs_of
from agis.formats.reading import FilePath
from agis.imported.importing import Imported, write_delivery
from agis.imported.layout import ARCHIVE
from agis.imported.lists import Lists
from agis.imported.tidying import OTHER_COLUMNS
from agis.progress import Progress, silent
from agis.solver.workers import worker_count

if TYPE_CHECKING:
    from astropy.table import Table

    from agis.fitting import Data

    List: TypeAlias = Table | FilePath | None


def import_epoch_astrometry(
    data: "Data", output: FilePath, *, sources: "List" = None, quasars: "List" = None, vlbi: "List" = None
) -> Path:
    """Write what `fit_epoch_astrometry` reads as a delivery in the folder `output`, and return its path.

    `quasars` lists identifiers or positions, and `vlbi` radio positions. Whatever is lost comes as a warning.
    """
    result = imported(data, Path(output), sources, quasars, vlbi, worker_count(None), silent)
    for note in result.warnings:
        warnings.warn(note, stacklevel=2)
    return result.delivery


def imported(
    data: "Data", output: Path, sources: "List", quasars: "List", vlbi: "List", threads: int, progress: Progress
) -> Imported:
    inputs = inputs_of(data, (*ARCHIVE, *OTHER_COLUMNS), every_column=True)
    return write_delivery(inputs, output, Lists(sources, quasars, vlbi), threads, progress)
