"""Tables of epoch astrometry: a row per transit with arrays of CCD values, as in Gaia DR4, or a row per CCD."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from agis.constants import NS_PER_YEAR, TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.epochs.cells import Arrays, Cells, bits_at, fetch_ahead, values_at
from agis.epochs.observations import (
    DR4_REFERENCE_EPOCH,
    EARLIEST_YEARS,
    FACTS,
    LATEST_YEARS,
    Ccds,
    Epochs,
    Fact,
    fetch_ccds_ahead,
)
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import format_of, is_zip, read_batches, read_plain_table
from agis.numerics.groups import run_starts
from agis.numerics.kernel import inlined, kernel
from agis.numerics.lanes import WIDTH, Lanes, bits_of, lowest_bit, store_first, where

_DAYS = ("epoch", "mjd", "jd", "bjd")
_PER_CCD = ("scan_pos_angle", "parallax_factor_al", "colour_factor_al", "centroid_pos_al", "centroid_pos_error_al")
_FACTS = {
    Fact.RA0: (("ra0",), "deg"),
    Fact.DEC0: (("dec0",), "deg"),
    Fact.AGIS_EXCESS_NOISE: (("agis_source_excess_noise",), "mas"),
    Fact.G_MAG: (("phot_g_mean_mag", "g_mag"), None),
    Fact.RADIAL_VELOCITY: (("radial_velocity",), "km / s"),
}
COLUMNS = (
    *("source_id", "obs_time_tcb", "obs_time_bary_corr", *_DAYS, *_PER_CCD, "used_by_agis_al", "outlier_flag"),
    *(name for names, _ in _FACTS.values() for name in names),
)
# The table that was published with Gaia BH3 (Panuzzo et al. 2024) has no header.
_PLAIN = (
    "transit_id",
    "ccd",
    "bjd",
    "centroid_pos_al",
    "centroid_pos_error_al",
    "parallax_factor_al",
    "scan_pos_angle",
    "outlier_flag",
)
_PLAIN_SUFFIXES = (".dat", ".txt")
BATCH_ROWS = 40_000
_MJD_ORIGIN_JD = 2_400_000.5
_SINCE_ORIGIN_YEARS = DR4_REFERENCE_EPOCH - TIME_ORIGIN_YEAR
_MISSION_ENDS_YEARS = _SINCE_ORIGIN_YEARS + LATEST_YEARS
_ROWS_AHEAD = 128


def is_epoch_file(path: Path) -> bool:
    return format_of(path) is not None or is_zip(path)


def batches_in(path: Path, more: Collection[str] = (), every_column: bool = False) -> Iterator[Columns]:
    """Yield the columns that a fit needs and `more`, or every column. The others keep only their names."""
    if Path(path.name.lower().removesuffix(".gz")).suffix in _PLAIN_SUFFIXES:
        yield read_plain_table(path, _PLAIN)
        return
    nameless: set[str] = set()
    for batch in read_batches(path, (*COLUMNS, *more), BATCH_ROWS, "EPOCH_ASTROMETRY", every_column):
        nameless |= set() if batch.has("source_id") else {batch.origin}
        if len(nameless) > 1:
            raise InputError(f"{path}: several of its tables have no `source_id`. Unpack it, to fit each on its own.")
        yield batch


class _Clock(NamedTuple):
    """The years from DR4's reference epoch are (ticks + delay) / ticks_per_year − _SINCE_ORIGIN_YEARS."""

    ticks: Cells
    delay: Cells
    ticks_per_year: float


def _times(arrays: Arrays) -> tuple[_Clock, str, str]:
    """Return the times, their column's name, and what it should hold."""
    table = arrays.table
    name = "obs_time_tcb" if table.has("obs_time_tcb") else next(filter(table.has, _DAYS), "obs_time_tcb")
    elements = arrays.elements(name)
    if elements.is_single(name):
        elements.fail(name, "it has single precision, which is too coarse; write it as 64-bit numbers.")
    if name == "obs_time_tcb":
        # Only the parallax and proper motion depend on the time, so a float's 32 ns is ample.
        ticks = arrays.cells(name, elements.numbers(name, "ns"))
        return (
            _Clock(ticks, arrays.floats("obs_time_bary_corr", "ns"), float(NS_PER_YEAR)),
            name,
            "nanoseconds since 2010",
        )
    days = elements.numbers(name).to_numpy(zero_copy_only=False)
    days = days - np.where(days < _MJD_ORIGIN_JD, TIME_ORIGIN_JD - _MJD_ORIGIN_JD, TIME_ORIGIN_JD)
    return _Clock(arrays.cells(name, pa.array(days)), arrays.zeros(), 365.25), name, "a Julian date or an MJD"


def _flags(arrays: Arrays) -> Cells:
    if arrays.table.has("outlier_flag") and not arrays.table.has("used_by_agis_al"):
        is_plain = arrays.elements("outlier_flag").floats("outlier_flag", nullable=True) == 0
        return arrays.cells("outlier_flag", pa.array(is_plain))
    if arrays.table.has("used_by_agis_al") or arrays.has_arrays:
        return arrays.cells("used_by_agis_al", arrays.elements("used_by_agis_al").flags("used_by_agis_al"))
    return arrays.all_true()


