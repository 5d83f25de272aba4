"""Reading and checking a delivery (see docs/delivery-format.md)."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agis.errors import InputError
from agis.formats.checksums import file_sha256
from agis.formats.columns import Columns
from agis.formats.kinds import FORMATS, format_of, unknown_format
from agis.formats.packing import files_below
from agis.formats.reading import read_batches, read_table
from agis.formats.records import records_of
from agis.formats.toml_files import read_toml, validated
from agis.instrument.focal_plane import LINE, LINE_KEY, FocalPlane, line_key
from agis.instrument.manifest import Manifest
from agis.instrument.observations import SOURCE
from agis.sky.colour import effective_wavenumber
from agis.solver.global_solution.quasars import AGN, VLBI

MANIFEST_NAME = "delivery.toml"
QUATERNION = ("qx", "qy", "qz", "qw")
ORBIT_UNITS = {"x": "AU", "y": "AU", "z": "AU", "vx": "AU / d", "vy": "AU / d", "vz": "AU / d"}
# By format: the tables that must be there besides the observations, and those that may.
_TABLES = {1: ("sources", "focal_plane", "attitude", "orbit", "vlbi", "agn"), 2: ("sources",)}
_OPTIONAL_TABLES = {1: ("bam",), 2: ("vlbi", "agn")}
_MIN_SAMPLES = 6  # a quintic spline needs as many
_SOURCES_AT_ONCE = 100_000


class IncompleteDeliveryError(InputError):
    """A file is missing, as it would be from a delivery that has yet to arrive."""


class Samples(NamedTuple):
    """A time series in order of time, with one column of `values` per quantity."""

    time_ns: np.ndarray
    values: np.ndarray

    def columns(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {"time_tcb": self.time_ns, **dict(zip(names, self.values.T, strict=True))}


class InputFile(NamedTuple):
    path: str
    sha256: str
    bytes: int


@dataclass(frozen=True)
class Delivery:
    """The files of a delivery. Tables are read, and checked, when asked for."""

    folder: Path
    manifest: Manifest
    tables: dict[str, Path]
    observation_files: list[Path]

    @classmethod
    def open(cls, folder: Path) -> "Delivery":
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder.")
        if not (folder / MANIFEST_NAME).exists():
            inner = folder / "delivery"
            hint = f" Did you mean {inner}?" if (inner / MANIFEST_NAME).exists() else ""
            raise IncompleteDeliveryError(f"{folder}: not a delivery, as {MANIFEST_NAME} is missing.{hint}")
        manifest = validated(read_toml(folder / MANIFEST_NAME), Manifest, str(folder / MANIFEST_NAME))
        needed, optional = _TABLES[manifest.format], _OPTIONAL_TABLES[manifest.format]
        tables = {name: path for name in (*needed, *optional) if (path := _find_table(folder, name))}
        if missing := [name for name in needed if name not in tables]:
            raise IncompleteDeliveryError(
                f"{folder}: the table `{missing[0]}` is missing; expected {missing[0]}.parquet, or the same "
                f"name with one of {', '.join(FORMATS)}."
            )
        return cls(folder, manifest, tables, _observation_files(folder))

    @property
    def files(self) -> list[Path]:
        return [self.folder / MANIFEST_NAME, *self.tables.values(), *self.observation_files]

    def stamp(self) -> str:
        """Return a digest of the files' names, sizes and times, which is quick to take."""
        stats = {self.name_of(path): path.stat() for path in self.files}
        listing = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats.items()]
        return hashlib.sha256(repr(listing).encode()).hexdigest()

    def hashed(self, path: Path) -> InputFile:
        return hashed_file(path, self.name_of(path))

    def sizes(self) -> list[int | None]:
        """Return the bytes of each file, or None where this process cannot read it."""
        return [path.stat().st_size if os.access(path, os.R_OK) else None for path in self.files]

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def source_batches(self) -> Iterator[np.ndarray]:
        """Yield SOURCE records. Those of epoch astrometry have their origin as position, and their own wavenumber."""
        absent = (
            ("parallax", "pmra", "pmdec", "phot_bp_mean_mag", "phot_rp_mean_mag")
            if self.manifest.holds_epochs
            else ("nu_eff",)
        )
        names = [name for name in SOURCE.names or () if name not in absent]
        return (self._sources(each, absent) for each in read_batches(self.tables["sources"], names, _SOURCES_AT_ONCE))

    def _sources(self, table: Columns, absent: tuple[str, ...]) -> np.ndarray:
        sources = np.empty(len(table), dtype=SOURCE)
        sources["source_id"] = table.integers("source_id")
        sources["ra"], sources["dec"] = sky_positions(
            table, table.doubles if self.manifest.holds_epochs else table.floats
        ).values()
        for name, unit in (("parallax", "mas"), ("pmra", "mas / yr"), ("pmdec", "mas / yr"), ("nu_eff", "1 / um")):
            sources[name] = np.nan if name in absent else table.floats(name, unit, nullable=True)
        sources["radial_velocity"] = np.nan_to_num(table.floats("radial_velocity", "km / s", nullable=True))
        for name in ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag"):
            may_lack = self.manifest.holds_epochs or name != "phot_g_mean_mag"
            sources[name] = np.nan if name in absent else table.floats(name, nullable=may_lack)
            table.require(name, ~(np.abs(sources[name]) > 40), "is not a magnitude; leave an unknown one empty")
        if "nu_eff" in absent:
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

    def vlbi(self) -> np.ndarray:
        return (
            vlbi_records(read_table(self.tables["vlbi"], VLBI.names or ()))
            if "vlbi" in self.tables
            else np.empty(0, VLBI)
        )

    def agn(self) -> np.ndarray:
        if "agn" not in self.tables:
            return np.empty(0, AGN)
        table = read_table(self.tables["agn"], AGN.names or ())
        return np.sort(records_of(sky_positions(table, table.floats), AGN))


