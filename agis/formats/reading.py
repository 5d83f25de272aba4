"""The one way in for tables: Parquet, FITS, VOTable, ECSV and CSV, plain or packed, and tables in memory."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from agis.errors import InputError
from agis.formats import limits
from agis.formats.astropy_tables import from_memory, read_with_astropy
from agis.formats.columns import Columns, is_wanted, keys_of, name_key
from agis.formats.packing import unpacked, zip_members
from agis.formats.separated import csv_batches, ecsv_batches, spaced_table

if TYPE_CHECKING:
    from astropy.table import Table

FilePath = str | os.PathLike[str]
FORMATS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".votable": "votable",
    ".xml": "votable",
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".tsv": "csv",
}
_PARQUET_BUFFER_BYTES = 2**20


def format_of(path: Path) -> str | None:
    """Return the format that a file's extension names, looking through `.gz`."""
    return FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def unknown_format(path: Path) -> InputError:
    return InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}.")


def read_batches(
    path: Path, names: Collection[str], batch_rows: int = 1_000_000, product: str = "", every_column: bool = False
) -> Iterator[Columns]:
    """Yield a table, or those in a zip file, in pieces. Only `names` have values, unless `every_column`.

    `product` is how the names of the wanted tables begin in a zip file from the archive.
    """
    keys, kind = keys_of(names, every_column), "zip" if is_zip(path) else format_of(path)
    with naming_the_file(path, str(kind)):
        if kind is None:
            raise unknown_format(path)
        if kind != "zip":
            with unpacked(path, str(path)) as plain:
                yield from _plain_batches(plain, str(path), kind, keys, batch_rows)
            return
        for origin, name, plain in zip_members(path, lambda member: format_of(member) is not None, product):
            with naming_the_file(plain, str(format_of(name)), origin):
                yield from _plain_batches(plain, origin, str(format_of(name)), keys, batch_rows)


def _plain_batches(path: Path, origin: str, kind: str, keys: Collection[str], batch_rows: int) -> Iterator[Columns]:
    if kind == "parquet":
        yield from _parquet_batches(path, origin, keys, batch_rows)
    elif kind in ("csv", "ecsv"):
        yield from (csv_batches if kind == "csv" else ecsv_batches)(path, origin, keys)
    else:
        yield from read_with_astropy(path, origin, kind, keys).in_batches(batch_rows)


def read_table(path: Path, names: Collection[str], every_column: bool = False) -> Columns:
    """Return a whole table."""
    first, *rest = read_batches(path, names, every_column=every_column)
    if any(batch.origin != first.origin for batch in rest):
        raise InputError(f"{path}: it holds several tables, and must hold one.")
    return replace(first, table=pa.concat_tables([batch.table for batch in (first, *rest)]))


def read_any(data: "Table | FilePath", names: Collection[str], every_column: bool = False) -> Columns:
    """Return a file's table, or an astropy table or a pandas frame."""
    if isinstance(data, str | os.PathLike):
        return read_table(Path(data), names, every_column)
    return from_memory("The table", data, keys_of(names, every_column))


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


def _parquet_batches(path: Path, origin: str, keys: Collection[str], batch_rows: int) -> Iterator[Columns]:
    with pq.ParquetFile(
        path, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
    ) as file:
        schema = file.schema_arrow
        units, wanted = _parquet_units(schema), [name for name in schema.names if is_wanted(name, keys)]
        _check_parquet(file.metadata, origin, wanted, path.stat().st_size)
        if file.metadata.num_rows == 0:
            yield Columns(origin, schema.empty_table(), units)
        first_row = 0
        for batch in file.iter_batches(batch_rows, columns=list(dict.fromkeys(wanted))):
            # The other columns keep their names, so that an error can list what the file has.
            others = [name for name in schema.names if name not in wanted]
            table = pa.table([*batch.columns, *[pa.nulls(len(batch))] * len(others)], [*batch.schema.names, *others])
            yield Columns(origin, table, units, first_row=first_row)
            first_row += batch.num_rows


def _check_parquet(metadata: pq.FileMetaData, origin: str, wanted: Collection[str], size_bytes: int) -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    for group in groups:
        for chunk in map(group.column, range(group.num_columns)):
            if (name := chunk.path_in_schema.partition(".")[0]) in wanted:
                limits.check_array_length(origin, name, chunk.num_values // max(group.num_rows, 1))
    limits.check_unpacked(origin, max(sum(group.total_byte_size for group in groups), metadata.num_rows), size_bytes)


def _parquet_units(schema: pa.Schema) -> dict[str, str]:
    """Return the units in the fields' metadata, or in the header that astropy writes."""
    units = {field.name: field.metadata.get(b"unit", b"").decode() for field in schema if field.metadata}
    if header := (schema.metadata or {}).get(b"table_meta_yaml"):
        from astropy.table.meta import get_header_from_yaml

        described = get_header_from_yaml(header.decode().split("\n"))["datatype"]
        units |= {column["name"]: column.get("unit", "") for column in described}
    return {name_key(name): unit for name, unit in units.items()}
