"""Bringing any table of epoch astrometry into the archive's layout, with every transit placed on the instrument."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import NS_PER_DAY, NS_PER_S
from agis.epochs.residuals import STRIP_COLUMNS
from agis.epochs.table import DATE_COLUMNS, VALUE_COLUMNS, EpochTable, Times
from agis.errors import InputError
from agis.formats.columns import Columns, is_text, name_key
from agis.instrument.gaia import design
from agis.instrument.gaia.design import STRIP_INTERVAL_S, Placement
from agis.instrument.gaia.releases import FIRST_OBSERVATION_NS
from agis.instrument.gaia.scanning_law import LAW_END_NS
from agis.kinds.epochs.layout import ARCHIVE, CCDS, Field, in_archive_order, per_ccd
from agis.numerics.groups import run_starts

FIT_HINT = "`agis fit` solves such a file source by source."
_NEEDED = [name for name in VALUE_COLUMNS if name != "colour_factor_al"]
_STAND_INS = {"g_mag": "phot_g_mean_mag"}
# The columns that tidying reads besides the archive's, and does not keep.
OTHER_COLUMNS = (*DATE_COLUMNS, *STRIP_COLUMNS, *_STAND_INS.values(), "outlier_flag")
COLUMNS_READ = (*ARCHIVE, *OTHER_COLUMNS)
# A gate and the clock's drift move a CCD's time by less than this; the light's way to the barycentre by minutes.
_ON_BOARD_TOLERANCE_S = 15.0


class _Grid(NamedTuple):
    """For each transit and CCD, the row that holds it or −1, in a table with a row per CCD."""

    row: np.ndarray

    def per_ccd(self, values: pa.Array) -> pa.Array:
        return per_ccd(values.take(pa.array(self.row.ravel(), mask=self.row.ravel() < 0)))

    def per_transit(self, values: pa.Array) -> pa.Array:
        """Take the CCD nearest the middle."""
        by_nearness = self.row[:, np.argsort(np.abs(np.arange(CCDS) - CCDS // 2), kind="stable")]
        return values.take(by_nearness[np.arange(len(self.row)), np.argmax(by_nearness >= 0, axis=1)])


_Values = tuple[pa.Array, np.ndarray | None]  # a column's elements, and where each cell's end if they are arrays


def tidied(table: Columns, file: int | None = None) -> pa.Table:
    """Return a batch in the archive's layout. `file` is the number of its input, if it may lack `source_id`."""
    for name in _NEEDED:
        table.raw(name)
    if not table.has("transit_id"):
        table.fail("transit_id", f"the column is missing, so no row can be placed on the instrument. {FIT_HINT}")
    transit_id = table.integers("transit_id")
    placed = _placement(table, transit_id)
    given = EpochTable(table)
    found = _archive_columns(given)
    source_id = given.source_ids(file)
    found |= {"source_id": (pa.array(source_id), None), "transit_id": (pa.array(transit_id), None)}
    found |= _own_columns(given)
    if is_flat := "centroid_pos_al" not in given.offsets:
        for name in (name for name, (_, ends) in found.items() if ends is not None):
            table.fail(name, "it holds arrays, in a table that has a row per CCD.")
        strip, found["obs_time_tcb"], found["obs_time_bary_corr"] = _strips(
            table, source_id, transit_id, placed, found["obs_time_tcb"], found["obs_time_bary_corr"]
        )
        grid = _grid(table, source_id, transit_id, strip)

    def laid_out(name: str, values: pa.Array, ends: np.ndarray | None) -> pa.Array:
        has_one_per_ccd = not is_text(values) and (is_flat or ends is not None)
        wants_array = ARCHIVE[name].per_ccd if name in ARCHIVE else has_one_per_ccd
        if is_flat:
            return grid.per_ccd(values) if wants_array else grid.per_transit(values)
        if ends is None:
            return per_ccd(values.take(np.repeat(np.arange(len(table)), CCDS))) if wants_array else values
        values = _ten_each(table, name, values, ends)
        return per_ccd(values) if wants_array else values.take(np.arange(CCDS // 2, len(values), CCDS))

    columns = {name: laid_out(name, *each) for name, each in found.items()}
    if "mu" not in columns and "zeta" in columns:
        columns["mu"] = _pixel_columns(columns["transit_id"], columns["zeta"])
    return in_archive_order(columns)


def _placement(table: Columns, transit_id: np.ndarray) -> Placement:
    placed = Placement.of(transit_id)
    is_in_mission = (placed.time_ns > FIRST_OBSERVATION_NS - NS_PER_DAY) & (placed.time_ns < LAW_END_NS)
    try:
        table.require("transit_id", (placed.row >= 1) & is_in_mission, "names no CCD row and time of Gaia's mission")
    except InputError as error:
        raise InputError(f"{error} {FIT_HINT}") from None
    return placed


def _whole_numbers(elements: Columns, name: str, unit: str | None = None) -> pa.Array:
    """Return exact integers that may be null."""
    if pa.types.is_integer(elements.raw(name).type):
        replace(elements, table=elements.table.slice(0, 0)).integers(name, unit)  # refuses another unit
        return elements.raw(name)
    is_null = np.isnan(elements.numbers(name).to_numpy(zero_copy_only=False))
    whole, filled = np.zeros(len(elements), np.int64), replace(elements, table=elements.table.filter(~is_null))
    whole[~is_null] = filled.integers(name, unit)
    return pa.array(whole, mask=is_null)


def _typed(elements: Columns, name: str, field: Field) -> pa.Array:
    if pa.types.is_boolean(field.kind):
        return elements.flags(name)
    if pa.types.is_integer(field.kind):
        values = _whole_numbers(elements, name)
        try:
            return values.cast(field.kind)
        except pa.ArrowInvalid:
            elements.fail(name, f"a value does not fit the archive's {field.kind}.")
    # Archives spell magnitudes and pixels in many ways, and neither is ever converted.
    unit = field.unit if field.unit in ("deg", "mas", "ns", "km / s", "1 / um") else None
    return elements.numbers(name, unit).cast(field.kind, safe=False)


def _archive_columns(given: EpochTable) -> dict[str, _Values]:
    """Return those of the archive's columns that a table has or implies, in its types, but for the identifiers."""
    table, times = given.table, given.times()
    found = {"obs_time_tcb": (_whole_nanoseconds(times), times.elements.cell_ends)}
    if times.has_delay:
        table.raw("obs_time_bary_corr")
    else:
        found["obs_time_bary_corr"] = pa.array(np.zeros(len(table), np.float32)), None
    read_apart = {*found, "source_id", "transit_id", "used_by_agis_al"}
    for name, field in ARCHIVE.items():
        if name not in read_apart and (own := next(filter(table.has, (name, _STAND_INS.get(name, name))), None)):
            found[name] = _typed(elements := given.elements(own), own, field), elements.cell_ends
    own, flags = given.used()
    return found | {"used_by_agis_al": (flags, given.offsets[own][1:] if own in given.offsets else None)}


def _whole_nanoseconds(times: Times) -> pa.Array:
    if not times.are_days:
        # Some of ESA's own files hold them as floats, whose 32 ns are ample.
        with suppress(InputError):
            return _whole_numbers(times.elements, times.name, "ns").cast(pa.int64())
    time_ns = times.values.to_numpy(zero_copy_only=False) * (NS_PER_DAY if times.are_days else 1)
    if times.are_days and not np.isnan(time_ns).all() and not np.any((time_ns > 0) & (time_ns < 2 * LAW_END_NS)):
        # Said here, as the rows would otherwise be refused for not telling their CCD.
        times.elements.fail(times.name, "it holds no time of Gaia's mission, as a Julian date, MJD or Julian year.")
    whole = np.clip(np.nan_to_num(time_ns), -(2.0**62), 2.0**62).astype(np.int64)
    return pa.array(whole, mask=np.isnan(time_ns))


def _own_columns(given: EpochTable) -> dict[str, _Values]:
    """Return the columns that the archive does not have, if they hold numbers, flags or single texts."""
    table, known = given.table, set(map(name_key, (*ARCHIVE, *OTHER_COLUMNS)))
    found: dict[str, _Values] = {}
    for name in table.table.column_names:
        if name_key(name) in known or name.endswith(".mask") or not name_key(name):
            continue
        known.add(name_key(name))
        column = table.raw(name)
        if column.null_count == len(column):
            continue
        try:
            elements = given.elements(name)
            kind = elements.raw(name).type
            if pa.types.is_boolean(kind) or pa.types.is_integer(kind):
                values = elements.raw(name).cast(kind if pa.types.is_boolean(kind) else pa.int64(), safe=False)
            elif (pc.max(pc.abs(values := elements.numbers(name))).as_py() or 0) >= 2**53 and is_text(
                elements.raw(name)
            ):
                values = _whole_numbers(elements, name)  # an identifier, whose digits a float would lose
            if elements.cell_ends is None or np.isin(np.diff(elements.cell_ends, prepend=0), (0, CCDS)).all():
                found[name] = values, elements.cell_ends
        except InputError:
            if is_text(column):
                found[name] = column.cast(pa.string()), None
    return found


def _ten_each(table: Columns, name: str, values: pa.Array, ends: np.ndarray) -> pa.Array:
    lengths = np.diff(ends, prepend=0)
    if np.all(lengths == CCDS):
        return values
    problem = f"has not the archive's {CCDS} elements, so they cannot be placed on the CCDs. {FIT_HINT[:-1]}"
    table.require(name, (lengths == CCDS) | (lengths == 0), problem)
    places = ((ends - CCDS)[:, None] + np.arange(CCDS)).ravel()
    return values.take(pa.array(places, mask=np.repeat(lengths == 0, CCDS)))


def _strips(
    table: Columns, source_id: np.ndarray, transit_id: np.ndarray, placed: Placement, time: _Values, delay: _Values
) -> tuple[np.ndarray, _Values, _Values]:
    """Return each row's strip, 0 for the sky mapper, and its time parted into that at Gaia and the light's delay."""
    since_s = (time[0].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) - placed.time_ns) / NS_PER_S
    transit = _transit_numbers(source_id, transit_id)
    if name := next(filter(table.has, STRIP_COLUMNS), None):
        strip = table.integers(name)
        table.require(
            name, (strip >= 0) & (strip < CCDS), "must be from 1 to 9 for AF1 to AF9, or 0 for the sky mapper"
        )
    else:
        strip = _strips_by_time(table, transit, since_s, placed.row)
    late_s = np.full(transit.max(initial=0) + 1, -np.inf)
    np.fmax.at(late_s, transit, since_s - (strip - 1) * STRIP_INTERVAL_S)
    late_s[np.isinf(late_s)] = 0
    if table.has("obs_time_bary_corr") or not np.any(np.abs(late_s - np.median(late_s)) > _ON_BOARD_TOLERANCE_S):
        return strip, time, delay
    delay_ns = np.clip(late_s[transit] * NS_PER_S, -1e12, 1e12).astype(np.float32)
    return strip, (pc.subtract(time[0], delay_ns.astype(np.int64)), None), (pa.array(delay_ns), None)


def _strips_by_time(table: Columns, transit: np.ndarray, since_s: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Count back from each transit's last CCD, which is AF9 unless it comes a strip or more earlier than most do."""
    last_s = np.full(transit.max(initial=0) + 1, -np.inf)
    np.fmax.at(last_s, transit, since_s)
    is_whole_row = np.isfinite(since_s) & (row != design.MISSING_CCD[0])
    usual_s = np.quantile(last_s[transit[is_whole_row]], 0.6) if is_whole_row.any() else (CCDS - 2) * STRIP_INTERVAL_S
    with np.errstate(invalid="ignore"):
        last_strip = CCDS - 1 - np.floor((usual_s - last_s) / STRIP_INTERVAL_S + 0.4)
        strip = last_strip[transit] - np.round((last_s[transit] - since_s) / STRIP_INTERVAL_S)
    problem = (
        "does not tell with its row's time which CCD that is. Add a column `ccd` with 1 to 9 for AF1 to AF9, or "
        f"give the time at Gaia. {FIT_HINT[:-1]}"
    )
    table.require("transit_id", (strip >= -1) & (strip < CCDS), problem)
    # The sky mapper of the preceding field comes two strips' time before AF1.
    return np.maximum(strip, 0).astype(np.int64)


def _transit_numbers(source_id: np.ndarray, transit_id: np.ndarray) -> np.ndarray:
    order, numbers = np.lexsort((transit_id, source_id)), np.empty(len(source_id), np.int64)
    numbers[order] = np.cumsum(run_starts(source_id[order], transit_id[order])) - 1
    return numbers


def _grid(table: Columns, source_id: np.ndarray, transit_id: np.ndarray, strip: np.ndarray) -> _Grid:
    transit = _transit_numbers(source_id, transit_id)
    table.require_unique("transit_id", transit * CCDS + strip, "is repeated for one source and CCD")
    row = np.full((transit.max(initial=-1) + 1, CCDS), -1)
    row[transit, strip] = np.arange(len(table))
    return _Grid(row)


def _pixel_columns(transit_id: pa.Array, zeta_deg: pa.Array) -> pa.Array:
    """Return `mu` from ζ, which gives it to a few pixels."""
    placed = Placement.of(transit_id.to_numpy())
    mu = design.pixel_column(placed.fov, placed.row, zeta_deg.to_numpy(zero_copy_only=False))
    return per_ccd(pa.array(np.repeat(mu, CCDS).astype(np.float32), from_pandas=True))
