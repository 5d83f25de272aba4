"""A user's table, and its columns as checked NumPy arrays. Every error names the file and the column."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.errors import InputError
from agis.formats.matching.fill_values import OF_ONE_CCD, fill_values_of
from agis.formats.matching.notice import Account, flag_for
from agis.formats.records import in_one_piece
from agis.formats.units import unit_factor
from agis.formats.writers.cells import offsets_and_elements

_NULL_WORDS = pa.array(["", "null", "nan", "none", "na", "n/a", "#n/a", "--", "---", "masked", "<na>", "~", "\\n"])
_TRUE_WORDS = pa.array(["true", "t", "1", "1.0", "yes"])
_FALSE_WORDS = pa.array(["false", "f", "0", "0.0", "no"])
_NUMBER = r"^-?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_WHOLE_NUMBER = r"^-?\d{1,19}$"
MASK = ".mask"
_SPREADSHEET_DIGITS = 15
_PADDING = " \t\u00a0\u202f\u200b\ufeff'\""


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Return what `source_id`, `sourceId` and ` SOURCE ID` have in common."""
    return re.sub(r"[\W_]", "", name).lower()


@dataclass(frozen=True)
class Columns:
    """Rows of a table from `origin`; the first is row `first_row` + 1 of its data."""

    origin: str
    table: pa.Table
    units: Mapping[str, str] = field(default_factory=dict)
    decimal_comma: bool = False
    first_row: int = 0
    # For a table of array elements, where those of each row end.
    cell_ends: np.ndarray | None = None
    # The keys of text columns that the file declares to be float32.
    singles: frozenset[str] = frozenset()
    account: Account = field(default_factory=Account)
    # The Julian year at which the file says that its positions hold, other than in a column.
    position_epoch: float | None = None

    def __len__(self) -> int:
        return self.table.num_rows

    def in_batches(self, rows: int) -> Iterator["Columns"]:
        for first in range(0, max(len(self), 1), rows):
            yield replace(self, table=self.table.slice(first, rows), first_row=self.first_row + first)

    def with_rows(self, rows: list[int]) -> "Columns":
        return replace(self, table=pa.concat_tables([self.table.slice(row, 1) for row in rows]))

    def without(self, name: str) -> "Columns":
        kept = [place for place, own in enumerate(self._names) if name_key(own.removesuffix(MASK)) != name_key(name)]
        return replace(self, table=self.table.select(kept))

    def with_column(self, name: str, values: pa.Array, unit: str | None = None) -> "Columns":
        """Return the table with this column in place of any of that name, whose unit it keeps unless given one."""
        key = name_key(name)
        if len(places := self._places.get(key, [])) == 1 and self._names[places[0]] + MASK not in self._names:
            table = self.table.set_column(places[0], self._names[places[0]], values)
        else:
            table = self.without(name).table.append_column(name, values)
        units = self.units if unit is None else {**self.units, key: unit}
        return replace(self, table=table, units=units, singles=self.singles - {key})

    @cached_property
    def _names(self) -> list[str]:
        return self.table.column_names

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self._names):
            places.setdefault(name_key(name), []).append(place)
        return places

    def has(self, name: str) -> bool:
        return name_key(name) in self._places

    def heading(self, name: str) -> str:
        """Return what the table itself calls a column."""
        return self.account.headings.get(name, name)

    def about(self, name: str, problem: str) -> str:
        alias = f" (`{own}` in the table)" if name_key(own := self.heading(name)) != name_key(name) else ""
        return f"{self.origin}, column `{name}`{alias}: {problem}"

    def fail(self, name: str, problem: str) -> NoReturn:
        raise InputError(self.about(name, problem))

    def complaint(self, name: str, holds: np.ndarray, problem: str) -> str | None:
        """Name the first row that does not hold, if any; `problem` completes "the value 12 ..."."""
        if holds.all():
            return None
        wrong = int(np.argmin(holds))
        row = wrong if self.cell_ends is None else int(np.searchsorted(self.cell_ends, wrong, "right"))
        value = self.raw(name)[wrong].as_py()
        subject = "the cell" if value is None or value == "" else f"the value {value!r:.60}"
        others = int(np.sum(~holds)) - 1
        ending = f" (and {others:,} more)." if others else "."
        return self.about(name, f"{subject} in row {self.first_row + row + 1} {problem}{ending}")

    def require(self, name: str, holds: np.ndarray, problem: str) -> None:
        """Refuse the table unless every row holds."""
        if complaint := self.complaint(name, holds, problem):
            raise InputError(complaint)

    def require_unique(self, name: str, values: np.ndarray, problem: str = "is repeated") -> None:
        is_first = np.zeros(len(values), dtype=bool)
        is_first[np.unique(values, return_index=True)[1]] = True
        self.require(name, is_first, problem)

    def is_single(self, name: str) -> bool:
        return self.raw(name).type in (pa.float16(), pa.float32()) or name_key(name) in self.singles

    def raw(self, name: str) -> pa.Array:
        if not self.has(name):
            found = ", ".join(self._names)
            given = next(iter(self.account.lookalikes.get(name, ())), "NAME")
            fix = f" If it has another name, give --column {flag_for(name, given)}." if self.account.has_notice else ""
            self.fail(name, f"the column is missing.{fix} The table has: {found[:300]}{'...' * (len(found) > 300)}")
        self.account.taken.add(name)
        places = self._places[name_key(name)]
        first, *repeats = map(self.table.column, places)
        if not all(first.equals(repeat) for repeat in repeats):
            self.fail(name, "the name is used by several columns that differ.")
        column = in_one_piece(first)
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        mask = self._names[places[0]] + MASK
        return self._masked(column, mask) if mask in self._names else column

    def _masked(self, column: pa.Array, mask: str) -> pa.Array:
        if not hasattr(column.type, "value_type"):
            return pc.if_else(self.booleans(mask), None, column)
        offsets, elements = offsets_and_elements(column)
        return pa.LargeListArray.from_arrays(offsets, pc.if_else(pc.list_flatten(self.raw(mask)), None, elements))

    def _cells(self, name: str) -> pa.Array:
        """Return a column, with text trimmed, in lower case and null where it says so."""
        column = self.raw(name)
        if not is_text(column):
            return column
        text = pc.utf8_lower(pc.utf8_trim(without_numpys_names(column.cast(pa.large_string())), _PADDING))
        text = pc.replace_substring(pc.utf8_ltrim(text, "+"), "\u2212", "-")
        text = _without_thousands(text, self.decimal_comma)
        if self.decimal_comma:
            # A point elsewhere in the column means that these commas group thousands.
            has_points = pc.any(pc.match_substring(text, ".")).as_py()
            text = text if has_points else pc.replace_substring(text, ",", ".")
        return pc.if_else(pc.is_in(text, _NULL_WORDS), None, text)

    def _require_match(self, name: str, text: pa.Array, pattern: str, problem: str) -> None:
        self.require(name, _flags(pc.match_substring_regex(text, pattern), True), problem)

    def _cast(self, name: str, column: pa.Array, to: pa.DataType, safe: bool) -> pa.Array:
        try:
            return column.cast(to, safe=safe)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            self.fail(name, f"its values of type {column.type} cannot be read as {to} ({error}).")

    def numbers(self, name: str, unit: str | None = None) -> pa.Array:
        """Return float64 values in `unit`, converted if the file states another. They may be null or infinite."""
        column = self._plain_numbers(name, pa.float64())
        if is_text(column):
            column = self._cells(name)
            self._require_match(name, column, _NUMBER, "is not a number")
        if pa.types.is_temporal(column.type):
            self.fail(name, f"it holds {column.type}, and must hold numbers.")
        column = self._cast(name, column, pa.float64(), safe=False)
        if name_key(name) in self.singles:
            column = column.cast(pa.float32(), safe=False).cast(pa.float64())
        factor = self.unit_factor(name, unit)
        column = self._without_fill_values(name, column)
        return column if factor == 1 else pc.multiply(column, factor)

    def _without_fill_values(self, name: str, column: pa.Array) -> pa.Array:
        fills = fill_values_of(name)
        if not len(fills) or (name in OF_ONE_CCD and not self.account.has_notice):
            return column
        if max(abs(each.as_py() or 0) for each in pc.min_max(column).values()) < fills[len(fills) // 2]:
            return column
        is_fill = pc.is_in(column, pa.array(fills))
        if not self.account.has_notice:
            self.require(name, ~_flags(is_fill, False), "is a fill value; leave an unknown one empty")
        for value in column.filter(is_fill).unique().to_pylist():
            self.account.warn(
                f"took {value:g} in `{self.heading(name)}` for a fill value, and so `{name}` for unknown."
            )
        return pc.if_else(is_fill, None, column)

    def floats(self, name: str, unit: str | None = None, nullable: bool = False) -> np.ndarray:
        """Return finite `numbers`, with NaN for null."""
        values = self.numbers(name, unit).to_numpy(zero_copy_only=False)
        self.require(name, ~np.isinf(values), "is not finite")
        if not nullable:
            self.require(name, ~np.isnan(values), "is empty, and needs a number")
        return values

    def _plain_numbers(self, name: str, kind: pa.DataType) -> pa.Array:
        """Convert text that needs no tidying, which is several times as fast. Other text is returned as it is."""
        column = self.raw(name)
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            text = pc.ascii_trim(column, " ")
            # Arrow would take 0x10 for a whole number.
            if kind == pa.float64() or not pc.any(pc.match_substring(pc.ascii_lower(text), "x")).as_py():
                with suppress(pa.ArrowInvalid):
                    return text.cast(kind)
                with suppress(pa.ArrowInvalid):
                    return pc.if_else(pc.is_in(text, _NULL_WORDS), None, text).cast(kind)
        return column

    def doubles(self, name: str, unit: str | None = None) -> np.ndarray:
        """Return values for which the seven digits of a float32 would cost milliarcseconds."""
        if self.is_single(name):
            self.fail(name, "it has single precision, which is too coarse; write it as 64-bit floats.")
        return self.floats(name, unit)

    def integers(self, name: str, unit: str | None = None) -> np.ndarray:
        """Return exact int64 values; digits that a float may have lost are refused."""
        column = self._plain_numbers(name, pa.int64())
        column = self._cells(name) if is_text(column) else column
        if name_key(name) in self.singles:
            column = column.cast(pa.float32(), safe=False)
        if column.null_count or not pa.types.is_integer(column.type):
            self.require(name, ~_flags(column.is_null(nan_is_null=True), True), "is empty, and needs a whole number")
        if self.unit_factor(name, unit) != 1:
            self.fail(name, f"the unit must be {unit}, as a conversion would lose digits.")
        rounded = "has been through a float and may have lost digits; write the column as 64-bit integers"
        if is_text(column):
            column = pc.replace_substring_regex(column, r"^(-?\d{1,15})\.0*$", r"\1")
            self._require_match(name, column, _NUMBER, "is not a number")
            if not pc.all(pc.match_substring_regex(column, _WHOLE_NUMBER), min_count=0).as_py():
                is_small = np.abs(self.floats(name)) < 1e9
                self.require(name, is_small | _flags(pc.match_substring_regex(column, _WHOLE_NUMBER), True), rounded)
                column = column.cast(pa.float64())
        if pa.types.is_floating(column.type):
            values = column.to_numpy(zero_copy_only=False)
            self.require(name, np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1), rounded)
            self.require(name, values == np.round(values), "is not a whole number")
        elif pa.types.is_boolean(column.type):
            self.fail(name, "it holds true and false, as 8-bit integers do after astropy writes FITS; use 16 bits.")
        elif pa.types.is_temporal(column.type):
            self.fail(name, f"it holds {column.type}, and must hold whole numbers.")
        whole = self._cast(name, column, pa.int64(), safe=True).to_numpy(zero_copy_only=False)
        if name == "source_id" and is_text(self.raw(name)) and _end_in_zeros(whole):
            self.fail(
                name, f"its values end in zeros after {_SPREADSHEET_DIGITS} digits, as a spreadsheet's floats do."
            )
        return whole

    def small_integers(self, name: str) -> np.ndarray:
        """Return `integers`, but leave 8-bit ones as they are, since widening them takes longer than reading them."""
        column = self.raw(name)
        return column.to_numpy() if column.type == pa.int8() and not column.null_count else self.integers(name)

    def nullable_integers(self, name: str) -> pa.Array:
        """Return `integers`, with null for an empty cell."""
        column = self.raw(name)
        is_empty = self._cells(name).is_null(nan_is_null=True)
        if not pc.any(is_empty).as_py() or pa.types.is_null(column.type):
            return pa.nulls(len(self), pa.int64()) if column.null_count else pa.array(self.integers(name))
        filled = self.with_column(name, pc.if_else(is_empty, pa.scalar(0).cast(column.type), column))
        return pa.array(filled.integers(name), mask=_flags(is_empty, True))

    def flags(self, name: str) -> pa.Array:
        """Return `booleans` as Arrow's bits. They may be null."""
        column = self.raw(name)
        return column if pa.types.is_boolean(column.type) else pa.array(self.booleans(name))

    def booleans(self, name: str) -> np.ndarray:
        """Return truth values, with False for null."""
        if pa.types.is_boolean(self.raw(name).type):
            return _flags(self.raw(name), False)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return _flags(pc.ascii_trim(self.raw(name), " ").cast(pa.bool_()), False)
        column = self._cells(name)
        if is_text(column):
            known = pc.or_(pc.is_in(column, _TRUE_WORDS), pc.is_in(column, _FALSE_WORDS))
            self.require(name, _flags(pc.or_(known, column.is_null()), True), "is neither true nor false")
            return _flags(pc.is_in(column, _TRUE_WORDS), False)
        # FITS keeps logical arrays as the letters T and F.
        values = np.nan_to_num(self.floats(name, nullable=True))
        self.require(name, np.isin(values, (0, 1, ord("F"), ord("T"))), "is neither true nor false")
        return np.isin(values, (1, ord("T")))

    def unit_factor(self, name: str, unit: str | None) -> float:
        """Return what brings a column's values to `unit`, which they are taken to have if the table states none."""
        stated = self.units.get(name_key(name))
        if unit:
            self.account.units.setdefault(name, stated or f"{unit}, assumed")
        if not unit or not stated:
            return 1.0
        if (factor := unit_factor(stated, unit)) is None:
            self.fail(name, f"its unit {stated!r} cannot be converted to {unit}.")
        return factor


