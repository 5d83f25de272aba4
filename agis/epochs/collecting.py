"""The kernel that takes the usable CCD observations out of a table's cells."""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import TIME_ORIGIN_YEAR
from agis.epochs.observations import DR4_REFERENCE_EPOCH, Ccds, fetch_ccds_ahead
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    bits_of,
    double,
    lanes_of_bits,
    load,
    lowest_bit,
    prefetch,
    store_first,
    where,
)

SINCE_ORIGIN_YEARS = DR4_REFERENCE_EPOCH - TIME_ORIGIN_YEAR
_ROWS_AHEAD = 128
_PER_CACHE_LINE = 8


class ArrowColumn(NamedTuple):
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
def _span(column: ArrowColumn, row: int, first: int) -> tuple[int, int]:
    """Return where a row's elements from `first` on begin, and how many fit in lanes."""
    start = column.offsets[unsigned(row)] + first
    return start, max(0, min(column.offsets[unsigned(row + 1)] - start, WIDTH))


@inlined
def _bits_from(bits: np.ndarray, start: int) -> int:
    if not len(bits):
        return -1
    word = 0
    for byte in range(WIDTH // 8 + 1):
        word |= bits[unsigned(min((start >> 3) + byte, len(bits) - 1))] << 8 * byte
    return word >> (start & 7)


@inlined
def _bits_at(column: ArrowColumn, row: int, first: int) -> int:
    """Return a bit for each of a row's elements from `first` on: whether it is there, or true."""
    if not len(column.offsets):
        return -(_bits_from(column.bits, row) & 1)
    start, count = _span(column, row, first)
    return _bits_from(column.bits, start) & ((1 << count) - 1)


@inlined
def _values_at(column: ArrowColumn, row: int, first: int) -> Lanes:
    """Return a row's elements from `first` on, and NaN for those that are missing."""
    if len(column.offsets):
        start, count = _span(column, row, first)
        values = load(column.values, start, 0, count)
    else:
        values = double(column.values[unsigned(row)])
    return where(lanes_of_bits(_bits_at(column, row, first)), values, math.nan)


@inlined
def _fetch_ahead(column: ArrowColumn, row: int) -> None:
    if len(column.offsets):
        prefetch(column.values, column.offsets[unsigned(row)])
        prefetch(column.values, column.offsets[unsigned(row)] + _PER_CACHE_LINE)


class Clock(NamedTuple):
    """The years from DR4's reference epoch are (ticks + delay) / ticks_per_year − SINCE_ORIGIN_YEARS."""

    ticks: ArrowColumn
    delay: ArrowColumn
    ticks_per_year: float


class CcdColumns(NamedTuple):
    clock: Clock
    scan_angle_deg: ArrowColumn
    parallax_factor: ArrowColumn
    colour_factor: ArrowColumn
    position_mas: ArrowColumn
    error_mas: ArrowColumn
    used: ArrowColumn
    ccds_per_row: np.ndarray


@inlined
def _is_number(value: Lanes) -> Lanes:
    return abs(value) > -1


@inlined
def _append_run(table: CcdColumns, row: int, first: int, out: Ccds, count: int) -> int:
    """Write a row's CCDs from `first` on after the `count` in `out`. Returns how many in a row are used and whole."""
    ticks = _values_at(table.clock.ticks, row, first) + _values_at(table.clock.delay, row, first)
    years = ticks * (1 / table.clock.ticks_per_year) - SINCE_ORIGIN_YEARS
    angle, factor = _values_at(table.scan_angle_deg, row, first), _values_at(table.parallax_factor, row, first)
    position, error = _values_at(table.position_mas, row, first), _values_at(table.error_mas, row, first)
    colour = _values_at(table.colour_factor, row, first)
    fields = years, angle, factor, where(_is_number(colour), colour, 0.0), position, error
    for field in range(len(fields)):
        store_first(out[field], count, WIDTH, fields[field])
    is_whole = _is_number(abs(years) + abs(angle) + abs(factor) + abs(position) + abs(error))
    return lowest_bit(~(_bits_at(table.used, row, first) & bits_of(is_whole)))


@inlined
def _append_usable(table: CcdColumns, row: int, out: Ccds, count: int) -> int:
    """Append a row's usable CCDs, and return the new count. Mostly, they are one run."""
    first, stop = 0, table.ccds_per_row[row]
    while first < stop:
        if _bits_at(table.used, row, first) & 1:
            run = min(_append_run(table, row, first, out, count), stop - first)
            count, first = count + run, first + max(run, 1)
        else:
            first += 1
    return count


@kernel
def collect(table: CcdColumns, order: np.ndarray, out: Ccds, ends: np.ndarray) -> None:
    """Write the usable observations of the rows in `order`, and where each row's end. `out` has WIDTH to spare."""
    count = 0
    for place in range(len(order)):
        # A source's rows mostly lie together, but are taken in an order that the processor cannot guess.
        coming = min(place + _ROWS_AHEAD, len(order) - 1)
        for column in (
            table.clock.ticks,
            table.scan_angle_deg,
            table.colour_factor,
            table.position_mas,
            table.error_mas,
        ):
            _fetch_ahead(column, coming)
        fetch_ccds_ahead(out, count)
        ends[place] = count = _append_usable(table, order[place], out, count)
