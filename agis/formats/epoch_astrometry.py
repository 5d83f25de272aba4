"""Gaia DR4 epoch astrometry: one row per transit, with an array of CCD values in most cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import NS_PER_YEAR, epoch_ns
from agis.errors import InputError
from agis.formats.columns import Columns, is_text
from agis.numerics.groups import run_starts
from agis.solver.epoch_fit import CCD_OBSERVATION

DR4_REFERENCE_EPOCH = 2017.5
_REQUIRED = (
    "source_id",
    "obs_time_tcb",
    "obs_time_bary_corr",
    "scan_pos_angle",
    "parallax_factor_al",
    "centroid_pos_al",
    "centroid_pos_error_al",
    "used_by_agis_al",
)
_FOR_ARCHIVE_MODEL = ("colour_factor_al", "agis_source_excess_noise")
COLUMNS = (*_REQUIRED, *_FOR_ARCHIVE_MODEL, "ra0", "dec0")


def ccd_observations(tables: Sequence[Columns], for_archive_model: bool) -> np.ndarray:
    """Return CCD_OBSERVATION records from all tables, sorted by source and time."""
    parts = [_records(_one_row_per_ccd(table), for_archive_model) for table in tables]
    records, origin = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    order = np.lexsort((records["years"], ~records["used"], records["source_id"]))
    records, origin = records[order], origin[order]
    repeated = records["used"] & ~run_starts(records["source_id"], records["years"], records["position_mas"])
    if repeated.any():
        place = int(np.argmax(repeated))
        raise InputError(
            f"{tables[origin[place]].origin}, column `obs_time_tcb`: an observation of source "
            f"{records['source_id'][place]} is repeated from {tables[origin[place - 1]].origin}."
        )
    for name in ("ra0", "dec0"):
        known = np.flatnonzero(~np.isnan(records[name]))
        differs = ~run_starts(records["source_id"][known]) & run_starts(records[name][known])
        if differs.any():
            place = known[np.argmax(differs)]
            raise InputError(
                f"{tables[origin[place]].origin}, column `{name}`: source {records['source_id'][place]} has more "
                "than one origin, so its positions cannot be fitted together."
            )
    return records


def _as_lists(table: Columns, name: str) -> pa.Array | None:
    """Return a column of arrays as lists, or None for a column of single values."""
    column = table.raw(name)
    if is_text(column):
        text = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
        if not pc.any(pc.match_substring_regex(text, r"^[(\[{]")).as_py():
            return None
        inside = pc.utf8_trim_whitespace(pc.utf8_trim(text, "()[]{}"))
        is_empty = pc.is_in(pc.utf8_lower(inside), pa.array(["", "null", "nan"]))
        return pc.split_pattern_regex(pc.if_else(is_empty, None, inside), r"\s*,\s*|\s+")
    return column if pa.types.is_nested(column.type) and hasattr(column.type, "value_type") else None


def _one_row_per_ccd(table: Columns) -> Columns:
    """Spread the arrays over rows. An empty array stands for one whose elements are all missing."""
    if len(table) == 0:
        raise InputError(f"{table.origin}: the table has no rows.")
    names = [name for name in COLUMNS if name in _REQUIRED or table.has(name)]
    lists = {name: cells for name in names if (cells := _as_lists(table, name)) is not None}
    lengths = {name: pc.list_value_length(cells).fill_null(0).to_numpy() for name, cells in lists.items()}
    n_ccds = np.maximum.reduce([np.ones(len(table), dtype=np.int64), *lengths.values()])
    row = np.repeat(np.arange(len(table)), n_ccds)

    columns = {name: table.raw(name).take(row) for name in names if name not in lists}
    for name, cells in lists.items():
        table.require(name, (lengths[name] == 0) | (lengths[name] == n_ccds), "is shorter than the row's other arrays")
        present = (lengths[name] > 0)[row]
        columns[name] = pc.list_flatten(cells).take(pa.array(np.cumsum(present) - 1, mask=~present))
    return replace(table, table=pa.table(columns), parent_row=row)


def _records(table: Columns, for_archive_model: bool) -> np.ndarray:
    def optional(name: str, unit: str | None = None) -> np.ndarray | float:
        needed = for_archive_model and name in _FOR_ARCHIVE_MODEL
        return table.floats(name, unit, nullable=True) if needed or table.has(name) else np.nan

    records = np.empty(len(table), dtype=CCD_OBSERVATION)
    records["source_id"] = table.integers("source_id")
    # Only the parallax and proper motion depend on the time, so a float's 32 ns is ample.
    time_ns = sum(table.floats(name, "ns", nullable=True) for name in ("obs_time_tcb", "obs_time_bary_corr"))
    records["years"] = (time_ns - epoch_ns(DR4_REFERENCE_EPOCH)) / NS_PER_YEAR
    records["scan_angle_rad"] = np.radians(table.floats("scan_pos_angle", "deg", nullable=True))
    records["parallax_factor"] = table.floats("parallax_factor_al", nullable=True)
    records["position_mas"] = table.floats("centroid_pos_al", "mas", nullable=True)
    records["error_mas"] = table.floats("centroid_pos_error_al", "mas", nullable=True)
    records["colour_factor"] = optional("colour_factor_al")
    records["agis_excess_noise_mas"] = optional("agis_source_excess_noise", "mas")
    records["ra0"], records["dec0"] = optional("ra0", "deg"), optional("dec0", "deg")

    needed = "years", "scan_angle_rad", "parallax_factor", "position_mas", "error_mas"
    used = table.booleans("used_by_agis_al") & np.logical_and.reduce([np.isfinite(records[name]) for name in needed])
    records["used"] = used
    table.require("centroid_pos_error_al", ~used | (records["error_mas"] > 0), "must be positive")
    table.require("obs_time_tcb", ~used | (np.abs(records["years"]) < 7), "is not in nanoseconds since 2010")
    if for_archive_model:
        is_known = records["agis_excess_noise_mas"] >= 0
        table.require("agis_source_excess_noise", ~used | is_known, "must be zero or more for the model dr4")
    return records
