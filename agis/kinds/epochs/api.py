"""`agis import` as a function."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from agis.epochs.reading import inputs_of
from agis.epochs.single_star import KNOWN
from agis.epochs.table import COLUMNS
from agis.formats.matching.notice import Notice, TableWarning
from agis.formats.reading import FilePath
from agis.kinds.epochs.importing import Imported, write_delivery
from agis.kinds.epochs.lists import Lists
from agis.kinds.epochs.tidying import COLUMNS_READ
from agis.parallel.workers import worker_count
from agis.progress import Progress, silent
from agis.solver.global_solution.quasars import VLBI

if TYPE_CHECKING:
    from astropy.table import Table

    from agis.epochs.reading import Data

    List: TypeAlias = Table | FilePath | None


def import_epoch_astrometry(
    data: "Data",
    output: FilePath,
    *,
    sources: "List" = None,
    quasars: "List" = None,
    vlbi: "List" = None,
    columns: Mapping[str, str] | None = None,
) -> Path:
    """Write what `fit_epoch_astrometry` reads as a delivery in the folder `output`, and return its path.

    `quasars` lists identifiers or positions, and `vlbi` radio positions. Whatever is lost comes as a warning.
    """
    notice = import_notice(columns)
    result = imported(data, Path(output), Lists(sources, quasars, vlbi, notice), notice, worker_count(None), silent)
    notice.tell_python()
    for text in result.warnings:
        warnings.warn(text, TableWarning, stacklevel=2)
    return result.delivery


def import_notice(columns: Mapping[str, str] | None) -> Notice:
    return Notice(
        columns, known=tuple(dict.fromkeys((*COLUMNS, *COLUMNS_READ, *(KNOWN.names or ()), *(VLBI.names or ()))))
    )


def imported(data: "Data", output: Path, lists: Lists, notice: Notice, threads: int, progress: Progress) -> Imported:
    inputs = inputs_of(data, COLUMNS_READ, every_column=True, notice=notice)
    return write_delivery(inputs, output, lists, notice, threads, progress)
