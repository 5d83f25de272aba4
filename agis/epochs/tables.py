"""The tables of a fit: what it can be told of the sources, and what it gives."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from agis.epochs.fit import FITTED, KNOWN, REASONS
from agis.epochs.observations import LARGEST, Fact
from agis.errors import InputError
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.records import columns_of
from agis.formats.writing import table_of, with_units
from agis.published import gaia_source

if TYPE_CHECKING:
    from astropy.table import Table

KNOWN_COLUMNS = (*(KNOWN.names or ()), "name")
_FIRST = ("ra_offset", "dec_offset")
_LATER = ("astrometric_matched_observations", "astrometric_sigma5d_max", "phot_g_mean_mag")
_ARCHIVE = [name for name in gaia_source.COLUMNS if name in (*(FITTED.names or ()), "ref_epoch") and name not in _LATER]
COLUMNS: dict[str, tuple[pa.DataType, str]] = {
    **{name: gaia_source.COLUMNS[name] for name in _ARCHIVE},
    **dict.fromkeys(_FIRST, (pa.float64(), "mas")),
    **{name: gaia_source.COLUMNS[name] for name in _LATER},
    "reason": (pa.string(), ""),
}
UNITS = {name: unit for name, (_, unit) in COLUMNS.items()}
_RESIDUAL_UNITS = dict.fromkeys(("centroid_pos_al", "centroid_pos_error_al", "residual_al"), "mas")
_RESIDUAL_UNITS |= {"epoch": "yr", "scan_pos_angle": "deg", "weight": "1 / mas2"}


def solution_table(solutions: np.ndarray, reference_epoch: float) -> pa.Table:
    columns = columns_of(solutions) | {"ref_epoch": np.full(len(solutions), reference_epoch)}
    table = table_of({name: columns[name] for name in COLUMNS if name != "reason"})
    table = table.append_column("reason", pa.array([None, *REASONS[1:]]).take(solutions["reason"].copy()))
    return with_units(table.cast(pa.schema({name: kind for name, (kind, _) in COLUMNS.items()}), safe=False), UNITS)


def residual_table(residuals: np.ndarray) -> pa.Table:
    return table_of(columns_of(residuals), _RESIDUAL_UNITS)


def read_known(data: "Table | FilePath", notice: Notice | None = None) -> np.ndarray:
    """Return KNOWN records from a table with `source_id` or names, and some of their other fields."""
    table = identified(read_any(data, Request(KNOWN_COLUMNS, notice=notice), origin="The list of sources"))
    known = np.empty(len(table), KNOWN)
    known["source_id"] = table.integers("source_id")
    table.require_unique("source_id", known["source_id"])
    limits = {
        "ra": ("deg", LARGEST[Fact.RA0]),
        "dec": ("deg", LARGEST[Fact.DEC0]),
        "phot_g_mean_mag": (None, LARGEST[Fact.G_MAG]),
        "radial_velocity": ("km / s", LARGEST[Fact.RADIAL_VELOCITY]),
    }
    if not any(map(table.has, limits)):
        raise InputError(f"{table.origin}: it has none of the columns {', '.join(limits)}.")
    for name, (unit, limit) in limits.items():
        known[name] = table.floats(name, unit, nullable=True) if table.has(name) else np.nan
        if not table.has(name):
            table.account.do_without(name)
        table.require(name, ~(np.abs(known[name]) > limit), f"is beyond ±{limit:,}")
    return known.take(np.argsort(known["source_id"]))
