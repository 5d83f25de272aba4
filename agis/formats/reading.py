"""The one way in for tables: Parquet, FITS, VOTable, ECSV and CSV."""

import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from agis.errors import InputError
from agis.formats.columns import Columns, name_key
from agis.formats.text import read_separated, read_spaced, read_text

if TYPE_CHECKING:
    from astropy.table import Column, Table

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
}
_PARQUET_BATCH_ROWS = 1_000_000


def format_of(path: Path) -> str | None:
    """Return the format that a file's extension names, looking through `.gz`."""
    return FORMATS.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def unknown_format(path: Path) -> InputError:
    return InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}.")


def read_batches(path: Path, names: Collection[str]) -> Iterator[Columns]:
    """Yield a table in one or more pieces. Columns other than `names` may be left out."""
    keys = {name_key(name) for name in names}
    kind = format_of(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if kind is None:
        raise unknown_format(path)
    with _naming_the_file(path, kind):
        if kind == "parquet":
            yield from _parquet_batches(path, keys)
        elif kind == "csv":
            table, decimal_comma = read_separated(path, lambda cells: len(keys & set(map(name_key, cells))))
            yield Columns(str(path), table, decimal_comma=decimal_comma)
        else:
            yield from_astropy(str(path), _read_with_astropy(path, kind), names)


def read_table(path: Path, names: Collection[str]) -> Columns:
    """Return a whole table."""
    first, *rest = read_batches(path, names)
    table = pa.concat_tables([batch.table for batch in (first, *rest)])
    return Columns(first.origin, table, first.units, first.decimal_comma)


def read_any(data: "Table | FilePath", names: Collection[str]) -> Columns:
    """Return a file's table, or an astropy table or a pandas frame."""
    return (
        read_table(Path(data), names) if isinstance(data, str | os.PathLike) else from_astropy("The table", data, names)
    )


def read_plain_table(path: Path, names: Sequence[str]) -> Columns:
    """Return a table without a header, whose cells are parted by spaces and come in the given order."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    with _naming_the_file(path, "text"):
        return Columns(str(path), read_spaced(path, names))


@contextmanager
def _naming_the_file(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the parsers raise all sorts on a damaged file
        raise InputError(f"{path}: cannot be read as {kind}: {str(error)[:300]}") from error


def _parquet_batches(path: Path, keys: set[str]) -> Iterator[Columns]:
    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        units = _parquet_units(schema)
        if file.metadata.num_rows == 0:
            yield Columns(str(path), schema.empty_table(), units)
        wanted = [name for name in schema.names if name_key(name) in keys]
        first_row = 0
        # With a column absent, read them all, so that an error can list what the file has.
        for batch in file.iter_batches(_PARQUET_BATCH_ROWS, columns=wanted if len(wanted) >= len(keys) else None):
            yield Columns(str(path), pa.Table.from_batches([batch]), units, first_row=first_row)
            first_row += batch.num_rows


def _parquet_units(schema: pa.Schema) -> dict[str, str]:
    """Return the units in the fields' metadata, or in the header that astropy writes."""
    units = {field.name: field.metadata.get(b"unit", b"").decode() for field in schema if field.metadata}
    if header := (schema.metadata or {}).get(b"table_meta_yaml"):
        from astropy.table.meta import get_header_from_yaml

        described = get_header_from_yaml(header.decode().split("\n"))["datatype"]
        units |= {column["name"]: column.get("unit", "") for column in described}
    return {name_key(name): unit for name, unit in units.items()}


def _read_with_astropy(path: Path, kind: str) -> "Table":
    from astropy.io import votable
    from astropy.table import Table

    # The archive's own files draw warnings for their unit strings.
    with warnings.catch_warnings(action="ignore"):
        if kind == "ecsv":
            return Table.read(read_text(path).split("\n"), format="ascii.ecsv")
        if kind == "fits":
            return Table.read(path, format="fits", character_as_bytes=False)
        _refuse_links(path)
        return votable.parse_single_table(str(path), verify="ignore").to_table(use_names_over_ids=True)


def _refuse_links(path: Path) -> None:
    """Refuse a VOTable whose data lie elsewhere: astropy would open that file or address."""
    from astropy.utils.xml.iterparser import get_xml_iterator

    with get_xml_iterator(str(path)) as events:
        if any(start and tag == "STREAM" and "href" in attributes for start, tag, attributes, _ in events):
            raise InputError(f"{path}: its data are a link to another file. Save the table with the data inside.")


def from_astropy(origin: str, table: "Table", names: Collection[str]) -> Columns:
    """Convert the named columns of an astropy table. The rest keep only their names."""
    from astropy.table import Table

    keys, table = {name_key(name) for name in names}, Table(table, copy=False)
    arrays = [_to_arrow(table[name]) if name_key(name) in keys else pa.nulls(len(table)) for name in table.colnames]
    units = {name_key(name): str(getattr(table[name], "unit", None) or "") for name in table.colnames}
    return Columns(origin, pa.table(arrays, table.colnames), units)


def _to_arrow(column: "Column | np.ndarray") -> pa.Array:
    values, missing = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if values.ndim > 1:
        width = int(np.prod(values.shape[1:]))
        elements = _to_arrow(np.ma.array(values.ravel(), mask=missing.ravel()))
        return pa.LargeListArray.from_arrays(np.arange(len(values) + 1) * width, elements)
    if values.dtype == object and any(isinstance(cell, np.ndarray | list | tuple) for cell in values):
        cells = [
            np.ma.ravel(cell if not absent and np.ndim(cell) else [])
            for cell, absent in zip(values, missing, strict=True)
        ]
        # An empty cell has no type of its own, and must not turn integers into floats.
        elements = np.ma.concatenate([cell for cell in cells if cell.size] or [np.empty(0)])
        return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum([cell.size for cell in cells])], _to_arrow(elements))
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=missing)
