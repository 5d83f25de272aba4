"""The one way out for tables. Units ride in each Arrow field's `unit` metadata."""

import csv
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from agis.errors import InputError
from agis.formats.reading import format_of, unknown_format

if TYPE_CHECKING:
    from astropy.table import Table


def table_of(columns: Mapping[str, np.ndarray], units: Mapping[str, str] | None = None) -> pa.Table:
    """Return an Arrow table with null for NaN and for masked values."""
    arrays = {name: pa.array(values.copy(), from_pandas=True) for name, values in columns.items()}
    return with_units(pa.table(arrays), units or {})


def with_units(table: pa.Table, units: Mapping[str, str]) -> pa.Table:
    fields = [
        field.with_metadata({"unit": units[field.name]}) if units.get(field.name) else field for field in table.schema
    ]
    return pa.table(table.columns, schema=pa.schema(fields, table.schema.metadata))


def check_destination(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, a path that `write_table` could not write."""
    if format_of(path) is None or path.suffix.lower() == ".gz":
        raise unknown_format(path)
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder.")
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path}: this is one of the input files. Choose another name for the output.")


def write_table(table: pa.Table, path: Path) -> None:
    """Write in the format that the extension names. An old file is replaced only by a whole new one."""
    check_destination(path)
    kind = format_of(path)
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".agis-", dir=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}.") from error
    with scratch:
        draft = Path(scratch.name) / path.name
        if kind == "parquet":
            pq.write_table(_with_astropy_header(table), draft)
        elif kind == "csv":
            _write_csv(table, draft)
        else:
            _write_with_astropy(to_astropy(table), draft, str(kind))
        draft.replace(path)


def _write_csv(table: pa.Table, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(table.column_names)
    with path.open("ab") as file:
        pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def _write_with_astropy(table: "Table", path: Path, kind: str) -> None:
    from astropy.io import votable

    with warnings.catch_warnings(action="ignore"):
        if kind == "votable":
            # Text would round the last digits of a float32.
            votable.from_table(table).to_xml(str(path), tabledata_format="binary2")
        else:
            table.write(path, format="ascii.ecsv" if kind == "ecsv" else kind)


def _with_astropy_header(table: pa.Table) -> pa.Table:
    """Add the header from which astropy's own Parquet reader takes units and the lengths of text."""
    from astropy.table.meta import get_yaml_from_table

    metadata = dict(table.schema.metadata or {})
    metadata[b"table_meta_yaml"] = "\n".join(get_yaml_from_table(to_astropy(table.slice(0, 0)))).encode()
    for field in table.schema:
        if pa.types.is_string(field.type):
            metadata[f"table::len::{field.name}".encode()] = str(
                pc.max(pc.utf8_length(table[field.name])).as_py() or 1
            ).encode()
    return table.replace_schema_metadata(metadata)


def to_astropy(table: pa.Table) -> "Table":
    """Return an astropy table with units, masked where the Arrow one is null."""
    from astropy.table import Column, MaskedColumn, Table

    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        unit = (field.metadata or {}).get(b"unit", b"").decode() or None
        if pa.types.is_string(field.type):
            values = column.fill_null("").to_numpy().astype(str)
        else:
            blank = np.nan if pa.types.is_floating(field.type) else pa.scalar(0).cast(field.type)
            values = column.fill_null(blank).to_numpy()
            # astropy would write these to FITS as true and false.
            values = values.astype(np.int16) if values.dtype == np.int8 else values
        if column.null_count:
            # FITS marks a null integer by a value, which must fit the type and not occur.
            fill = np.iinfo(values.dtype).min if values.dtype.kind == "i" else None
            mask = column.is_null().to_numpy()
            columns.append(MaskedColumn(values, field.name, mask, fill_value=fill, unit=unit))
        else:
            columns.append(Column(values, field.name, unit=unit))
    return Table(columns, meta={key.decode(): value.decode() for key, value in (table.schema.metadata or {}).items()})
