"""Reading and checking a delivery (see docs/delivery-format.md)."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from agis.errors import InputError
from agis.formats.checksums import file_sha256
from agis.formats.columns import Columns
from agis.formats.kinds import FORMATS, format_of, unknown_format
from agis.formats.packing import files_below
from agis.formats.reading import read_batches, read_table
from agis.formats.records import records_of
from agis.formats.toml_files import read_toml, validated
from agis.instrument.manifest import Manifest
from agis.instrument.observations import SOURCE
from agis.solver.global_solution.quasars import AGN, VLBI

MANIFEST_NAME = "delivery.toml"
_SOURCES_AT_ONCE = 100_000


class IncompleteDeliveryError(InputError):
    """A file is missing, as it would be from a delivery that has yet to arrive."""


class InputFile(NamedTuple):
    path: str
    sha256: str
    bytes: int


def read_manifest(folder: Path) -> Manifest:
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder.")
    if not (folder / MANIFEST_NAME).exists():
        inner = folder / "delivery"
        hint = f" Did you mean {inner}?" if (inner / MANIFEST_NAME).exists() else ""
        raise IncompleteDeliveryError(f"{folder}: not a delivery, as {MANIFEST_NAME} is missing.{hint}")
    return validated(read_toml(folder / MANIFEST_NAME), Manifest, str(folder / MANIFEST_NAME))


@dataclass(frozen=True)
class Delivery(ABC):
    """The files of a delivery. Tables are read, and checked, when asked for."""

    # The tables that must be there besides the observations, and those that may.
    NEEDED: ClassVar[tuple[str, ...]] = ("sources",)
    OPTIONAL: ClassVar[tuple[str, ...]] = ("vlbi", "agn")
    # The tables that decide how observations are stored. If one changes, all observations are read again.
    STORED_BY: ClassVar[tuple[str, ...]] = ("sources",)
    SOURCE_COLUMNS: ClassVar[tuple[str, ...]]

    folder: Path
    manifest: Manifest
    tables: dict[str, Path]
    observation_files: list[Path]

    @classmethod
    def at(cls, folder: Path, manifest: Manifest) -> Self:
        tables = {name: path for name in (*cls.NEEDED, *cls.OPTIONAL) if (path := _find_table(folder, name))}
        if missing := [name for name in cls.NEEDED if name not in tables]:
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

    def stamp_of(self, path: Path) -> str:
        """Return what changes whenever a file is written to or replaced, as no program can set its change time."""
        stat = path.stat()
        return f"{stat.st_ino} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"

    def hashed(self, path: Path) -> InputFile:
        return hashed_file(path, self.name_of(path))

    def sizes(self) -> list[int | None]:
        """Return the bytes of each file, or None where this process cannot read it."""
        return [path.stat().st_size if os.access(path, os.R_OK) else None for path in self.files]

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def source_batches(self) -> Iterator[np.ndarray]:
        """Yield the table of sources as checked SOURCE records."""
        return map(self.sources_in, read_batches(self.tables["sources"], self.SOURCE_COLUMNS, _SOURCES_AT_ONCE))

    @abstractmethod
    def sources_in(self, table: Columns) -> np.ndarray:
        """Return SOURCE records for some rows of the table of sources."""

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


def source_records(table: Columns, names: Sequence[str], positions: dict[str, np.ndarray]) -> np.ndarray:
    """Return SOURCE records from the named columns. The other fields are unknown."""
    sources = np.empty(len(table), dtype=SOURCE)
    sources["source_id"], sources["ra"], sources["dec"] = table.integers("source_id"), *positions.values()
    for name, unit in (("parallax", "mas"), ("pmra", "mas / yr"), ("pmdec", "mas / yr"), ("nu_eff", "1 / um")):
        sources[name] = table.floats(name, unit, nullable=True) if name in names else np.nan
    sources["radial_velocity"] = np.nan_to_num(table.floats("radial_velocity", "km / s", nullable=True))
    for name in ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag"):
        sources[name] = table.floats(name, nullable=True) if name in names else np.nan
        table.require(name, ~(np.abs(sources[name]) > 40), "is not a magnitude; leave an unknown one empty")
    return sources


def vlbi_records(table: Columns) -> np.ndarray:
    errors = {name: positive(table, name, "mas") for name in ("ra_error", "dec_error")}
    return np.sort(records_of(sky_positions(table, table.doubles) | errors, VLBI))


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


def positive(table: Columns, name: str, unit: str, nullable: bool = False) -> np.ndarray:
    values = table.floats(name, unit, nullable)
    table.require(name, ~(values <= 0), "must be positive")
    return values


def sky_positions(table: Columns, read: Callable[[str, str], np.ndarray]) -> dict[str, np.ndarray]:
    ra_deg, dec_deg = read("ra", "deg"), read("dec", "deg")
    table.require("ra", ~(np.abs(ra_deg) > 360), "is not a right ascension in degrees")
    table.require("dec", ~(np.abs(dec_deg) > 90), "is not a declination in degrees")
    return {"ra": ra_deg, "dec": dec_deg}
