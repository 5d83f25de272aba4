"""Tables of epoch astrometry: a row per transit with arrays of CCD values, as in Gaia DR4, or a row per CCD."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from agis.constants import NS_PER_DAY, NS_PER_YEAR, TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.epochs.cells import Arrays, Cells
from agis.epochs.collecting import SINCE_ORIGIN_YEARS, CcdColumns, Clock, collect
from agis.epochs.observations import FACTS, LATEST_YEARS, Ccds, Epochs, Fact
from agis.epochs.plausibility import judge_units, require_one_source
from agis.errors import InputError
from agis.formats.columns import Columns, name_key
from agis.formats.kinds import format_of, is_readable, is_zip
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice, flag_for
from agis.formats.matching.request import Request
from agis.formats.reading import read_any, read_batches
from agis.formats.units import MJD_ORIGIN_JD, REDUCED_ORIGIN_JD, date_origin_jd, in_words
from agis.numerics.groups import run_starts
from agis.numerics.kernel import read_only
from agis.numerics.lanes import WIDTH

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
    *("source_id", "name", "obs_time_tcb", "obs_time_bary_corr", *_DAYS, *_PER_CCD, "used_by_agis_al", "outlier_flag"),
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
BATCH_ROWS = 40_000
# How the names of the archive's files of epoch astrometry begin.
PRODUCT = "EPOCH_ASTROMETRY"
_MISSION_ENDS_YEARS = SINCE_ORIGIN_YEARS + LATEST_YEARS
# Each scale of time, its value in 2010, and its days to the unit. Up to 2030 no two overlap, nor any with nanoseconds.
_DATES = {
    "Julian dates": (TIME_ORIGIN_JD, 1.0),
    "MJD": (TIME_ORIGIN_JD - MJD_ORIGIN_JD, 1.0),
    "Julian years": (TIME_ORIGIN_YEAR, 365.25),
}
_DAYS_RECOGNISED = 7305
_TIMES_SAMPLED = 200


def is_epoch_file(path: Path) -> bool:
    """Say whether a file in a folder is to be read. A text file may be a note, so its header decides."""
    if format_of(path) or is_zip(path):
        return True
    if not is_readable(path):
        return False
    notice = Notice()
    # A table whose rows are damaged is still one, and is refused later.
    with suppress(InputError), closing(read_batches(path, _request((), False, notice))) as batches:  # type: ignore[type-var]
        next(batches)
    return any({"centroid_pos_al", "scan_pos_angle"} <= account.headings.keys() for account in notice.accounts)


def _request(more: Collection[str], every_column: bool, notice: Notice | None) -> Request:
    # Where nothing names the sources, any column may be the one that tells them apart.
    return Request(tuple(dict.fromkeys((*COLUMNS, *more))), every_column, notice, or_every_column=("source_id", "name"))


def batches_in(
    path: Path, more: Collection[str] = (), every_column: bool = False, notice: Notice | None = None
) -> Iterator[Columns]:
    """Yield the columns that a fit needs and `more`, or every column. The others keep only their names."""
    nameless: set[str] = set()
    request = _request(more, every_column, notice)
    for batch in map(identified, read_batches(path, request, BATCH_ROWS, PRODUCT, unheaded=_PLAIN)):
        nameless |= set() if batch.has("source_id") else {batch.origin}
        if len(nameless) > 1:
            raise InputError(f"{path}: several of its tables have no `source_id`. Unpack it, to fit each on its own.")
        yield batch


def table_in_memory(
    table: Any, origin: str, more: Collection[str] = (), every_column: bool = False, notice: Notice | None = None
) -> Columns:
    """Return a table's columns as `batches_in` gives a file's."""
    return identified(read_any(table, _request(more, every_column, notice), origin=origin))


def days_since_origin(elements: Columns, name: str, times: pa.Array) -> np.ndarray | None:
    """Return days since 2010 if most of `times`, the numbers of the column `name`, are dates that its unit allows."""
    stated = elements.units.get(name_key(name), "")
    sample = times.take(np.arange(0, len(times), len(times) // _TIMES_SAMPLED + 1)).drop_null().to_numpy()
    origin_jd = date_origin_jd(stated)
    scales = {stated: (TIME_ORIGIN_JD - origin_jd, 1.0)} if origin_jd else _DATES
    for scale, (first, days) in scales.items():
        is_allowed = not stated or in_words(stated) == ("d" if days == 1 else "yr")
        is_inside = (sample > first) & (sample < first + _DAYS_RECOGNISED / days)
        if origin_jd or (is_allowed and 2 * np.sum(is_inside) > np.sum(~np.isnan(sample))):
            if scale == "MJD" and _is_called_a_julian_date(elements, name, stated):
                scale, first = "JD - 2400000", TIME_ORIGIN_JD - REDUCED_ORIGIN_JD
            elements.account.units[name] = scale
            return (times.to_numpy(zero_copy_only=False) - first) * days
    return None


def _is_called_a_julian_date(elements: Columns, name: str, stated: str) -> bool:
    """Five digits under such a name are a Julian date less 2,400,000, which is half a day from an MJD."""
    heading = elements.heading(name)
    if "mjd" in heading.lower() or not re.search("(?i)jd", f"{heading} {stated}"):
        return False
    if "rjd" not in heading.lower():
        fix = f"--column {flag_for(name, f'{heading}[MJD]')}"
        elements.account.doubt(f"took `{heading}` for JD - 2400000. If it is an MJD, give {fix} or call it `mjd`.")
    return True


def _times(arrays: Arrays) -> tuple[Clock, str, str]:
    """Return the times, their column's name, and what it should hold."""
    table = arrays.table
    name = next(filter(table.has, ("obs_time_tcb", *_DAYS)), "obs_time_tcb")
    elements, is_archives = arrays.elements(name), name == "obs_time_tcb"
    if elements.is_single(name):
        elements.fail(name, "it has single precision, which is too coarse; write it as 64-bit numbers.")
    # Only the parallax and proper motion depend on the time, so a float's 32 ns is ample.
    times = elements.numbers(name)
    days, delay = days_since_origin(elements, name, times), arrays.zeros()
    if is_archives and days is None:
        ticks = arrays.cells(name, times if elements.unit_factor(name, "ns") == 1 else elements.numbers(name, "ns"))
        clock = Clock(ticks, arrays.floats("obs_time_bary_corr", "ns"), float(NS_PER_YEAR))
        return clock, name, "nanoseconds since 2010, or in Julian dates"
    if days is None:
        values = times.to_numpy(zero_copy_only=False)
        days = values - np.where(values < MJD_ORIGIN_JD, TIME_ORIGIN_JD - MJD_ORIGIN_JD, TIME_ORIGIN_JD)
    if is_archives and table.has("obs_time_bary_corr"):
        delay = arrays.floats("obs_time_bary_corr", "ns")
        delay = delay._replace(values=read_only(delay.values / NS_PER_DAY))
    elif is_archives:
        table.account.do_without("obs_time_bary_corr", "0")
    return Clock(arrays.cells(name, pa.array(days)), delay, 365.25), name, "a Julian date, an MJD or a Julian year"


