"""FITS tables, which astropy reads once they are found safe. STILTS's `colfits` and `fits-plus` are FITS too."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.matching.headings import Frame, Heading
from agis.formats.matching.request import Layout, Request
from agis.formats.readers.astropy_header import described_headings, holds_objects
from agis.formats.readers.fits_heap import detach_heap
from agis.formats.readers.memory import converted, from_memory
from agis.formats.readers.votable_header import tables_in

_LABELS = ("TTYPE", "TUNIT", "TUCD", "TCOMM")
_TIME_SCALES = ("TAI", "TCB", "TCG", "TDB", "TT", "UT1", "UTC")
_BEGIN, _END = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "--END-ASTROPY-SERIALIZED-COLUMNS--"
_CARD_CHARACTERS = 71


def fits_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    limits.check_whole(origin, path.stat().st_size)
    # The archive's own files draw warnings for their unit strings.
    with warnings.catch_warnings(action="ignore"):
        table = _read(path, origin, request)
    yield from table.in_batches(batch_rows)


def _read(path: Path, origin: str, request: Request) -> Columns:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(path, memmap=False, character_as_bytes=False) as parts:
        tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        headings = _with_frames_of_stilts(
            [_headings(each.header, parts[0].header) for each in tables], parts[0], origin
        )
        number = request.pick_table(origin, headings)
        table = tables[number]
        header, start = table.header, table.fileinfo()["datLoc"]
        if start + table.size > path.stat().st_size:
            raise InputError(f"{origin}: the file is cut short.")
        if _holds_objects(header):
            _check_cells(table, origin)
            return from_memory(origin, Table.read(table, astropy_native=True), request)
        # With its own header there, astropy would join each mask to its column, and so shift those that follow.
        header.remove("COMMENT", ignore_missing=True, remove_all=True)
        layout = request.layout(origin, headings[number])
        if _is_by_columns(header):
            return _by_columns(Table.read(table, mask_invalid=False), layout)
        in_heap = {column.name: column for column in detach_heap(header)}
        _check_cells(table, origin)
        rows, before_heap = Table.read(table), header.get("THEAP", header["NAXIS1"] * header["NAXIS2"])
    heap_columns = {place: in_heap[name] for place in layout.wanted if (name := rows.colnames[place]) in in_heap}
    heap = np.fromfile(path, np.uint8, table.size, offset=start)[before_heap:] if heap_columns else np.empty(0)
    arrays = converted({place: rows.columns[place] for place in layout.wanted if place not in heap_columns}, layout)
    arrays |= {place: column.lists(origin, rows.columns[place], heap) for place, column in heap_columns.items()}
    return layout.batch(arrays, len(rows))


def _check_cells(table: Any, origin: str) -> None:
    for column in table.columns:
        if "A" not in str(column.format):
            length = max(map(int, re.findall(r"\d+", column.format)), default=1)
            limits.check_array_length(origin, column.name, length)


def _holds_objects(header: Any) -> bool:
    """Say whether a column is a time by the FITS standard, or astropy has saved an object as several columns."""
    if any(str(header.get(f"TCTYP{n + 1}")).upper() in _TIME_SCALES for n in range(header["TFIELDS"])):
        return True
    comments = list(header.get("COMMENT", ()))
    if not (_BEGIN in comments and _END in comments):
        return False
    cards = comments[comments.index(_BEGIN) + 1 : comments.index(_END)]
    # A line that fills its card goes on in the next.
    text = "".join(card[:-1] if len(card) == _CARD_CHARACTERS else f"{card}\n" for card in cards)
    return holds_objects(described_headings(text.split("\n"))[1])


def _headings(header: Any, primary: Any) -> list[Heading]:
    keywords = ("RADESYS", "RADECSYS", "EQUINOX", "REFEPOCH")
    frame = Frame.in_keywords({key: header.get(key, primary.get(key)) for key in keywords})
    cards = ([str(header.get(f"{key}{n + 1}", "")).strip() for key in _LABELS] for n in range(header["TFIELDS"]))
    return [Heading(name, unit, ucd, frame).described(words) for name, unit, ucd, words in cards]


def _with_frames_of_stilts(tables: list[list[Heading]], primary: Any, origin: str) -> list[list[Heading]]:
    """TOPCAT and STILTS keep a VOTable's header, with its COOSYS, in the primary array."""
    if not primary.header.get("VOTMETA"):
        return tables
    described = tables_in(io.BytesIO(primary.data.tobytes().rstrip(b"\0")), origin, primary.size)
    frames = {field.heading.name: field.heading.frame for table in described for field in table.fields}
    return [[each._replace(frame=frames.get(each.name, each.frame)) for each in table] for table in tables]


def _is_by_columns(header: Any) -> bool:
    """In `colfits`, the one row has a whole column in each cell, and the last dimension of each counts the rows."""
    shapes = [re.findall(r"\d+", str(header.get(f"TDIM{n}", ""))) for n in range(1, header["TFIELDS"] + 1)]
    return header["NAXIS2"] == 1 and all(shapes) and len({shape[-1] for shape in shapes}) == 1


def _by_columns(row: Any, layout: Layout) -> Columns:
    cells = {place: np.ma.atleast_1d(row.columns[place].data[0]) for place in layout.wanted}
    # A single value is stored as an array of one.
    columns = {place: cell[:, 0] if cell.shape[1:] == (1,) else cell for place, cell in cells.items()}
    return layout.batch(converted(columns, layout), math.prod(row.columns[0].shape[1:2]))
