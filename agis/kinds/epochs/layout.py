"""The archive's layout of epoch astrometry: a row per transit, with arrays for the sky mapper and AF1 to AF9."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from agis.formats.records import in_one_piece
from agis.formats.writing import with_units
from agis.settings.effects import ColumnFactor, Effect

CCDS = 10


class Field(NamedTuple):
    kind: pa.DataType
    per_ccd: bool = False
    unit: str = ""


_DOUBLE, _FLOAT, _LONG, _SHORT, _FLAG = pa.float64(), pa.float32(), pa.int64(), pa.int16(), pa.bool_()
ARCHIVE = {
    "solution_id": Field(_LONG),
    "source_id": Field(_LONG),
    "transit_id": Field(_LONG),
    "ra0": Field(_DOUBLE, unit="deg"),
    "dec0": Field(_DOUBLE, unit="deg"),
    "agis_source_excess_noise": Field(_FLOAT, unit="mas"),
    "obs_time_tcb": Field(_LONG, True, "ns"),
    "obs_time_bary_corr": Field(_FLOAT, unit="ns"),
    "scan_pos_angle": Field(_DOUBLE, True, "deg"),
    "zeta": Field(_FLOAT, unit="deg"),
    "parallax_factor_al": Field(_FLOAT),
    "parallax_factor_ac": Field(_FLOAT),
    "colour_factor_al": Field(_FLOAT, True),
    "colour_factor_ac": Field(_FLOAT, True),
    "nu_eff_used_in_astrometry": Field(_FLOAT, unit="1 / um"),
    "nu_eff_error": Field(_FLOAT, unit="1 / um"),
    "centroid_pos_al": Field(_DOUBLE, True, "mas"),
    "centroid_pos_ac": Field(_DOUBLE, True, "mas"),
    "calculated_pos_ac": Field(_DOUBLE, True, "mas"),
    "centroid_pos_error_al": Field(_FLOAT, True, "mas"),
    "centroid_pos_error_ac": Field(_FLOAT, True, "mas"),
    "used_by_agis_al": Field(_FLAG, True),
    "used_by_agis_ac": Field(_FLAG, True),
    "transit_acq_flags": Field(_SHORT),
    "transit_proc_flags": Field(_SHORT),
    "ccd_proc_flags": Field(pa.int32(), True),
    "multipeak": Field(_FLAG),
    "blended": Field(_FLAG),
    "ipd_error_al": Field(_FLOAT, True, "mas"),
    "ipd_error_ac": Field(_FLOAT, True, "mas"),
    "g_mag": Field(_FLOAT, unit="mag"),
    "g_class": Field(_SHORT),
    "gates": Field(_SHORT, True),
    "source_dist_to_last_ci": Field(_FLOAT, True, "pix"),
    "ac_rate": Field(_FLOAT, unit="pix / s"),
    "sub_pixel_coord": Field(_FLOAT, True, "pix"),
    "mu": Field(_FLOAT, True, "pix"),
    # Not the archive's, but a fit reads it from the rows.
    "radial_velocity": Field(_DOUBLE, unit="km / s"),
}


# The archive's columns behind the dependencies and factors that every delivery has.
BEHIND_DEPENDENCY = {"gate": "gates", "window_class": "g_class", "stitch_block": "mu", "column_bin": "mu"}
_BEHIND_FACTOR = {"colour": "nu_eff_used_in_astrometry", "magnitude": "g_mag", "ac_rate": "ac_rate"}


def class_column(dependency: str) -> str:
    return BEHIND_DEPENDENCY.get(dependency, dependency)


def columns_needed(effect: Effect) -> list[str]:
    """Return the columns without which an effect is lost."""
    factor = (
        effect.factor.column if isinstance(effect.factor, ColumnFactor) else _BEHIND_FACTOR.get(effect.factor or "")
    )
    across = "mu" if all(mu_degree for mu_degree, _ in effect.basis) else None
    return list(dict.fromkeys(filter(None, (*map(class_column, effect.per), factor, across))))


def per_ccd(elements: pa.Array) -> pa.Array:
    """Gather elements into cells of ten."""
    return pa.ListArray.from_arrays(np.arange(0, len(elements) + 1, CCDS, dtype=np.int32), elements)


def is_per_ccd(column: pa.Array | pa.ChunkedArray) -> bool:
    return pa.types.is_list(column.type)


def elements_of(rows: pa.Table, name: str) -> pa.Array:
    """Return a column's ten elements for each row, or its one."""
    column = in_one_piece(rows[name])
    return column.flatten() if is_per_ccd(column) else column


def numbers_of(rows: pa.Table, name: str) -> np.ndarray:
    """Return `elements_of` a column as floats, with NaN for null or if there is no such column of numbers."""
    if name not in rows.column_names or pa.types.is_string((elements := elements_of(rows, name)).type):
        return np.full(len(rows), np.nan, np.float32)
    is_short = pa.types.is_boolean(elements.type) or elements.type in (_SHORT, _FLOAT)
    return elements.cast(_FLOAT if is_short else _DOUBLE, safe=False).to_numpy(zero_copy_only=False)


def in_archive_order(columns: dict[str, pa.Array | pa.ChunkedArray]) -> pa.Table:
    names = [name for name in ARCHIVE if name in columns] + [name for name in columns if name not in ARCHIVE]
    return with_units(pa.table({name: columns[name] for name in names}), {name: f.unit for name, f in ARCHIVE.items()})


def for_gaiasupdate(rows: pa.Table) -> pa.Table:
    """Add two columns that gaiasupdate insists on and does not fit with: flags that are not set, and empty errors."""
    n, columns = CCDS * len(rows), rows.column_names
    blank = {"ccd_proc_flags": pa.array(np.zeros(n, np.int32)), "ipd_error_al": pa.nulls(n, _FLOAT)}
    added = in_archive_order({name: per_ccd(values) for name, values in blank.items() if name not in columns})
    for field in added.schema:
        rows = rows.append_column(field, added[field.name])
    return rows


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the rows with all of a schema's columns. Those that they lack are empty."""

    def column(field: pa.Field) -> pa.Array | pa.ChunkedArray:
        if field.name in rows.column_names:
            return rows[field.name].cast(field.type, safe=False)
        is_list = pa.types.is_list(field.type)
        return (
            per_ccd(pa.nulls(CCDS * len(rows), field.type.value_type)) if is_list else pa.nulls(len(rows), field.type)
        )

    return in_archive_order({field.name: column(field) for field in schema})
