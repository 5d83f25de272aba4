"""Columns whose cells hold an array each, as lists or as text, and columns of single values, seen alike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.formats import limits
from agis.formats.columns import Columns, is_text
from agis.numerics.kernel import read_only


class Cells(NamedTuple):
    """Element k of row i is values[start[i] + k × step]. A cell that is empty starts at −1."""

    values: np.ndarray
    start: np.ndarray
    step: int

    def at(self, elements: np.ndarray) -> np.ndarray:
        """Return one element of each row, and 0 for an empty cell."""
        if not len(self.values):
            return np.zeros(len(self.start))
        return np.where(self.start >= 0, self.values.take(self.start + self.step * elements, mode="clip"), 0)


class Arrays:
    """A table's columns as elements, whether its cells hold arrays or single values."""

    def __init__(self, table: Columns) -> None:
        self.table, self._lengths, self._ends = table, dict[str, np.ndarray](), dict[str, np.ndarray]()

    def elements(self, name: str) -> Columns:
        table, lists = self.table, _as_lists(self.table, name)
        if lists is None:
            return table
        self._lengths[name] = lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        self._ends[name] = np.cumsum(lengths)
        limits.check_array_length(table.origin, name, lengths.max(initial=0))
        if pa.types.is_nested(lists.type.value_type):
            table.fail(name, "it holds arrays of arrays, and the limit is one level.")
        return replace(table, table=pa.table({name: pc.list_flatten(lists)}), cell_ends=self._ends[name])

    def cells(self, name: str, values: np.ndarray) -> Cells:
        n, values = len(self.table), read_only(values)
        if (lengths := self._lengths.get(name)) is None:
            return Cells(values, np.arange(n), 0)
        return Cells(values, np.where(lengths > 0, self._ends[name] - lengths, -1), 1)

    def floats(self, name: str, unit: str | None = None) -> Cells:
        return self.cells(name, self.elements(name).floats(name, unit, nullable=True))

    def constant(self, value: float | bool) -> Cells:
        return self.cells("", np.full(len(self.table), value))

    @property
    def has_arrays(self) -> bool:
        return bool(self._lengths)

    def ccds_per_row(self) -> np.ndarray:
        counts = np.maximum.reduce([np.ones(len(self.table), np.int64), *self._lengths.values()])
        for name, lengths in self._lengths.items():
            self.table.require(name, (lengths == 0) | (lengths == counts), "is shorter than the row's other arrays")
        return counts


def _as_lists(table: Columns, name: str) -> pa.Array | None:
    """Return a column of arrays as lists, or None for a column of single values."""
    column = table.raw(name)
    if not is_text(column):
        return column if hasattr(column.type, "value_type") else None
    text = pc.ascii_trim_whitespace(column.cast(pa.large_string()))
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
        "is not an array like the rest of its column",
    )
    return (
        pc.split_pattern(inside, ",")
        if pc.any(pc.match_substring(inside, ",")).as_py()
        else pc.ascii_split_whitespace(inside)
    )
