"""What a user's table of epoch astrometry means, for `agis fit` and `agis import` alike.

It has a row per transit with arrays of CCD values, as in Gaia DR4, or a row per CCD.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import NS_PER_DAY, NS_PER_YEAR, TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.epochs.checks import judge_units, require_one_source
from agis.epochs.collecting import SINCE_ORIGIN_YEARS, ArrowColumn, CcdColumns, Clock, collect
from agis.epochs.observations import LATEST_YEARS, Ccds, Epochs, Fact, facts_of_rows
from agis.formats import limits
from agis.formats.columns import Columns, is_text, name_key, without_numpys_names
from agis.formats.matching.notice import flag_for
from agis.formats.units import MJD_ORIGIN_JD, REDUCED_ORIGIN_JD, date_origin_jd, in_words
from agis.formats.writers.cells import offsets_and_elements
from agis.numerics.groups import run_starts
from agis.numerics.kernel import read_only
from agis.numerics.lanes import WIDTH

DATE_COLUMNS = ("epoch", "mjd", "jd", "bjd")
# The columns of an observation's values, with their units. Only the model dr4 needs the colour factor.
VALUE_COLUMNS = {
    "scan_pos_angle": "deg",
    "parallax_factor_al": None,
    "colour_factor_al": None,
    "centroid_pos_al": "mas",
    "centroid_pos_error_al": "mas",
}
_FACTS = {
    Fact.RA0: (("ra0",), "deg"),
    Fact.DEC0: (("dec0",), "deg"),
    Fact.AGIS_EXCESS_NOISE: (("agis_source_excess_noise",), "mas"),
    Fact.G_MAG: (("phot_g_mean_mag", "g_mag"), None),
    Fact.RADIAL_VELOCITY: (("radial_velocity",), "km / s"),
}
COLUMNS = (
    *("source_id", "name", "obs_time_tcb", "obs_time_bary_corr", *DATE_COLUMNS, *VALUE_COLUMNS),
    *("used_by_agis_al", "outlier_flag"),
    *(name for names, _ in _FACTS.values() for name in names),
)
_MISSION_ENDS_YEARS = SINCE_ORIGIN_YEARS + LATEST_YEARS
# Each scale of time, its value in 2010, and its days to the unit. Up to 2030 no two overlap, nor any with nanoseconds.
_DATES = {
    "Julian dates": (TIME_ORIGIN_JD, 1.0),
    "MJD": (TIME_ORIGIN_JD - MJD_ORIGIN_JD, 1.0),
    "Julian years": (TIME_ORIGIN_YEAR, 365.25),
}
_DAYS_RECOGNISED = 7305
_TIMES_SAMPLED = 200
_NO_VALUES, _NO_BITS, _NO_OFFSETS = (read_only(np.empty(0, kind)) for kind in (np.float64, np.uint8, np.int64))


class Times(NamedTuple):
    """The times of a table's observations, from whichever column has them."""

    name: str
    elements: Columns
    values: pa.Array  # float64 since 2010: days if `are_days`, and else nanoseconds
    are_days: bool
    has_delay: bool  # whether `obs_time_bary_corr` is to be added, for the time at the barycentre


class EpochTable:
    """A batch's columns as elements, whether its cells hold arrays, as lists or as text, or single values."""

    def __init__(self, table: Columns) -> None:
        self.table = table
        self.offsets: dict[str, np.ndarray] = {}  # of the rows, in each column of arrays that has been read

    @property
    def has_arrays(self) -> bool:
        """Whether any of the columns that have been read so far holds arrays."""
        return bool(self.offsets)

    def elements(self, name: str) -> Columns:
        """Return a table in which the column `name` has one element in each row."""
        table, lists = self.table, _as_lists(self.table, name)
        if lists is None:
            return table
        if pa.types.is_nested(lists.type.value_type):
            table.fail(name, "it holds arrays of arrays, and the limit is one level.")
        offsets, elements = offsets_and_elements(lists)
        self.offsets[name] = offsets
        limits.check_array_length(table.origin, name, np.diff(offsets).max(initial=0))
        return replace(table, table=pa.table({name: elements}), cell_ends=offsets[1:])

    def times(self) -> Times:
        """Read the archive's nanoseconds, or Julian dates, MJD or Julian years, which their size tells apart."""
        name = next(filter(self.table.has, ("obs_time_tcb", *DATE_COLUMNS)), "obs_time_tcb")
        elements, is_archives = self.elements(name), name == "obs_time_tcb"
        if elements.is_single(name):
            elements.fail(name, "it has single precision, which is too coarse; write it as 64-bit numbers.")
        numbers = elements.numbers(name)
        days = _days_since_origin(elements, name, numbers)
        if days is None and is_archives:
            time_ns = numbers if elements.unit_factor(name, "ns") == 1 else elements.numbers(name, "ns")
            return Times(name, elements, time_ns, are_days=False, has_delay=True)
        if days is None:
            # Most are no dates of the mission. That costs the others nothing, and `judge_units` speaks if all are.
            values = numbers.to_numpy(zero_copy_only=False)
            days = values - np.where(values < MJD_ORIGIN_JD, TIME_ORIGIN_JD - MJD_ORIGIN_JD, TIME_ORIGIN_JD)
        has_delay = is_archives and self.table.has("obs_time_bary_corr")
        if is_archives and not has_delay:
            self.table.account.do_without("obs_time_bary_corr", "0")
        return Times(name, elements, pa.array(days), are_days=True, has_delay=has_delay)

    def used(self) -> tuple[str, pa.Array]:
        """Return the column that says which observations are used, and its flags. Read the values first.

        Only a table with a row per CCD may do without one.
        """
        table, name = self.table, "used_by_agis_al"
        if table.has("outlier_flag") and not table.has(name):
            return "outlier_flag", pa.array(self.elements("outlier_flag").floats("outlier_flag", nullable=True) == 0)
        if table.has(name) or self.has_arrays:
            return name, self.elements(name).flags(name)
        table.account.do_without(name, "true")
        return name, pa.repeat(True, len(table))

    def source_ids(self, file: int | None) -> np.ndarray:
        """Return each row's `source_id`. Read the values first.

        Only a table with a row per CCD may do without, if it is input number `file`. It is then all source `file` + 1.
        """
        if self.table.has("source_id") or self.has_arrays or file is None:
            return self.table.integers("source_id")
        self.table.account.do_without("source_id", "the file's number")
        return np.full(len(self.table), file + 1)

    def in_place(self, name: str, elements: pa.Array) -> ArrowColumn:
        """Return float64 or boolean elements in the rows of the column `name`, as the kernel reads them."""
        is_flag = pa.types.is_boolean(elements.type)
        elements = elements.fill_null(False) if is_flag and elements.null_count else elements
        # In a slice, the first bit need not begin a byte.
        elements = pa.concat_arrays([elements]) if elements.offset else elements
        presence, content = (buffer or b"" for buffer in elements.buffers())
        return ArrowColumn(
            _NO_VALUES if is_flag else read_only(np.frombuffer(content, np.float64, len(elements))),
            read_only(np.frombuffer(content if is_flag else presence, np.uint8)),
            read_only(self.offsets.get(name, _NO_OFFSETS)),
        )

    def floats(self, name: str, unit: str | None = None) -> ArrowColumn:
        return self.in_place(name, self.elements(name).numbers(name, unit))

    def ccds_per_row(self) -> np.ndarray:
        """Return the length of each row's arrays, which must be the same in all that are not empty."""
        counts, lengths = np.ones(len(self.table), np.int64), {name: np.diff(at) for name, at in self.offsets.items()}
        for own in lengths.values():
            np.maximum(counts, own, out=counts)
        for name, own in lengths.items():
            self.table.require(name, (own == 0) | (own == counts), "is shorter than the row's other arrays")
        return counts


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


