"""The one way in for tables: files of any format, plain or packed, and tables in memory."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.kinds import READABLE, format_of, is_zip, kind_of, unknown_format
from agis.formats.matching.headings import Heading
from agis.formats.matching.request import Request
from agis.formats.packing import files_below, partition_values, unpacked, zip_members
from agis.formats.readers.fits import fits_batches
from agis.formats.readers.fixed_width import fixed_width_batches, is_cds, is_ipac, readme_of
from agis.formats.readers.json_tables import json_batches
from agis.formats.readers.memory import from_memory
from agis.formats.readers.parquet import parquet_batches
from agis.formats.readers.separated import csv_batches, ecsv_batches, spaced_table
from agis.formats.readers.votable import votable_batches
from agis.formats.text import opening_of

if TYPE_CHECKING:
    from astropy.table import Table

FilePath = str | os.PathLike[str]
_IN_FOLDER_NAMES = ("source_id", "name", "transit_id")
_READERS = {
    "parquet": parquet_batches,
    "fits": fits_batches,
    "votable": votable_batches,
    "json": json_batches,
    "fixed width": fixed_width_batches,
}


def read_batches(
    path: Path,
    names: Collection[str] | Request,
    batch_rows: int = 1_000_000,
    product: str = "",
    every_column: bool = False,
    unheaded: Sequence[str] = (),
) -> Iterator[Columns]:
    """Yield a table, or those in a zip file, in pieces. Only `names` have values, unless `every_column`.

    `product` is how the names of the wanted tables begin in a zip file from the archive. `unheaded` names the
    columns of a text file without a header.
    """
    request, kind = Request.of(names, every_column), "zip" if is_zip(path) else kind_of(path)

    def batches(plain: Path, origin: str, kind: str) -> Iterator[Columns]:
        own = _kind_of_text(plain) if kind in ("csv", "text") else kind
        if own == "csv":
            return csv_batches(plain, origin, request, unheaded if kind == "text" else ())
        return (
            ecsv_batches(plain, origin, request) if own == "ecsv" else _READERS[own](plain, origin, request, batch_rows)
        )

    with naming_the_file(path, str(kind)):
        if kind is None:
            raise unknown_format(path, READABLE)
        if kind != "zip":
            with unpacked(path, str(path)) as plain:
                yield from _with_partition(batches(plain, str(path), kind), partition_values(path), request)
            return
        for origin, own_kind, plain in zip_members(path, product):
            with naming_the_file(plain, own_kind, origin):
                yield from batches(plain, origin, own_kind)


def _with_partition(batches: Iterator[Columns], values: dict[str, str], request: Request) -> Iterator[Columns]:
    """Add the identifiers that a file's folders name, and that its writer has therefore left out of it."""
    wanted = replace(request, names=tuple(name for name in request.names if name in _IN_FOLDER_NAMES), notice=None)
    for batch in batches:
        if values:
            cells = {place: pa.repeat(value, len(batch)) for place, value in enumerate(values.values())}
            named = wanted.layout(batch.origin, list(map(Heading, values))).batch(cells, len(batch))
            for name in filter(named.has, wanted.names):
                if not batch.has(name):
                    batch.account.headings.setdefault(name, "the folder's name")
                    batch = batch.with_column(name, named.raw(name))
        yield batch


def _kind_of_text(path: Path) -> str:
    """The extension of a text file says little, so its first lines decide."""
    opening = opening_of(path)
    for mark, kind in (("# %ECSV", "ecsv"), ("<?xml", "votable"), ("<VOTABLE", "votable"), ('{"', "json")):
        if opening.lstrip().startswith(mark):
            return kind
    return "fixed width" if is_ipac(opening) or is_cds(opening) or readme_of(path) else "csv"


def read_table(path: Path, names: Collection[str] | Request, every_column: bool = False) -> Columns:
    """Return a whole table, from a file or from a folder of files with the same columns."""
    if path.is_dir():
        return _of_folder(path, names, every_column)
    first, *rest = read_batches(path, names, every_column=every_column)
    if any(batch.origin != first.origin for batch in rest):
        raise InputError(f"{path}: it holds several tables, and must hold one.")
    return _stacked(first, rest)


def _of_folder(folder: Path, names: Collection[str] | Request, every_column: bool) -> Columns:
    if not (files := list(filter(format_of, files_below(folder)))):
        raise InputError(f"{folder}: there is no table in it.")
    first, *rest = (read_table(file, names, every_column) for file in files)
    for other in rest:
        if (other.table.schema, other.units, other.position_epoch) != (
            first.table.schema,
            first.units,
            first.position_epoch,
        ):
            raise InputError(f"{other.origin}: its columns, units or epoch are not those of {first.origin}.")
    return replace(_stacked(first, rest), origin=str(folder))


def _stacked(first: Columns, rest: Sequence[Columns]) -> Columns:
    if any(batch.table.schema != first.table.schema for batch in rest):
        odd = next(
            set(batch.table.schema) ^ set(first.table.schema)
            for batch in rest
            if batch.table.schema != first.table.schema
        )
        raise InputError(
            f"{first.origin}, column `{min(field.name for field in odd)}`: its cells change their form part way."
        )
    return replace(first, table=pa.concat_tables([batch.table for batch in (first, *rest)]))


def read_any(
    data: "Table | FilePath", names: Collection[str] | Request, every_column: bool = False, origin: str = "The table"
) -> Columns:
    """Return a file's table, or one in memory, which errors call `origin`. A list of those in memory is stacked."""
    if isinstance(data, str | os.PathLike):
        return read_table(Path(data), names, every_column)
    return from_memory(origin, data, Request.of(names, every_column))


def read_plain_table(path: Path, names: Sequence[str]) -> Columns:
    """Return a table without a header, whose cells are parted by spaces and come in the given order."""
    with naming_the_file(path, "text"), unpacked(path, str(path)) as plain:
        limits.check_whole(path, plain.stat().st_size)
        return spaced_table(plain, str(path), names)


@contextmanager
def naming_the_file(path: Path, kind: str, origin: str | None = None) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the parsers raise all sorts on a damaged file
        raise InputError(f"{origin or path}: cannot be read as {kind}: {str(error)[:300]}") from error
