"""FITS files and VOTables, which astropy reads once they are found safe, and tables that are already in memory."""

import math
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns, is_wanted, name_key
from agis.formats.fits_heap import detach_heap


def read_with_astropy(path: Path, origin: str, kind: str, keys: Collection[str]) -> Columns:
    limits.check_whole(origin, path.stat().st_size)
    # The archive's own files draw warnings for their unit strings.
    with warnings.catch_warnings(action="ignore"):
        return (_read_fits if kind == "fits" else _read_votable)(path, origin, keys)


def _table_to_read(origin: str, names: Sequence[Iterable[str]], keys: Collection[str]) -> int:
    """Return the place of the table with the most wanted columns; the others may describe it."""
    counts = [sum(name_key(name) in keys for name in own) for own in names]
    if not counts:
        raise InputError(f"{origin}: there is no table in it.")
    if max(counts) and (alike := counts.count(max(counts))) > 1:
        raise InputError(f"{origin}: it holds {alike} tables of this kind, and must hold one.")
    return int(np.argmax(counts))


def _read_fits(path: Path, origin: str, keys: Collection[str]) -> Columns:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(path, memmap=False, character_as_bytes=False) as parts:
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        table = tables[_table_to_read(origin, [each.header["TTYPE*"].values() for each in tables], keys)]
        header, start = table.header, table.fileinfo()["datLoc"]
        if start + table.size > path.stat().st_size:
            raise InputError(f"{origin}: the file is cut short.")
        in_heap = [column for column in detach_heap(header) if is_wanted(column.name, keys)]
        for column in table.columns:
            if not str(column.format).endswith("A"):
                length = max(map(int, re.findall(r"\d+", column.format)), default=1)
                limits.check_array_length(origin, column.name, length)
        rows, before_heap = Table.read(table), header.get("THEAP", header["NAXIS1"] * header["NAXIS2"])
        heap = np.fromfile(path, np.uint8, table.size, offset=start)[before_heap:] if in_heap else np.empty(0)
    columns = from_memory(origin, rows, keys)
    for each in in_heap:
        place, lists = rows.index_column(each.name), each.lists(origin, rows[each.name], heap)
        columns = replace(columns, table=columns.table.set_column(place, each.name, lists))
    return columns


def _read_votable(path: Path, origin: str, keys: Collection[str]) -> Columns:
    from astropy.io import votable

    number = _table_to_read(origin, _checked_fields(path, origin), keys)
    table = votable.parse_single_table(str(path), table_number=number, verify="ignore")
    return from_memory(origin, table.to_table(use_names_over_ids=True), keys)


def _checked_fields(path: Path, origin: str) -> list[list[str]]:
    """Return each table's names. Refuse what would make astropy open another file or address, or waste memory."""
    depth, names = 0, list[list[str]]()
    width, rows = 0, 1

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, width, rows
        tag, depth = tag.rpartition(":")[2], depth + 1
        if depth > limits.XML_DEPTH:
            raise limits.beyond(origin, "its elements are nested too deeply", f"{limits.XML_DEPTH} levels")
        if tag in ("FITS", "PARQUET") or (
            tag == "STREAM" and any(name.rpartition(":")[2] == "href" for name in attributes)
        ):
            raise InputError(f"{origin}: its data are a link to another file. Save the table with the data inside.")
        if tag in ("FIELD", "PARAM"):
            length = math.prod(map(int, re.findall(r"\d+", attributes.get("arraysize", ""))))
            limits.check_array_length(
                origin, attributes.get("name", tag), length // (100 if "har" in attributes.get("datatype", "") else 1)
            )
            width += length * (tag == "FIELD")
        if tag == "TABLE":
            rows = max(rows, int(attributes.get("nrows", 1)))
            names.append([])
        if tag == "FIELD" and names:
            names[-1].append(attributes.get("name", ""))
        if tag == "TR":
            rows += 1

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{origin}: it declares XML entities, which a VOTable does not need.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, refuse_entity
    with path.open("rb") as file:
        parser.ParseFile(file)
    limits.check_unpacked(origin, rows * width, path.stat().st_size)
    return names


def from_memory(origin: str, table: Any, keys: Collection[str]) -> Columns:
    """Convert the wanted columns of an astropy table or a pandas frame. The rest keep only their names."""
    if _is_pandas(table):
        levels = [name for name in table.index.names if name and name not in table.columns]
        frame = table.reset_index(levels) if levels else table
        columns, units = [(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)], {}
    else:
        from astropy.table import Table

        try:
            table = Table(table, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{origin} must be an astropy table, a pandas frame or the name of a file ({error})."
            ) from error
        columns = [(name, table[name]) for name in table.colnames]
        units = {name_key(name): str(getattr(column, "unit", None) or "") for name, column in columns}
    arrays = []
    for name, column in columns:
        try:
            arrays.append(_to_arrow(column) if is_wanted(name, keys) else pa.nulls(len(column)))
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{origin}, column `{name}`: its values are not of one plain type ({error}).") from error
    return Columns(origin, pa.table(arrays, [name for name, _ in columns]), units)


def _is_pandas(data: Any) -> bool:
    return any(kind.__module__.startswith("pandas") for kind in type(data).__mro__)


def _to_arrow(column: Any) -> pa.Array:
    if _is_pandas(column):
        return _to_arrow(column.to_numpy()) if column.dtype == object else pa.array(column, from_pandas=True)
    values, missing = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if values.ndim > 1:
        width = int(np.prod(values.shape[1:]))
        elements = _to_arrow(np.ma.array(values.ravel(), mask=missing.ravel()))
        return pa.LargeListArray.from_arrays(np.arange(len(values) + 1) * width, elements)
    if values.dtype == object and any(isinstance(cell, np.ndarray | list | tuple) for cell in values):
        present = np.array(
            [not absent and np.ndim(cell) > 0 and len(cell) > 0 for cell, absent in zip(values, missing, strict=True)]
        )
        # An empty cell has no type of its own, and must not turn integers into floats.
        cells = list(values[present]) or [np.empty(0)]
        data = np.concatenate([np.asarray(cell).ravel() for cell in cells])
        is_masked = any(isinstance(cell, np.ma.MaskedArray) for cell in cells)
        mask = np.concatenate([np.ma.getmaskarray(cell).ravel() for cell in cells]) if is_masked else False
        lengths = np.zeros(len(values), np.int64)
        lengths[present] = [np.size(cell) for cell in values[present]]
        return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths)], _to_arrow(np.ma.array(data, mask=mask)))
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=missing, from_pandas=values.dtype == object)