def _days_since_origin(elements: Columns, name: str, times: pa.Array) -> np.ndarray | None:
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


def epochs_of(table: Columns, file: int, for_archive_model: bool, no_colour: ArrowColumn | None = None) -> Epochs:
    """Return the usable observations in a batch of input number `file`, and judge its units.

    Only the archive's model reads the colour factor. The others get `no_colour` or zeros in its place.
    """
    given, zeros = EpochTable(table), ArrowColumn(read_only(np.zeros(len(table))), _NO_BITS, _NO_OFFSETS)
    # Only the parallax and proper motion depend on the time, so a float's 32 ns is ample.
    times = given.times()
    delay = given.floats("obs_time_bary_corr", "ns") if times.has_delay else zeros
    clock = Clock(given.in_place(times.name, times.values), delay, float(NS_PER_YEAR))
    if times.are_days:
        clock = Clock(clock.ticks, delay._replace(values=read_only(delay.values / NS_PER_DAY)), 365.25)
    for name in ("colour_factor_al", "agis_source_excess_noise") if for_archive_model else ():
        if not table.has(name):
            table.fail(name, "the column is missing, and the model dr4 needs it. The other models do not.")
    angle, factor, colour, position, error = [
        given.floats(name, unit) if name != "colour_factor_al" or for_archive_model else no_colour or zeros
        for name, unit in VALUE_COLUMNS.items()
    ]
    used = given.in_place(*given.used())
    counts = given.ccds_per_row()
    source_id = given.source_ids(file)

    order = _by_source_and_time(source_id, clock.ticks.middles() / clock.ticks_per_year)
    ccds, ends = Ccds(*np.empty((len(Ccds._fields), counts.sum() + WIDTH))), np.zeros(len(table) + 1, np.int64)
    collect(CcdColumns(clock, angle, factor, colour, position, error, used, counts), order, ccds, ends[1:])
    ccds = ccds.rows(slice(ends[-1]))
    used_rows = order[np.diff(ends) > 0]
    judge_units(table, ccds, used_rows, times.name, times.are_days)
    if not table.has("source_id"):
        require_one_source(table, ccds, used_rows)
    facts, starts = facts_of_rows(source_id, order, _source_columns(table), file, not table.has("source_id"))
    return Epochs(facts, ends[np.r_[starts, len(table)]], ccds)


def _by_source_and_time(source_id: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Order the rows on one key, which is far faster than on two. `Epochs.settle_order` mends what it rounds off."""
    if np.all(source_id[1:] >= source_id[:-1]):
        rank = np.cumsum(run_starts(source_id))
    else:
        rank = np.unique(source_id, return_inverse=True)[1]
    return np.argsort(rank * (2 * _MISSION_ENDS_YEARS) + np.fmin(np.fmax(years, 0), _MISSION_ENDS_YEARS))


def _source_columns(table: Columns) -> dict[Fact, np.ndarray]:
    found = {}
    for fact, (names, unit) in _FACTS.items():
        if given := next(filter(table.has, names), None):
            found[fact] = table.numbers(given, unit).to_numpy(zero_copy_only=False)
        else:
            table.account.do_without(names[0], "0" if fact == Fact.RADIAL_VELOCITY else None)
    return found
