"""Columns whose cells hold an array each, as lists or as text, and columns of single values, seen alike."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.formats import limits
from agis.formats.columns import Columns, is_text, without_numpys_names
from agis.numerics.kernel import inlined, read_only, unsigned
from agis.numerics.lanes import WIDTH, Lanes, double, lanes_of_bits, load, prefetch, where

_NO_VALUES, _NO_BITS, _NO_OFFSETS = (read_only(np.empty(0, kind)) for kind in (np.float64, np.uint8, np.int64))
_PER_CACHE_LINE = 8


class Cells(NamedTuple):
    """A column in Arrow's own memory. Row i has the elements from offsets[i] up to offsets[i + 1].

    Without offsets, it has element i for every CCD. Bit k says whether element k is there, or is true in a
    column of flags. Without bits, all are.
    """

    values: np.ndarray
    bits: np.ndarray
    offsets: np.ndarray

    def middles(self) -> np.ndarray:
        """Return the middle element of each row. That of an empty cell or a null may be any number."""
        if not len(self.offsets):
            return self.values
        middle = (self.offsets[:-1] + self.offsets[1:]) // 2
        return self.values.take(middle, mode="clip") if len(self.values) else np.zeros(len(middle))


@inlined
def _span(cells: Cells, row: int, first: int) -> tuple[int, int]:
    """Return where a row's elements from `first` on begin, and how many fit in lanes."""
    start = cells.offsets[unsigned(row)] + first
    return start, max(0, min(cells.offsets[unsigned(row + 1)] - start, WIDTH))


@inlined
def _bits_from(bits: np.ndarray, start: int) -> int:
    if not len(bits):
        return -1
    word = 0
    for byte in range(WIDTH // 8 + 1):
        word |= bits[unsigned(min((start >> 3) + byte, len(bits) - 1))] << 8 * byte
    return word >> (start & 7)


@inlined
def bits_at(cells: Cells, row: int, first: int) -> int:
    """Return a bit for each of a row's elements from `first` on: whether it is there, or true."""
    if not len(cells.offsets):
        return -(_bits_from(cells.bits, row) & 1)
    start, count = _span(cells, row, first)
    return _bits_from(cells.bits, start) & ((1 << count) - 1)


@inlined
def values_at(cells: Cells, row: int, first: int) -> Lanes:
    """Return a row's elements from `first` on, and NaN for those that are missing."""
    if len(cells.offsets):
        start, count = _span(cells, row, first)
        values = load(cells.values, start, 0, count)
    else:
        values = double(cells.values[unsigned(row)])
    return where(lanes_of_bits(bits_at(cells, row, first)), values, math.nan)


@inlined
def fetch_ahead(cells: Cells, row: int) -> None:
    if len(cells.offsets):
        prefetch(cells.values, cells.offsets[unsigned(row)])
        prefetch(cells.values, cells.offsets[unsigned(row)] + _PER_CACHE_LINE)


class Arrays:
    """A table's columns as elements, whether its cells hold arrays or single values."""

    def __init__(self, table: Columns) -> None:
        self.table, self._offsets = table, dict[str, np.ndarray]()

    def elements(self, name: str) -> Columns:
        table, lists = self.table, _as_lists(self.table, name)
        if lists is None:
            return table
        if pa.types.is_nested(lists.type.value_type):
            table.fail(name, "it holds arrays of arrays, and the limit is one level.")
        self._offsets[name] = offsets = _offsets_of(lists)
        limits.check_array_length(table.origin, name, np.diff(offsets).max(initial=0))
        return replace(table, table=pa.table({name: pc.list_flatten(lists)}), cell_ends=offsets[1:])

    def lengths(self, name: str) -> np.ndarray:
        """Return the number of a column's elements in each row."""
        self.elements(name)
        return np.diff(self._offsets[name]) if name in self._offsets else np.ones(len(self.table), np.int64)

    def cells(self, name: str, elements: pa.Array) -> Cells:
        """Return float64 or boolean elements in the rows of the column `name`."""
        is_flag = pa.types.is_boolean(elements.type)
        elements = elements.fill_null(False) if is_flag and elements.null_count else elements
        # In a slice, the first bit need not begin a byte.
        elements = pa.concat_arrays([elements]) if elements.offset else elements
        presence, content = (buffer or b"" for buffer in elements.buffers())
        return Cells(
            _NO_VALUES if is_flag else read_only(np.frombuffer(content, np.float64, len(elements))),
            read_only(np.frombuffer(content if is_flag else presence, np.uint8)),
            read_only(self._offsets.get(name, _NO_OFFSETS)),
        )

    def floats(self, name: str, unit: str | None = None) -> Cells:
        return self.cells(name, self.elements(name).numbers(name, unit))

    def zeros(self) -> Cells:
        return Cells(read_only(np.zeros(len(self.table))), _NO_BITS, _NO_OFFSETS)

    @staticmethod
    def all_true() -> Cells:
        return Cells(_NO_VALUES, _NO_BITS, _NO_OFFSETS)

    @property
    def has_arrays(self) -> bool:
        return bool(self._offsets)

    def ccds_per_row(self) -> np.ndarray:
        counts, lengths = np.ones(len(self.table), np.int64), {name: np.diff(at) for name, at in self._offsets.items()}
        for own in lengths.values():
            np.maximum(counts, own, out=counts)
        for name, own in lengths.items():
            self.table.require(name, (own == 0) | (own == counts), "is shorter than the row's other arrays")
        return counts


def _offsets_of(lists: pa.Array) -> np.ndarray:
    """Return the offsets into the flattened elements, which leave out those of a null cell."""
    if lists.null_count or not (pa.types.is_list(lists.type) or pa.types.is_large_list(lists.type)) or not len(lists):
        return np.r_[0, np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy(), dtype=np.int64)]
    offsets = lists.offsets.to_numpy().astype(np.int64, copy=False)
    return offsets - offsets[0] if offsets[0] else offsets


def _as_lists(table: Columns, name: str) -> pa.Array | None:
    """Return a column of arrays as lists, or None for a column of single values."""
    column = table.raw(name)
    if not is_text(column):
        return column if hasattr(column.type, "value_type") else None
    text = without_numpys_names(pc.ascii_trim_whitespace(column.cast(pa.large_string())))
    opens = pc.is_in(pc.utf8_slice_codeunits(text, 0, 1), pa.array(["(", "[", "{"], pa.large_string()))
    if not pc.any(opens).as_py():
        return None
    closes = pc.or_(pc.or_(pc.ends_with(text, ")"), pc.ends_with(text, "]")), pc.ends_with(text, "}"))
    table.require(
        name,
        pc.equal(opens, closes.fill_null(False)).to_numpy(zero_copy_only=False),
        "is an array without one of its brackets",
    )
    if pc.any(pc.or_(pc.starts_with(text, "[["), pc.starts_with(text, "(("))).as_py():
        table.fail(name, "it holds arrays of arrays, and the limit is one level.")
    inside = pc.ascii_trim(text, "()[]{} \t\n")
    inside = pc.if_else(pc.and_(opens, pc.greater(pc.binary_length(inside), 0)), inside, None)
    bare = pc.if_else(opens, None, text)
    table.require(
        name,
        np.isnan(replace(table, table=pa.table({name: bare})).floats(name, nullable=True)),
        "is not an array like others in its column, where brackets mean an array and never a minus sign",
    )
    return (
        pc.split_pattern(inside, ",")
        if pc.any(pc.match_substring(inside, ",")).as_py()
        else pc.ascii_split_whitespace(inside)
    )
