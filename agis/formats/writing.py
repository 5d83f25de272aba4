"""The one way out for tables. Units ride in each Arrow field's `unit` metadata."""

import csv
import json
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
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


# astropy cuts text at the length in the header, which is written before the later parts are seen.
_LONGEST_TEXT = {"reason": 120}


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
    write_tables([table], path)


def write_tables(parts: Iterable[pa.Table], path: Path) -> None:
    """Write one table in the format that the extension names. An old file is replaced only by a whole new one.

    Parquet and CSV are written part by part; the other formats need all parts in memory.
    """
    check_destination(path)
    kind = format_of(path)
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".agis-", dir=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}.") from error
    with scratch:
        draft = Path(scratch.name) / path.name
        remaining = iter(parts)
        first = next(remaining)
        if kind == "parquet":
            _write_parquet(first, remaining, draft)
        elif kind == "csv":
            _write_csv(first.column_names, chain([first], remaining), draft)
        else:
            _write_with_astropy(to_astropy(pa.concat_tables([first, *remaining])), draft, str(kind))
        draft.replace(path)


def _write_parquet(first: pa.Table, remaining: Iterable[pa.Table], path: Path) -> None:
    schema = _with_astropy_header(first).schema
    with pq.ParquetWriter(
        path, schema, use_dictionary=[each.name for each in schema if not pa.types.is_floating(each.type)]
    ) as writer:
        for part in chain([first], remaining):
            writer.write_table(part)


def _write_csv(names: list[str], parts: Iterable[pa.Table], path: Path) -> None:
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    with path.open("w", newline="", encoding="utf-8") as text:
        csv.writer(text, lineterminator="\n", delimiter=separator).writerow(names)
    with path.open("ab") as file:
        for part in parts:
            pyarrow.csv.write_csv(part, file, pyarrow.csv.WriteOptions(include_header=False, delimiter=separator))


def _write_with_astropy(table: "Table", path: Path, kind: str) -> None:
    from astropy.io import votable

    with warnings.catch_warnings(action="ignore"):
        if kind == "votable":
            # Text would round the last digits of a float32.
            votable.from_table(table).to_xml(str(path), tabledata_format="binary2")
        else:
            table.write(path, format="ascii.ecsv" if kind == "ecsv" else kind)


def _with_astropy_header(table: pa.Table) -> pa.Table:
    """Add the header from which astropy's own Parquet reader takes units and the lengths of text.

    It is YAML, which JSON is too. astropy's writer would take longer to import than a small fit takes.
    """
    metadata = dict(table.schema.metadata or {})
    described = [
        {"name": field.name, "datatype": _astropy_type(field.type)} | ({"unit": unit} if (unit := _unit(field)) else {})
        for field in table.schema
    ]
    metadata[b"table_meta_yaml"] = json.dumps({"datatype": described, "meta": _meta(table)}).encode()
    for field in table.schema:
        if pa.types.is_string(field.type):
            longest = max(pc.max(pc.utf8_length(table[field.name])).as_py() or 1, _LONGEST_TEXT.get(field.name, 1))
            metadata[f"table::len::{field.name}".encode()] = str(longest).encode()
    return table.replace_schema_metadata(metadata)


def _astropy_type(kind: pa.DataType) -> str:
    return "string" if pa.types.is_string(kind) else np.dtype(kind.to_pandas_dtype()).name


def _unit(field: pa.Field) -> str | None:
    return (field.metadata or {}).get(b"unit", b"").decode() or None


def _meta(table: pa.Table) -> dict[str, str]:
    return {key.decode(): value.decode() for key, value in (table.schema.metadata or {}).items()}


def to_astropy(table: pa.Table) -> "Table":
    """Return an astropy table with units, masked where the Arrow one is null."""
    from astropy.table import Column, MaskedColumn, Table

    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        unit = _unit(field)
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
    return Table(columns, meta=_meta(table))
