"""Arrays of variable length in a FITS table, as Gaia's archive writes them.

astropy would make a Python object of every cell, which takes twenty times as long, and it fails on `TNULL`.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits

_ELEMENTS = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_FORMAT = re.compile(rf"1?([PQ])([{''.join(_ELEMENTS)}])(\(\d*\))?")
# astropy up to 7.2.0 wrote 1 for true.
_TRUE = (ord("T"), 1)


class HeapColumn(NamedTuple):
    """A column whose cells hold a length and a place in the heap, which follows the rows."""

    name: str
    letter: str
    null: int | None
    scale: float
    zero: float

    def lists(self, origin: str, cells: np.ndarray, heap: np.ndarray) -> pa.Array:
        kind, (lengths, places) = np.dtype(_ELEMENTS[self.letter]), np.asarray(cells, np.int64).T
        limits.check_array_length(origin, self.name, lengths.max(initial=0))
        is_outside = (lengths < 0) | (lengths > 0) & ((places < 0) | (places > len(heap) - lengths * kind.itemsize))
        if is_outside.any():
            raise InputError(f"{origin}, column `{self.name}`: row {is_outside.argmax() + 1} points outside the table.")
        offsets = np.r_[0, np.cumsum(lengths)]
        limits.check_unpacked(origin, offsets[-1] * kind.itemsize, len(heap))
        # An element may begin at any byte.
        at_every_byte = np.ndarray(max(len(heap) - kind.itemsize + 1, 0), kind, heap, strides=(1,))
        starts = np.repeat(places - kind.itemsize * offsets[:-1], lengths) + kind.itemsize * np.arange(offsets[-1])
        return pa.LargeListArray.from_arrays(offsets, self._values(at_every_byte[starts].astype(kind.type)))

    def _values(self, stored: np.ndarray) -> pa.Array:
        if self.letter == "L":
            return pa.array(np.isin(stored, _TRUE))
        values = stored if (self.scale, self.zero) == (1, 0) else stored.astype(float) * self.scale + self.zero
        return pa.array(values, mask=None if self.null is None else stored == self.null)


def detach_heap(header: Any) -> list[HeapColumn]:
    """Change a table's header, so that astropy reads each such column's lengths and places as plain integers."""
    columns = []
    for n in range(1, header["TFIELDS"] + 1):
        if found := _FORMAT.fullmatch(header[f"TFORM{n}"].strip()):
            null, scale, zero = header.pop(f"TNULL{n}", None), header.pop(f"TSCAL{n}", 1), header.pop(f"TZERO{n}", 0)
            columns.append(HeapColumn(header.get(f"TTYPE{n}", ""), found[2], null, scale, zero))
            header[f"TFORM{n}"] = {"P": "2J", "Q": "2K"}[found[1]]
            header.remove(f"TDIM{n}", ignore_missing=True)
    return columns
