"""The tables of a delivery of CCD centroids, other than its observations."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from agis.delivery.folder import Delivery, positive, sky_positions, source_records
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_table
from agis.instrument.focal_plane import LINE, LINE_KEY, FocalPlane, line_key
from agis.instrument.observations import SOURCE
from agis.sky.colour import effective_wavenumber

QUATERNION = ("qx", "qy", "qz", "qw")
ORBIT_UNITS = {"x": "AU", "y": "AU", "z": "AU", "vx": "AU / d", "vy": "AU / d", "vz": "AU / d"}
_MIN_SAMPLES = 6  # a quintic spline needs as many


class Samples(NamedTuple):
    """A time series in order of time, with one column of `values` per quantity."""

    time_ns: np.ndarray
    values: np.ndarray

    def columns(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {"time_tcb": self.time_ns, **dict(zip(names, self.values.T, strict=True))}


class CentroidDelivery(Delivery):
    NEEDED = ("sources", "focal_plane", "attitude", "orbit", "vlbi", "agn")
    OPTIONAL = ("bam",)
    STORED_BY = ("sources", "focal_plane")
    SOURCE_COLUMNS = tuple(name for name in SOURCE.names or () if name != "nu_eff")

    def sources_in(self, table: Columns) -> np.ndarray:
        sources = source_records(table, self.SOURCE_COLUMNS, sky_positions(table, table.floats))
        table.require("phot_g_mean_mag", ~np.isnan(sources["phot_g_mean_mag"]), "is empty, and needs a number")
        sources["nu_eff"] = effective_wavenumber(sources["phot_bp_mean_mag"] - sources["phot_rp_mean_mag"])
        return sources

    def focal_plane(self) -> FocalPlane:
        table = read_table(self.tables["focal_plane"], LINE.names or ())
        _require_rows(table, 1)
        lines = np.empty(len(table), dtype=LINE)
        for name, values in zip(LINE_KEY, line_indices(table), strict=True):
            lines[name] = values
        table.require_unique("gate", line_key(*(lines[name] for name in LINE_KEY)), "is repeated for its CCD")
        for name in ("eta", "zeta_at_mu_min", "zeta_at_mu_max"):
            lines[name] = table.doubles(name, "deg")
            table.require(name, np.abs(lines[name]) < 45, "is not a field angle in degrees")
        has_width = lines["zeta_at_mu_max"] != lines["zeta_at_mu_min"]
        table.require("zeta_at_mu_max", has_width, "equals `zeta_at_mu_min`")
        lines["exposure"] = positive(table, "exposure", "s")
        return FocalPlane.of(lines)

    def attitude(self) -> Samples:
        table = read_table(self.tables["attitude"], ("time_tcb", *QUATERNION))
        _require_rows(table, _MIN_SAMPLES)
        quaternion = np.column_stack([table.doubles(name) for name in QUATERNION])
        is_unit = np.abs(np.linalg.norm(quaternion, axis=1) - 1) < 1e-6
        table.require("qw", is_unit, "does not make a unit quaternion with `qx`, `qy` and `qz`")
        return _in_time_order(table, quaternion)

    def orbit(self) -> Samples:
        return orbit_samples(read_table(self.tables["orbit"], ("time_tcb", *ORBIT_UNITS)))

    def monitor(self) -> Samples | None:
        """Return the basic-angle monitor's samples, without the empty ones, if the delivery has any."""
        if "bam" not in self.tables:
            return None
        table = read_table(self.tables["bam"], ("time_tcb", "basic_angle_offset"))
        time_ns, offset_mas = _in_time_order(table, table.floats("basic_angle_offset", "mas", nullable=True))
        return Samples(time_ns[~np.isnan(offset_mas)], offset_mas[~np.isnan(offset_mas)])


def orbit_samples(table: Columns) -> Samples:
    _require_rows(table, _MIN_SAMPLES)
    states = np.column_stack([table.doubles(name, unit) for name, unit in ORBIT_UNITS.items()])
    require_barycentric(table, states[:, :3])
    table.require("vx", np.linalg.norm(states[:, 3:], axis=1) < 0.2, "is not part of a velocity in au/day")
    return _in_time_order(table, states)


def require_barycentric(table: Columns, position_au: np.ndarray) -> None:
    distance_au = np.linalg.norm(position_au, axis=1)
    table.require("x", (distance_au > 0.05) & (distance_au < 1000), "is not part of a barycentric position in au")


def line_indices(table: Columns) -> list[np.ndarray]:
    """Return the columns of LINE_KEY."""
    fov = table.small_integers("fov")
    table.require("fov", np.abs(fov) == 1, "must be +1 or -1")
    return [fov, *(within(table, name, low, 127) for name, low in (("ccd_row", 1), ("ccd_strip", 1), ("gate", 0)))]


def within(table: Columns, name: str, low: int, high: int) -> np.ndarray:
    values = table.small_integers(name)
    table.require(name, (values >= low) & (values <= high), f"must be from {low} to {high}")
    return values


def _require_rows(table: Columns, count: int) -> None:
    if len(table) < count:
        raise InputError(f"{table.origin}: the table has {len(table)} rows, and needs at least {count}.")


def _in_time_order(table: Columns, values: np.ndarray) -> Samples:
    time_ns = table.integers("time_tcb", "ns")
    table.require_unique("time_tcb", time_ns)
    # The ephemeris holds from 1900 to 2100.
    table.require("time_tcb", np.abs(time_ns / 1e18) < 2.3, "is not a time in nanoseconds since 2010")
    order = np.argsort(time_ns)
    return Samples(time_ns[order], values[order])