def epochs_of(table: Columns, file: int, for_archive_model: bool) -> Epochs:
    """Return what a table holds. If it names no source, it is all one, whose identifier is the file's number."""
    arrays = Arrays(table)
    clock, time_name, time_meaning = _times(arrays)
    for name in ("colour_factor_al", "agis_source_excess_noise") if for_archive_model else ():
        if not table.has(name):
            table.fail(name, "the column is missing, and the model dr4 needs it. The models robust and dr2 do not.")
    units = dict(zip(_PER_CCD, ("deg", None, None, "mas", "mas"), strict=True))
    angle, factor, colour, position, error = [
        arrays.floats(name, unit) if name != "colour_factor_al" or for_archive_model else arrays.zeros()
        for name, unit in units.items()
    ]
    used, counts = _flags(arrays), arrays.ccds_per_row()
    source_id = (
        table.integers("source_id") if table.has("source_id") or arrays.has_arrays else np.full(len(table), file + 1)
    )

    order = _by_source_and_time(source_id, clock.ticks.middles() / clock.ticks_per_year)
    ccds, ends = Ccds(*np.empty((len(Ccds._fields), counts.sum() + WIDTH))), np.zeros(len(table) + 1, np.int64)
    _collect(_Table(clock, angle, factor, colour, position, error, used, counts), order, ccds, ends[1:])
    ccds = ccds.rows(slice(ends[-1]))
    if ends[-1] and not _any_in_mission(ccds.years):
        is_used = np.isin(np.arange(len(table)), order[np.diff(ends) > 0])
        table.require(time_name, ~is_used, f"is not a time of Gaia's mission in {time_meaning}")
    (starts,) = np.nonzero(run_starts(source_id[order]))
    facts = _facts(table, file, order, starts)
    facts["source_id"] = source_id[order[starts]]
    return Epochs(facts, ends[np.r_[starts, len(table)]], ccds)


def _any_in_mission(years: np.ndarray) -> bool:
    """One absurd time costs its source. If all are absurd, the column has another unit or origin."""
    return EARLIEST_YEARS < years[0] < LATEST_YEARS or bool(np.any((years > EARLIEST_YEARS) & (years < LATEST_YEARS)))


def _by_source_and_time(source_id: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Order the rows on one key, which is far faster than on two. `Epochs.settle_order` mends what it rounds off."""
    if np.all(source_id[1:] >= source_id[:-1]):
        rank = np.cumsum(run_starts(source_id))
    else:
        rank = np.unique(source_id, return_inverse=True)[1]
    return np.argsort(rank * (2 * _MISSION_ENDS_YEARS) + np.fmin(np.fmax(years, 0), _MISSION_ENDS_YEARS))


def _facts(table: Columns, file: int, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return FACTS records, without their identifiers. A source's rows begin at each of `starts` in `order`."""
    facts = np.empty(len(starts), FACTS)
    for end in ("low", "high"):
        facts[end] = np.nan
        facts[end][:, Fact.FILE], facts[end][:, Fact.IS_NAMELESS] = file, not table.has("source_id")
    for fact, (names, unit) in _FACTS.items():
        if given := next(filter(table.has, names), None):
            values = table.numbers(given, unit).to_numpy(zero_copy_only=False).take(order)
            facts["low"][:, fact], facts["high"][:, fact] = (
                each.reduceat(values, starts) for each in (np.fmin, np.fmax)
            )
    return facts


class _Table(NamedTuple):
    clock: _Clock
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
def _append_run(table: _Table, row: int, first: int, out: Ccds, count: int) -> int:
    """Write a row's CCDs from `first` on after the `count` in `out`. Returns how many in a row are used and whole."""
    ticks = values_at(table.clock.ticks, row, first) + values_at(table.clock.delay, row, first)
    years = ticks * (1 / table.clock.ticks_per_year) - _SINCE_ORIGIN_YEARS
    angle, factor = values_at(table.scan_angle_deg, row, first), values_at(table.parallax_factor, row, first)
    position, error = values_at(table.position_mas, row, first), values_at(table.error_mas, row, first)
    colour = values_at(table.colour_factor, row, first)
    fields = years, angle, factor, where(_is_number(colour), colour, 0.0), position, error
    for field in range(len(fields)):
        store_first(out[field], count, WIDTH, fields[field])
    is_whole = _is_number(abs(years) + abs(angle) + abs(factor) + abs(position) + abs(error))
    return lowest_bit(~(bits_at(table.used, row, first) & bits_of(is_whole)))


@inlined
def _append_usable(table: _Table, row: int, out: Ccds, count: int) -> int:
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
def _collect(table: _Table, order: np.ndarray, out: Ccds, ends: np.ndarray) -> None:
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