def is_text(column: pa.Array) -> bool:
    kinds = pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view, pa.types.is_binary
    return any(is_kind(column.type) for is_kind in kinds)


def without_numpys_names(text: pa.Array) -> pa.Array:
    """Turn `np.float64(1.5)`, `np.True_` and `array([1.5])`, as NumPy prints its values, into plain ones."""
    if pc.any(pc.match_substring(text, "np.")).as_py() or pc.any(pc.starts_with(text, "array(")).as_py():
        for printed in (r"np\.\w+\(([^()]*)\)", r"np\.(True|False|nan|inf)_?", r"(?s)^array\((\[.*\])[^\]]*\)$"):
            text = pc.replace_substring_regex(text, printed, r"\1")
    return text


def _end_in_zeros(identifiers: np.ndarray) -> bool:
    """Say whether several long identifiers have all been cut to a spreadsheet's digits, and were not round before."""
    long = identifiers[identifiers >= 10 ** (_SPREADSHEET_DIGITS + 2)]
    lost = np.where(long >= 10 ** (_SPREADSHEET_DIGITS + 3), 10_000, 1000)
    return not np.any(long % lost) and len(np.unique(long[long % 10**8 > 0])) >= 3


def _without_thousands(text: pa.Array, decimal_comma: bool) -> pa.Array:
    """Ungroup a column's digits if a cell such as 1,234.5 shows which mark groups them, and all others agree."""
    spaces = "[ '\u00a0\u202f]"
    choices = [(spaces, "[.,]", spaces), (",", r"\.", ",.*[.,]"), (r"\.", ",", r"\..*[.,]")]
    for mark, point, proof in choices[: 3 if decimal_comma else 2]:
        is_grouped = pc.match_substring_regex(text, rf"^-?[1-9]\d{{0,2}}({mark}\d{{3}})+({point}\d*)?$")
        shows_it = pc.match_substring_regex(text, proof)
        agrees = pc.or_(is_grouped, pc.invert(pc.match_substring_regex(text, mark)))
        if pc.any(pc.and_(is_grouped, shows_it)).as_py() and pc.all(agrees).as_py():
            return pc.replace_substring_regex(text, mark, "")
    return text


def _flags(column: pa.Array, for_null: bool) -> np.ndarray:
    return column.fill_null(for_null).to_numpy(zero_copy_only=False)