def vlbi_records(table: Columns) -> np.ndarray:
    errors = {name: positive(table, name, "mas") for name in ("ra_error", "dec_error")}
    return np.sort(records_of(sky_positions(table, table.doubles) | errors, VLBI))


def orbit_samples(table: Columns) -> Samples:
    _require_rows(table, _MIN_SAMPLES)
    states = np.column_stack([table.doubles(name, unit) for name, unit in ORBIT_UNITS.items()])
    require_barycentric(table, states[:, :3])
    table.require("vx", np.linalg.norm(states[:, 3:], axis=1) < 0.2, "is not part of a velocity in au/day")
    return _in_time_order(table, states)


def require_barycentric(table: Columns, position_au: np.ndarray) -> None:
    distance_au = np.linalg.norm(position_au, axis=1)
    table.require("x", (distance_au > 0.05) & (distance_au < 1000), "is not part of a barycentric position in au")


def hashed_file(path: Path, name: str) -> InputFile:
    try:
        return InputFile(name, file_sha256(path), path.stat().st_size)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def _find_table(folder: Path, name: str) -> Path | None:
    found = [
        path
        for path in sorted(folder.iterdir())
        if format_of(path) and Path(path.name.lower().removesuffix(".gz")).stem == name
    ]
    if len(found) > 1:
        raise InputError(f"{folder}: the table `{name}` is there as {found[0].name} and {found[1].name}; keep one.")
    return found[0] if found else None


def _observation_files(folder: Path) -> list[Path]:
    files = files_below(folder / "observations") if (folder / "observations").is_dir() else []
    if single := _find_table(folder, "observations"):
        files.append(single)
    # Notes may lie beside the data, but to pass over anything else could lose observations unseen.
    files = [path for path in files if path.suffix.lower() != ".md" and not path.name.upper().startswith("README")]
    if strangers := [path for path in files if not format_of(path)]:
        raise unknown_format(strangers[0])
    if not files:
        raise IncompleteDeliveryError(
            f"{folder}: the table `observations` is missing; expected files in {folder / 'observations'}."
        )
    return files


def line_indices(table: Columns) -> list[np.ndarray]:
    """Return the columns of LINE_KEY."""
    fov = table.integers("fov")
    table.require("fov", np.abs(fov) == 1, "must be +1 or -1")
    return [fov, *(within(table, name, low, 127) for name, low in (("ccd_row", 1), ("ccd_strip", 1), ("gate", 0)))]


def within(table: Columns, name: str, low: int, high: int) -> np.ndarray:
    values = table.integers(name)
    table.require(name, (values >= low) & (values <= high), f"must be from {low} to {high}")
    return values


def positive(table: Columns, name: str, unit: str, nullable: bool = False) -> np.ndarray:
    values = table.floats(name, unit, nullable)
    table.require(name, ~(values <= 0), "must be positive")
    return values


def sky_positions(table: Columns, read: Callable[[str, str], np.ndarray]) -> dict[str, np.ndarray]:
    ra_deg, dec_deg = read("ra", "deg"), read("dec", "deg")
    table.require("ra", ~(np.abs(ra_deg) > 360), "is not a right ascension in degrees")
    table.require("dec", ~(np.abs(dec_deg) > 90), "is not a declination in degrees")
    return {"ra": ra_deg, "dec": dec_deg}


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