def _flags(arrays: Arrays) -> Cells:
    if arrays.table.has("outlier_flag") and not arrays.table.has("used_by_agis_al"):
        is_plain = arrays.elements("outlier_flag").floats("outlier_flag", nullable=True) == 0
        return arrays.cells("outlier_flag", pa.array(is_plain))
    if arrays.table.has("used_by_agis_al") or arrays.has_arrays:
        return arrays.cells("used_by_agis_al", arrays.elements("used_by_agis_al").flags("used_by_agis_al"))
    arrays.table.account.do_without("used_by_agis_al", "true")
    return arrays.all_true()


def epochs_of(table: Columns, file: int, for_archive_model: bool, no_colour: Cells | None = None) -> Epochs:
    """Return what a table holds. If it names no source, it is all one, whose identifier is the file's number.

    The other models read no colour factor, and get `no_colour` or zeros in its place.
    """
    arrays = Arrays(table)
    clock, time_name, time_meaning = _times(arrays)
    for name in ("colour_factor_al", "agis_source_excess_noise") if for_archive_model else ():
        if not table.has(name):
            table.fail(name, "the column is missing, and the model dr4 needs it. The other models do not.")
    units = dict(zip(_PER_CCD, ("deg", None, None, "mas", "mas"), strict=True))
    angle, factor, colour, position, error = [
        arrays.floats(name, unit) if name != "colour_factor_al" or for_archive_model else no_colour or arrays.zeros()
        for name, unit in units.items()
    ]
    used, counts = _flags(arrays), arrays.ccds_per_row()
    source_id = (
        table.integers("source_id") if table.has("source_id") or arrays.has_arrays else np.full(len(table), file + 1)
    )

    order = _by_source_and_time(source_id, clock.ticks.middles() / clock.ticks_per_year)
    ccds, ends = Ccds(*np.empty((len(Ccds._fields), counts.sum() + WIDTH))), np.zeros(len(table) + 1, np.int64)
    collect(CcdColumns(clock, angle, factor, colour, position, error, used, counts), order, ccds, ends[1:])
    ccds = ccds.rows(slice(ends[-1]))
    used_rows = order[np.diff(ends) > 0]
    judge_units(table, ccds, used_rows, time_name, time_meaning)
    if not table.has("source_id"):
        table.account.do_without("source_id", "the file's number")
        require_one_source(table, ccds, used_rows)
    (starts,) = np.nonzero(run_starts(source_id[order]))
    facts = _facts(table, file, order, starts)
    facts["source_id"] = source_id[order[starts]]
    return Epochs(facts, ends[np.r_[starts, len(table)]], ccds)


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
        else:
            table.account.do_without(names[0], "0" if fact == Fact.RADIAL_VELOCITY else None)
    return facts
