"""Tables of epoch astrometry: a row per transit with arrays of CCD values, as in Gaia DR4, or a row per CCD."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_YEAR, TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.epochs.cells import Arrays, Cells
from agis.epochs.observations import CCD, CCD_FIELDS, DR4_REFERENCE_EPOCH, FACTS, Epochs, Fact
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import format_of, is_zip, read_batches, read_plain_table
from agis.numerics.groups import run_starts
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import prefetch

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
_EARLIEST_YEARS, _LATEST_YEARS = -7.0, 9.0  # from DR4's reference epoch; Gaia observed until 2025
_SINCE_ORIGIN_YEARS = DR4_REFERENCE_EPOCH - TIME_ORIGIN_YEAR
_MISSION_ENDS_YEARS = _SINCE_ORIGIN_YEARS + _LATEST_YEARS
_ROWS_AHEAD, _PER_CACHE_LINE = 8, 8


def is_epoch_file(path: Path) -> bool:
    return format_of(path) is not None or is_zip(path)


def batches_in(path: Path) -> Iterator[Columns]:
    if Path(path.name.lower().removesuffix(".gz")).suffix in _PLAIN_SUFFIXES:
        yield read_plain_table(path, _PLAIN)
        return
    nameless: set[str] = set()
    for batch in read_batches(path, COLUMNS, BATCH_ROWS, product="EPOCH_ASTROMETRY"):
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
        ticks = arrays.cells(name, elements.floats(name, "ns", nullable=True))
        return (
            _Clock(ticks, arrays.floats("obs_time_bary_corr", "ns"), float(NS_PER_YEAR)),
            name,
            "nanoseconds since 2010",
        )
    days = elements.floats(name, nullable=True)
    days = days - np.where(days < _MJD_ORIGIN_JD, TIME_ORIGIN_JD - _MJD_ORIGIN_JD, TIME_ORIGIN_JD)
    return _Clock(arrays.cells(name, days), arrays.constant(0.0), 365.25), name, "a Julian date or an MJD"


def _flags(arrays: Arrays) -> Cells:
    if arrays.table.has("outlier_flag") and not arrays.table.has("used_by_agis_al"):
        return arrays.cells("outlier_flag", arrays.elements("outlier_flag").floats("outlier_flag", nullable=True) == 0)
    if arrays.table.has("used_by_agis_al") or arrays.has_arrays:
        return arrays.cells("used_by_agis_al", arrays.elements("used_by_agis_al").booleans("used_by_agis_al"))
    return arrays.constant(True)


def epochs_of(table: Columns, file: int, for_archive_model: bool) -> Epochs:
    """Return what a table holds. If it names no source, it is all one, whose identifier is the file's number."""
    arrays = Arrays(table)
    clock, time_name, time_meaning = _times(arrays)
    for name in ("colour_factor_al", "agis_source_excess_noise") if for_archive_model else ():
        if not table.has(name):
            table.fail(name, "the column is missing, and the model dr4 needs it. The models robust and dr2 do not.")
    units = dict(zip(_PER_CCD, ("deg", None, None, "mas", "mas"), strict=True))
    angle, factor, colour, position, error = [
        arrays.floats(name, unit) if name != "colour_factor_al" or for_archive_model else arrays.constant(0.0)
        for name, unit in units.items()
    ]
    used, counts = _flags(arrays), arrays.ccds_per_row()
    source_id = (
        table.integers("source_id") if table.has("source_id") or arrays.has_arrays else np.full(len(table), file + 1)
    )

    order = _by_source_and_time(source_id, clock.ticks.at(counts // 2) / clock.ticks_per_year)
    values, ends, smallest_error = (
        np.empty((counts.sum(), CCD_FIELDS)),
        np.empty(len(table), np.int64),
        np.empty(len(table)),
    )
    wrong_row = _collect(
        _Table(clock, angle, factor, colour, position, error, used, counts), order, values, ends, smallest_error
    )
    if wrong_row >= 0:
        table.require(
            time_name, np.arange(len(table)) != wrong_row, f"is not a time of Gaia's mission in {time_meaning}"
        )
    (starts,) = np.nonzero(run_starts(source_id[order]))
    facts = _facts(table, file, smallest_error, order, starts)
    facts["source_id"], offsets = source_id[order[starts]], np.r_[0, ends][np.r_[starts, len(table)]]
    return Epochs(facts, offsets, values[: offsets[-1]].view(CCD).ravel())


def _by_source_and_time(source_id: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Order the rows on one key, which is far faster than on two. `Epochs.settle_order` mends what it rounds off."""
    if np.all(source_id[1:] >= source_id[:-1]):
        rank = np.cumsum(run_starts(source_id))
    else:
        rank = np.unique(source_id, return_inverse=True)[1]
    return np.argsort(rank * (2 * _MISSION_ENDS_YEARS) + np.fmin(np.fmax(years, 0), _MISSION_ENDS_YEARS))


def _facts(table: Columns, file: int, smallest_error: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return FACTS records, without their identifiers. A source's rows begin at each of `starts` in `order`."""
    columns = {Fact.SMALLEST_ERROR: smallest_error}
    for fact, (names, unit) in _FACTS.items():
        if given := next(filter(table.has, names), None):
            columns[fact] = table.floats(given, unit, nullable=True)
    facts = np.empty(len(starts), FACTS)
    for end, extreme in (("low", np.fmin), ("high", np.fmax)):
        facts[end] = np.nan
        facts[end][:, Fact.FILE], facts[end][:, Fact.IS_NAMELESS] = file, not table.has("source_id")
        for fact, column in columns.items():
            facts[end][:, fact] = extreme.reduceat(column.take(order), starts)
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
def _element(cells: Cells, start: int, k: int) -> float:
    return cells.values[unsigned(start + k * cells.step)]


@inlined
def _start(cells: Cells, row: int, coming_row: int) -> int:
    """Rows are taken out of their order in memory, where the processor cannot guess what comes next."""
    prefetch(cells.values, cells.start[coming_row])
    prefetch(cells.values, cells.start[coming_row] + _PER_CACHE_LINE)
    return cells.start[row]


@kernel
def _collect(table: _Table, order: np.ndarray, out: np.ndarray, ends: np.ndarray, smallest_error: np.ndarray) -> int:
    """Write the observations that are used and whole as CCD records. Returns a row with an absurd time, or −1."""
    clock, count = table.clock, unsigned(0)
    years_per_tick = 1 / clock.ticks_per_year
    for place in range(len(order)):
        row, coming, smallest = (
            unsigned(order[place]),
            unsigned(order[min(place + _ROWS_AHEAD, len(order) - 1)]),
            np.inf,
        )
        times, delays, flags = _start(clock.ticks, row, coming), clock.delay.start[row], table.used.start[row]
        angles, factors = _start(table.scan_angle_deg, row, coming), table.parallax_factor.start[row]
        positions, errors = _start(table.position_mas, row, coming), _start(table.error_mas, row, coming)
        colours = _start(table.colour_factor, row, coming)
        has_empty_cell = min(times, delays, flags, angles, factors, positions, errors) < 0
        for k in range(0 if has_empty_cell else table.ccds_per_row[row]):
            ticks = _element(clock.ticks, times, k) + _element(clock.delay, delays, k)
            years = ticks * years_per_tick - _SINCE_ORIGIN_YEARS
            angle, factor = _element(table.scan_angle_deg, angles, k), _element(table.parallax_factor, factors, k)
            position, error = _element(table.position_mas, positions, k), _element(table.error_mas, errors, k)
            if _element(table.used, flags, k) == 1 and not np.isnan(years + angle + factor + position + error):
                if not _EARLIEST_YEARS < years < _LATEST_YEARS:
                    return order[place]
                colour = _element(table.colour_factor, colours, k) if colours >= 0 else 0.0
                out[count, 0], out[count, 1], out[count, 2] = years, angle, factor
                out[count, 3], out[count, 4], out[count, 5] = 0.0 if np.isnan(colour) else colour, position, error
                count, smallest = count + unsigned(1), error if error < smallest else smallest
        ends[place], smallest_error[row] = count, smallest
    return -1
