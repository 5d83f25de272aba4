"""Finding the tables of epoch astrometry that a user gives, in files or in memory, and reading them in batches."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from agis.epochs.table import COLUMNS
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.kinds import format_of, is_readable, is_zip
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.packing import expanded_paths
from agis.formats.readers.memory import tables_of_a_download
from agis.formats.reading import FilePath, read_any, read_batches
from agis.progress import Progress

if TYPE_CHECKING:
    from astropy.table import Table

    Data: TypeAlias = Table | FilePath | Sequence[Table | FilePath]

# The table that was published with Gaia BH3 (Panuzzo et al. 2024) has no header.
_PLAIN = (
    "transit_id",
    "ccd",
    "bjd",
    "centroid_pos_al",
    "centroid_pos_error_al",
    "parallax_factor_al",
    "scan_pos_angle",
    "outlier_flag",
)
BATCH_ROWS = 40_000
# How the names of the archive's files of epoch astrometry begin.
_PRODUCT = "EPOCH_ASTROMETRY"
_OUTPUT_COLUMNS = ("astrometric_params_solved", "residual_al")


def _is_epoch_file(path: Path) -> bool:
    """Say whether a file in a folder is to be read. A text file may be a note, so its header decides."""
    if format_of(path) or is_zip(path):
        return True
    if not is_readable(path):
        return False
    notice = Notice()
    # A table whose rows are damaged is still one, and is refused later.
    with suppress(InputError), closing(read_batches(path, _request((), False, notice))) as batches:  # type: ignore[type-var]
        next(batches)
    return any({"centroid_pos_al", "scan_pos_angle"} <= account.headings.keys() for account in notice.accounts)


def _request(more: Collection[str], every_column: bool, notice: Notice | None) -> Request:
    # Where nothing names the sources, any column may be the one that tells them apart.
    return Request(tuple(dict.fromkeys((*COLUMNS, *more))), every_column, notice, or_every_column=("source_id", "name"))


class Input(NamedTuple):
    """A file or a table, which can be read more than once. Its `notice` gets the account of the reading."""

    name: str
    batches: Callable[[], Iterable[Columns]]
    notice: Notice | None = None
    given: Any = None  # the path, or the table as the user passed it

    @classmethod
    def of_file(
        cls, path: Path, more: Collection[str] = (), every_column: bool = False, notice: Notice | None = None
    ) -> "Input":
        """Return an input whose batches hold the columns that a fit needs and `more`, or every column."""
        request = _request(more, every_column, notice)
        return cls(str(path), lambda: _batches_in(path, request), notice, path)


def _batches_in(path: Path, request: Request) -> Iterator[Columns]:
    nameless: set[str] = set()
    for batch in map(identified, read_batches(path, request, BATCH_ROWS, _PRODUCT, unheaded=_PLAIN)):
        nameless |= set() if batch.has("source_id") else {batch.origin}
        if len(nameless) > 1:
            raise InputError(f"{path}: several of its tables have no `source_id`. Unpack it, to fit each on its own.")
        yield batch


def epoch_files(given: Iterable[FilePath], outputs: Collection[Path] = ()) -> list[Path]:
    """Return the files that names, folders and patterns stand for, less any earlier fit's result among `outputs`."""

    def is_earlier_output(path: Path) -> bool:
        is_output = any(path.resolve() == each.resolve() for each in outputs)
        return is_output and any(map(next(read_batches(path, _OUTPUT_COLUMNS)).has, _OUTPUT_COLUMNS))

    if not (paths := expanded_paths(map(Path, given), _is_epoch_file, is_earlier_output)):
        raise InputError("No file was given.")
    return paths


def inputs_of(
    data: "Data", more: Collection[str] = (), every_column: bool = False, notice: Notice | None = None
) -> list[Input]:
    """Return an input for each file and table, with the columns that a fit needs and `more`, or every column."""
    given = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    given = [table for each in given for table in tables_of_a_download(each, _PRODUCT) or [each]]
    paths = [each for each in given if isinstance(each, str | os.PathLike)]
    tables = [each for each in given if not isinstance(each, str | os.PathLike)]

    def in_memory(number: int, own: "Table") -> Input:
        origin = f"Table {number} of the list" if len(tables) > 1 else "The table"
        table = identified(read_any(own, _request(more, every_column, notice), origin=origin))
        return Input(origin, lambda: table.in_batches(BATCH_ROWS), notice, own)

    files = [
        Input.of_file(path, more, every_column, notice) for path in (epoch_files(paths) if paths or not tables else ())
    ]
    return [*files, *starmap(in_memory, enumerate(tables, start=1))]


def numbered_batches(
    inputs: Sequence[Input], progress: Progress, only: Iterable[int] | None = None
) -> Iterator[tuple[int, int, Columns]]:
    """Yield the number of each input, that of each batch in it, and the batch."""
    n_rows = 0
    for file in range(len(inputs)) if only is None else only:
        for number, batch in enumerate(inputs[file].batches()):
            n_rows += len(batch)
            progress("Reading" if only is None else "Reading again", file, len(inputs), f"{n_rows:,} rows")
            yield file, number, batch
    if not n_rows and only is None:
        raise InputError(f"{inputs[0].name}: the table has no rows.")
