"""Tables of epoch astrometry: a row per transit with arrays of CCD values, as in Gaia DR4, or a row per CCD."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import NS_PER_YEAR, TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.epochs.observations import CCD, CCD_FIELDS, DR4_REFERENCE_EPOCH, FACTS, Epochs, Fact, facts_by_source
from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns, is_text
from agis.formats.reading import format_of, is_zip, read_batches, read_plain_table
from agis.numerics.groups import run_starts
from agis.numerics.kernel import inlined, kernel, read_only, unsigned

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
BATCH_ROWS = 20_000
_MJD_ORIGIN_JD = 2_400_000.5
_EARLIEST_YEARS, _LATEST_YEARS = -7.0, 9.0  # from DR4's reference epoch; Gaia observed until 2025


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


class _Cells(NamedTuple):
    """Element k of row i is values[start[i] + k × step[i]]. A cell that is empty starts at −1."""

    values: np.ndarray
    start: np.ndarray
    step: np.ndarray


class _Arrays:
    """A table's columns as elements, whether its cells hold arrays or single values."""

    def __init__(self, table: Columns) -> None:
        self.table, self._lengths = table, dict[str, np.ndarray]()

    def elements(self, name: str) -> Columns:
        table, lists = self.table, _as_lists(self.table, name)
        if lists is None:
            return table
        self._lengths[name] = lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        limits.check_array_length(table.origin, name, lengths.max(initial=0))
        if pa.types.is_nested(lists.type.value_type):
            table.fail(name, "it holds arrays of arrays, and the limit is one level.")
        return replace(table, table=pa.table({name: pc.list_flatten(lists)}), cell_ends=np.cumsum(lengths))

    def cells(self, name: str, values: np.ndarray) -> _Cells:
        n, values = len(self.table), read_only(values.astype(np.float64, copy=False))
        if (lengths := self._lengths.get(name)) is None:
            return _Cells(values, np.arange(n), np.zeros(n, np.int8))
        return _Cells(values, np.where(lengths > 0, np.cumsum(lengths) - lengths, -1), np.ones(n, np.int8))

    def floats(self, name: str, unit: str | None = None) -> _Cells:
        return self.cells(name, self.elements(name).floats(name, unit, nullable=True))

    def constant(self, value: float) -> _Cells:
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


def _times(arrays: _Arrays) -> tuple[_Cells, _Cells, str, str]:
    """Return two parts that add up to years from DR4's reference epoch, the column's name, and what it should hold."""
    table, since_origin = arrays.table, DR4_REFERENCE_EPOCH - TIME_ORIGIN_YEAR
    name = "obs_time_tcb" if table.has("obs_time_tcb") else next(filter(table.has, _DAYS), "obs_time_tcb")
    elements = arrays.elements(name)
    if elements.is_single(name):
        elements.fail(name, "it has single precision, which is too coarse; write it as 64-bit numbers.")
    if name == "obs_time_tcb":
        # Only the parallax and proper motion depend on the time, so a float's 32 ns is ample.
        years, meaning = (
            elements.floats(name, "ns", nullable=True) / NS_PER_YEAR - since_origin,
            "nanoseconds since 2010",
        )
        delay = arrays.floats("obs_time_bary_corr", "ns")
    else:
        days, meaning, delay = elements.floats(name, nullable=True), "a Julian date or an MJD", arrays.constant(0)
        years = (
            days - np.where(days < _MJD_ORIGIN_JD, TIME_ORIGIN_JD - _MJD_ORIGIN_JD, TIME_ORIGIN_JD)
        ) / 365.25 - since_origin
    return arrays.cells(name, years), delay._replace(values=read_only(delay.values / NS_PER_YEAR)), name, meaning


def _flags(arrays: _Arrays) -> _Cells:
    if arrays.table.has("outlier_flag") and not arrays.table.has("used_by_agis_al"):
        return arrays.cells("outlier_flag", arrays.elements("outlier_flag").floats("outlier_flag", nullable=True) == 0)
    if arrays.table.has("used_by_agis_al") or arrays.has_arrays:
        return arrays.cells("used_by_agis_al", arrays.elements("used_by_agis_al").booleans("used_by_agis_al"))
    return arrays.constant(1)


