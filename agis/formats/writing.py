"""The one way out for tables. Units ride in each Arrow field's metadata, and the run's name in the schema's."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats.durable import drafts_in, put_in_place
from agis.formats.kinds import format_of, unknown_format
from agis.formats.writers.cells import is_list, offsets_and_elements, plain_batch
from agis.formats.writers.fits import write_fits
from agis.formats.writers.labels import Label, own_meta
from agis.formats.writers.parquet import write_parquet
from agis.formats.writers.survey import surveyed
from agis.formats.writers.text import write_csv, write_ecsv

if TYPE_CHECKING:
    from astropy.table import Table


def table_of(columns: Mapping[str, np.ndarray], units: Mapping[str, str] | None = None) -> pa.Table:
    """Return an Arrow table with null for NaN and for masked values."""
    arrays = {name: pa.array(values.copy(), from_pandas=True) for name, values in columns.items()}
    return with_units(pa.table(arrays), units or {})


def with_units(table: pa.Table, units: Mapping[str, str]) -> pa.Table:
    fields = [
        field.with_metadata((field.metadata or {}) | {b"unit": units[field.name]}) if units.get(field.name) else field
        for field in table.schema
    ]
    return pa.table(table.columns, schema=pa.schema(fields, table.schema.metadata))


def with_origin(table: pa.Table, /, **facts: object) -> pa.Table:
    """Add to what a table says of itself, such as its `run` or the `reference_epoch` of its positions."""
    given = {key: str(value) for key, value in facts.items() if value is not None}
    return table.replace_schema_metadata(own_meta(table.schema) | given)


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

    Only one part is in memory at a time. The first gives the columns and the metadata.
    """
    check_destination(path)
    with drafts_in(path.parent, path) as scratch:
        draft = scratch / path.name
        _write(iter(parts), draft)
        put_in_place(draft, path)


def _write(parts: Iterator[pa.Table], path: Path) -> None:
    kind, batches = format_of(path), map(plain_batch, parts)
    if kind == "parquet":
        write_parquet(parts, path)
    elif kind in ("csv", "ecsv"):
        (write_csv if kind == "csv" else write_ecsv)(batches, path)
    else:
        # Its XML helpers load urllib, which a short command would notice.
        from agis.formats.writers.votable import write_votable

        with surveyed(batches, path.parent) as table:
            (write_fits if kind == "fits" else write_votable)(table, path)


def to_astropy(table: pa.Table) -> "Table":
    """Return an astropy table with units, masked where the Arrow one is null. A list becomes a masked array."""
    from astropy.table import Column, MaskedColumn, Table

    batch, columns = plain_batch(table), []
    for field, column in zip(batch.schema, batch.columns, strict=True):
        label, values = Label.of(field), _arrays(column) if is_list(field.type) else _filled(column)
        labels: dict[str, Any] = {"unit": label.unit or None, "description": label.description or None}
        labels["meta"] = {"ucd": label.ucd} if label.ucd else None
        if column.null_count and not is_list(field.type):
            # FITS marks a null integer by a value, which must fit the type and not occur.
            fill = np.iinfo(values.dtype).min if values.dtype.kind == "i" else None
            columns.append(MaskedColumn(values, field.name, _is_null(column), fill_value=fill, **labels))
        else:
            columns.append(Column(values, field.name, **labels))
    return Table(columns, meta=own_meta(table.schema))


def _is_null(column: pa.Array) -> np.ndarray:
    return column.is_null().to_numpy(zero_copy_only=False)


def _filled(column: pa.Array) -> np.ndarray:
    if pa.types.is_string(column.type):
        return column.fill_null("").to_numpy(zero_copy_only=False).astype(str)
    blank = np.nan if pa.types.is_floating(column.type) else pa.scalar(0).cast(column.type)
    return column.fill_null(blank).to_numpy(zero_copy_only=False, writable=True)


def _arrays(lists: pa.Array) -> np.ndarray:
    offsets, elements = offsets_and_elements(lists)
    values, cells = np.ma.array(_filled(elements), mask=_is_null(elements)), np.empty(len(lists), object)
    for row in range(len(lists)):
        cells[row] = values[offsets[row] : offsets[row + 1]]
    return cells
