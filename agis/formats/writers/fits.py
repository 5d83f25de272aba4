"""A FITS binary table, written in pieces, with arrays of variable length as the Gaia archive has them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from agis.constants import TIME_ORIGIN_JD
from agis.formats.units import in_notation
from agis.formats.writers.cells import as_ascii, element_type, is_list, numpy_type, offsets_and_elements
from agis.formats.writers.fits_checksum import add_checksums
from agis.formats.writers.labels import FRAME, REFERENCE_EPOCH, TIME_SCALE, Label
from agis.formats.writers.stamp import FITS_KEYWORDS
from agis.formats.writers.survey import Extent, Survey

_LETTERS = {pa.bool_(): "L", pa.int16(): "I", pa.int32(): "J", pa.int64(): "K", pa.float32(): "E", pa.float64(): "D"}
_BLOCK_BYTES = 2880
_SHORT_POINTERS_REACH_BYTES = 2**31
_OWN_KEYWORDS = ("frame", "time_scale", REFERENCE_EPOCH, *FITS_KEYWORDS)


def _text(column: pa.Array, extent: Extent) -> np.ndarray:
    cells = column.fill_null("").to_numpy(zero_copy_only=False)
    return np.array(cells if extent.is_ascii else list(map(as_ascii, cells)), "S")


def _stored_type(table: Survey, place: int, pointer: str) -> np.dtype:
    extent = table.extents[place]
    if is_list(extent.column.type):
        return np.dtype((pointer, 2))
    if not pa.types.is_string(extent.column.type):
        return (
            np.dtype("u1")
            if pa.types.is_boolean(extent.column.type)
            else numpy_type(extent.column.type).newbyteorder(">")
        )
    widths = [extent.longest] if extent.is_ascii else [_text(each[place], extent).itemsize for each in table.batches()]
    return np.dtype(f"S{max(1, *widths)}")


def write_fits(table: Survey, path: Path) -> None:
    from astropy.io import fits

    lists = [extent for extent in table.extents if is_list(extent.column.type)]
    heap_bytes = sum(extent.n_elements * numpy_type(extent.column.type).itemsize for extent in lists)
    pointer = ">i4" if heap_bytes < _SHORT_POINTERS_REACH_BYTES else ">i8"
    row = np.dtype([(str(place), _stored_type(table, place, pointer)) for place in range(len(table.extents))])
    with path.open("w+b") as file, warnings.catch_warnings(action="ignore"):
        headers = fits.PrimaryHDU().header, _header(table, row, heap_bytes)
        for header in headers:
            header.update(CHECKSUM="", DATASUM="")
            file.write(header.tostring().encode())
        next_row, heap_start, in_heap = file.tell(), file.tell() + table.n_rows * row.itemsize, 0
        for batch in table.batches():
            rows = np.empty(len(batch), row)
            file.seek(heap_start + in_heap)
            for place, (column, extent) in enumerate(zip(batch.columns, table.extents, strict=True)):
                if is_list(column.type):
                    offsets, elements = offsets_and_elements(column)
                    data = extent.big_endian(elements, b"\0")
                    rows[str(place)] = np.c_[np.diff(offsets), in_heap + offsets[:-1] * data.itemsize]
                    in_heap += file.write(data.tobytes())
                elif pa.types.is_string(column.type):
                    rows[str(place)] = _text(column, extent)
                else:
                    rows[str(place)] = extent.big_endian(column, b"\0")
            file.seek(next_row)
            next_row += file.write(rows.tobytes())
        file.seek(heap_start + in_heap)
        file.write(bytes(-file.tell() % _BLOCK_BYTES))
        add_checksums(file, *headers)


def _form(extent: Extent, stored: np.dtype) -> str:
    kind = extent.column.type
    if is_list(kind):
        return f"{'P' if stored.base.itemsize == 4 else 'Q'}{_LETTERS[element_type(kind)]}({extent.longest})"
    return _LETTERS.get(kind) or f"{stored.itemsize}A"


def _header(table: Survey, row: np.dtype, heap_bytes: int) -> Any:
    from astropy.io import fits

    header = fits.BinTableHDU().header
    header.update(NAXIS1=row.itemsize, NAXIS2=table.n_rows, PCOUNT=heap_bytes, TFIELDS=len(table.extents))
    for place, extent in enumerate(table.extents):
        label = Label.of(extent.column)
        cards = {
            "TTYPE": as_ascii(extent.column.name),
            "TFORM": _form(extent, row[place]),
            "TUNIT": as_ascii(in_notation(label.unit, "fits")),
            "TNULL": extent.null,
            "TCOMM": as_ascii(label.description),
            "TUCD": as_ascii(label.ucd),
        }
        header.extend((f"{key}{place + 1}", value) for key, value in cards.items() if value not in ("", None))
    header["RADESYS"], header["TIMESYS"] = FRAME, TIME_SCALE
    header["JDREF"] = TIME_ORIGIN_JD, "origin of the times in ns"
    if epoch := table.meta.get(REFERENCE_EPOCH):
        header["REFEPOCH"] = float(epoch), "epoch of the positions, as a Julian year"
    header.extend((word, as_ascii(table.meta[key])) for key, word in FITS_KEYWORDS.items() if key in table.meta)
    for key, value in table.meta.items():
        if key not in _OWN_KEYWORDS:
            header.add_comment(as_ascii(f"{key}: {value}"))
    return header