def epochs_of(table: Columns, file: int, for_archive_model: bool) -> Epochs:
    """Return what a table holds. If it names no source, it is all one, whose identifier is the file's number."""
    arrays = _Arrays(table)
    years, delay, time_name, time_meaning = _times(arrays)
    for name in ("colour_factor_al", "agis_source_excess_noise") if for_archive_model else ():
        if not table.has(name):
            table.fail(name, "the column is missing, and the model dr4 needs it. The models robust and dr2 do not.")
    units = dict(zip(_PER_CCD, ("deg", None, None, "mas", "mas"), strict=True))
    angle, factor, colour, position, error = [
        arrays.floats(name, unit) if name != "colour_factor_al" or for_archive_model else arrays.constant(0)
        for name, unit in units.items()
    ]
    used, counts = _flags(arrays), arrays.ccds_per_row()
    source_id = (
        table.integers("source_id") if table.has("source_id") or arrays.has_arrays else np.full(len(table), file + 1)
    )

    first_years = np.where(
        years.start >= 0, np.r_[years.values, np.nan][years.start + years.step * (counts // 2)], np.nan
    )
    in_order = np.all(
        (source_id[1:] > source_id[:-1]) | ((source_id[1:] == source_id[:-1]) & ~(np.diff(first_years) < 0))
    )
    order = np.arange(len(table)) if in_order else np.lexsort((first_years, source_id))
    values, ends, smallest_error = (
        np.empty((counts.sum(), CCD_FIELDS)),
        np.empty(len(table), np.int64),
        np.empty(len(table)),
    )
    wrong_row = _collect(
        _Table(years, delay, angle, factor, colour, position, error, used, counts), order, values, ends, smallest_error
    )
    if wrong_row >= 0:
        table.require(
            time_name, np.arange(len(table)) != wrong_row, f"is not a time of Gaia's mission in {time_meaning}"
        )

    rows = np.empty(len(table), FACTS)
    rows["source_id"], rows["low"] = source_id, np.nan
    rows["low"][:, Fact.SMALLEST_ERROR], rows["low"][:, Fact.FILE] = smallest_error, file
    rows["low"][:, Fact.IS_NAMELESS] = not table.has("source_id")
    for fact, (names, unit) in _FACTS.items():
        if given := next(filter(table.has, names), None):
            rows["low"][:, fact] = table.floats(given, unit, nullable=True)
    rows["high"] = rows["low"]
    rows = rows if in_order else rows.take(order)
    offsets = np.r_[0, ends][np.r_[np.flatnonzero(run_starts(rows["source_id"])), len(rows)]]
    return Epochs(facts_by_source(rows), offsets, values[: offsets[-1]].view(CCD).ravel())


class _Table(NamedTuple):
    years: _Cells
    delay_years: _Cells
    scan_angle_deg: _Cells
    parallax_factor: _Cells
    colour_factor: _Cells
    position_mas: _Cells
    error_mas: _Cells
    used: _Cells
    ccds_per_row: np.ndarray


@inlined
def _element(cells: _Cells, row: int, k: int) -> float:
    return cells.values[unsigned(cells.start[row] + k * cells.step[row])] if cells.start[row] >= 0 else np.nan


@kernel
def _collect(table: _Table, order: np.ndarray, out: np.ndarray, ends: np.ndarray, smallest_error: np.ndarray) -> int:
    """Write the observations that are used and whole as CCD records. Returns a row with an absurd time, or −1."""
    count = unsigned(0)
    for place in range(len(order)):
        row, smallest = unsigned(order[place]), np.inf
        for k in range(table.ccds_per_row[row]):
            years = _element(table.years, row, k) + _element(table.delay_years, row, k)
            angle, factor = _element(table.scan_angle_deg, row, k), _element(table.parallax_factor, row, k)
            position, error = _element(table.position_mas, row, k), _element(table.error_mas, row, k)
            if _element(table.used, row, k) == 1 and not np.isnan(years + angle + factor + position + error):
                if not _EARLIEST_YEARS < years < _LATEST_YEARS:
                    return order[place]
                colour = _element(table.colour_factor, row, k)
                out[count, 0], out[count, 1], out[count, 2] = years, angle, factor
                out[count, 3], out[count, 4], out[count, 5] = 0.0 if np.isnan(colour) else colour, position, error
                count, smallest = count + unsigned(1), min(smallest, error)
        ends[place], smallest_error[row] = count, smallest
    return -1
