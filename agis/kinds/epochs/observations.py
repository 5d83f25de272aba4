"""From rows in the archive's layout to the solver's sources and CCD observations."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from agis.constants import NS_PER_S
from agis.delivery.spool import PLACE, common_schema
from agis.instrument.gaia.design import MISSING_CCD, MU_RANGE, Placement, ungated_focal_plane
from agis.instrument.observations import Observations, Shard
from agis.kinds.epochs.layout import ARCHIVE, CCDS, conformed, elements_of, numbers_of
from agis.numerics.groups import run_starts

# A SOURCE field, and the column that each of a source's rows repeats it in.
SOURCE_COLUMNS = {
    "ra": "ra0",
    "dec": "dec0",
    "phot_g_mean_mag": "g_mag",
    "nu_eff": "nu_eff_used_in_astrometry",
    "radial_velocity": "radial_velocity",
}
_ALWAYS_READ = ("centroid_pos_al", "scan_pos_angle", "parallax_factor_al", "obs_time_bary_corr", "ac_rate")
SOLVED_FROM = (
    *_ALWAYS_READ,
    "source_id",
    "transit_id",
    "obs_time_tcb",
    "used_by_agis_al",
    "centroid_pos_error_al",
    "g_class",
    "mu",
)
# The open ranges in which a used observation's values must lie. Weights must fit a float32.
_RANGES = {
    "centroid_pos_al": (-1e7, 1e7),
    "centroid_pos_error_al": (1e-6, 1e9),
    "scan_pos_angle": (-1e4, 1e4),
    "parallax_factor_al": (-2, 2),
    "obs_time_bary_corr": (-1e12, 1e12),
}
# From the time in `transit_id`. A time at the barycentre, with no correction beside it, is within this too.
LONGEST_LAG_NS = 600 * NS_PER_S


class Usability(NamedTuple):
    """As (row, CCD). An observation that lacks a value is not used, and has no fault."""

    is_placed: np.ndarray  # it has a time, and is on an astrometric CCD
    is_usable: np.ndarray
    faults: dict[str, int]  # by column, the used observations that have an impossible value


def usability(rows: pa.Table) -> Usability:
    placed, times = Placement.of(rows["transit_id"].to_numpy()), elements_of(rows, "obs_time_tcb")
    is_timed = times.is_valid().to_numpy(zero_copy_only=False).reshape(-1, CCDS)
    lag_ns = times.fill_null(0).to_numpy().reshape(-1, CCDS) - placed.time_ns[:, None]
    is_on_ccd = (np.arange(CCDS) > 0) & ((placed.row != MISSING_CCD[0])[:, None] | (np.arange(CCDS) != MISSING_CCD[1]))
    is_placed = is_timed & is_on_ccd & (np.abs(lag_ns) < LONGEST_LAG_NS)
    is_used = elements_of(rows, "used_by_agis_al").fill_null(False).to_numpy(zero_copy_only=False).reshape(-1, CCDS)
    is_used = is_used & is_timed & is_on_ccd
    faults, is_usable = {"obs_time_tcb": int(np.sum(is_used & ~is_placed))}, is_used & is_placed
    for name, (low, high) in _RANGES.items():
        values = numbers_of(rows, name).reshape(-1, CCDS if ARCHIVE[name].per_ccd else 1)
        is_sound = (values > low) & (values < high)
        if not is_sound.all():
            faults[name] = int(np.sum(is_used & ~is_sound & ~np.isnan(values)))
            is_usable &= is_sound
    return Usability(is_placed, is_usable, {name: count for name, count in faults.items() if count})


def shard_of(
    rows: pa.Table, sources: np.ndarray, wanted: np.ndarray, more: Collection[str]
) -> tuple[Shard, np.ndarray]:
    """Return the observations marked in `wanted`, with `more` columns, and the flat place of each in `wanted`."""
    placed, by_id = Placement.of(transit_id := rows["transit_id"].to_numpy()), np.argsort(sources["source_id"])
    source = by_id[np.searchsorted(sources["source_id"][by_id], rows["source_id"].to_numpy())].astype(np.int32)
    all_times_ns = elements_of(rows, "obs_time_tcb").fill_null(0).to_numpy()
    element = np.flatnonzero(wanted)
    row, time_ns = element // CCDS, all_times_ns.take(element)
    if np.any(np.diff(source) < 0) or not np.all(run_starts(source.take(row))[1:] | (np.diff(time_ns) >= 0)):
        order = np.lexsort((time_ns, source.take(row)))
        element, row, time_ns = element.take(order), row.take(order), time_ns.take(order)

    def column(name: str) -> np.ndarray:
        values = numbers_of(rows, name)
        return values.take(row if len(values) == len(rows) else element)

    before_first_line = ungated_focal_plane().line_of(placed.fov, placed.row, 1, 0) - 1
    # DR2's three window classes are DR4's with the brightest two as one.
    window_class = np.clip(np.nan_to_num(numbers_of(rows, "g_class"), nan=2) - 1, 0, 2).astype(np.int8)
    observations = Observations(
        source=source.take(row),
        transit_id=transit_id.take(row),
        time_ns=time_ns,
        line=((before_first_line - CCDS * np.arange(len(rows))).take(row) + element).astype(np.int32),
        window_class=window_class.take(row),
        mu=np.clip(np.nan_to_num(column("mu"), nan=sum(MU_RANGE) / 2), *MU_RANGE, dtype=np.float64),
        error_al_mas=column("centroid_pos_error_al"),
        error_ac_mas=np.full(len(row), np.nan, np.float32),
    )
    return Shard(sources, observations, {name: column(name) for name in dict.fromkeys((*_ALWAYS_READ, *more))}), element


def in_stored_order(rows: pa.Table) -> pa.Table:
    """Sort rows by PLACE and transit. The first CCD settles the order of a transit's several rows."""
    has_centroid = elements_of(rows, "centroid_pos_al").is_valid().to_numpy(zero_copy_only=False).reshape(-1, CCDS)
    order = np.lexsort((has_centroid.argmax(axis=1), rows["transit_id"].to_numpy(), rows[PLACE].to_numpy()))
    return (rows if np.all(np.diff(order) == 1) else rows.take(order)).combine_chunks()


def merged(layers: Sequence[pa.Table]) -> pa.Table:
    """Return the rows of a shard's layers in the archive's layout, as if they had been stored together."""
    rows, *others = layers
    if others:
        schema = common_schema((each.schema for each in layers), "The files of epoch astrometry")
        rows = in_stored_order(pa.concat_tables(conformed(each, schema) for each in layers))
    return rows.drop_columns(PLACE) if PLACE in rows.column_names else rows
