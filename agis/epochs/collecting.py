"""The kernel that takes the usable CCD observations out of a table's cells."""

from typing import NamedTuple

import numpy as np

from agis.constants import TIME_ORIGIN_YEAR
from agis.epochs.cells import Cells, bits_at, fetch_ahead, values_at
from agis.epochs.observations import DR4_REFERENCE_EPOCH, Ccds, fetch_ccds_ahead
from agis.numerics.kernel import inlined, kernel
from agis.numerics.lanes import WIDTH, Lanes, bits_of, lowest_bit, store_first, where

SINCE_ORIGIN_YEARS = DR4_REFERENCE_EPOCH - TIME_ORIGIN_YEAR
_ROWS_AHEAD = 128


class Clock(NamedTuple):
    """The years from DR4's reference epoch are (ticks + delay) / ticks_per_year − SINCE_ORIGIN_YEARS."""

    ticks: Cells
    delay: Cells
    ticks_per_year: float


class CcdColumns(NamedTuple):
    clock: Clock
    scan_angle_deg: Cells
    parallax_factor: Cells
    colour_factor: Cells
    position_mas: Cells
    error_mas: Cells
    used: Cells
    ccds_per_row: np.ndarray


@inlined
def _is_number(value: Lanes) -> Lanes:
    return abs(value) > -1


@inlined
def _append_run(table: CcdColumns, row: int, first: int, out: Ccds, count: int) -> int:
    """Write a row's CCDs from `first` on after the `count` in `out`. Returns how many in a row are used and whole."""
    ticks = values_at(table.clock.ticks, row, first) + values_at(table.clock.delay, row, first)
    years = ticks * (1 / table.clock.ticks_per_year) - SINCE_ORIGIN_YEARS
    angle, factor = values_at(table.scan_angle_deg, row, first), values_at(table.parallax_factor, row, first)
    position, error = values_at(table.position_mas, row, first), values_at(table.error_mas, row, first)
    colour = values_at(table.colour_factor, row, first)
    fields = years, angle, factor, where(_is_number(colour), colour, 0.0), position, error
    for field in range(len(fields)):
        store_first(out[field], count, WIDTH, fields[field])
    is_whole = _is_number(abs(years) + abs(angle) + abs(factor) + abs(position) + abs(error))
    return lowest_bit(~(bits_at(table.used, row, first) & bits_of(is_whole)))


@inlined
def _append_usable(table: CcdColumns, row: int, out: Ccds, count: int) -> int:
    """Returns the new count. Mostly, all of a row's usable CCDs are one run."""
    first, stop = 0, table.ccds_per_row[row]
    while first < stop:
        if bits_at(table.used, row, first) & 1:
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
        for cells in (
            table.clock.ticks,
            table.scan_angle_deg,
            table.colour_factor,
            table.position_mas,
            table.error_mas,
        ):
            fetch_ahead(cells, coming)
        fetch_ccds_ahead(out, count)
        ends[place] = count = _append_usable(table, order[place], out, count)
