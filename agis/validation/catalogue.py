"""The rows to validate: whichever columns of `gaia_source` a table has, from any of Gaia's releases."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from agis.constants import GALACTIC_POLE
from agis.delivery.folder import sky_positions
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.matching.positions import check_sky_units
from agis.published import gaia_source
from agis.sky.colour import effective_wavenumber
from agis.sky.coordinates import PARAMETERS, triad
from agis.solver.sources.solutions import CORRELATIONS, ERRORS
from agis.validation.section import LeftOut

_NUMBERS = (
    *PARAMETERS[2:],
    *ERRORS,
    *CORRELATIONS,
    *(f"astrometric_{name}" for name in ("n_obs_al", "n_good_obs_al", "n_bad_obs_al", "chi2_al")),
    "astrometric_matched_observations",
    *(f"astrometric_{name}" for name in ("excess_noise", "excess_noise_sig", "weight_al")),
    *(f"phot_{band}_mean_mag" for band in ("g", "bp", "rp")),
    *("phot_bp_mean_flux_over_error", "phot_rp_mean_flux_over_error", "phot_bp_rp_excess_factor", "bp_rp"),
    *("ref_epoch", "visibility_periods_used", "frame_rotator_object_type"),
)
_LATER_NAMES = {"astrometric_matched_observations": "astrometric_matched_transits"}
COLUMNS = ("source_id", "name", "ra", "dec", "ra_offset", *_NUMBERS, *_LATER_NAMES.values())


@dataclass(frozen=True)
class Catalogue:
    """Columns with NaN for null. One that is null throughout counts as missing."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, table: Columns, placed: bool = True) -> "Catalogue":
        """Read and check a table's columns. Unless `placed`, rows may lack a position, as fitted sources can."""
        if not len(table):
            raise InputError(f"{table.origin}: the table has no rows.")
        columns = {"source_id": table.integers("source_id")} if table.has("source_id") else {}
        if table.has("ra") or table.has("dec") or not table.has("parallax"):
            columns |= sky_positions(table, partial(table.floats, nullable=not placed))
            check_sky_units(table, columns["ra"], columns["dec"])
            if table.is_single("ra") or table.is_single("dec"):
                table.account.warn("its positions have single precision, which rounds them by up to 55 mas.")
        for name in _NUMBERS:
            given = name if table.has(name) else _LATER_NAMES.get(name, name)
            if table.has(given):
                # Magnitudes need no conversion, and archives spell their unit in many ways.
                unit = gaia_source.UNITS.get(name, "")
                columns[name] = table.floats(given, unit if "mas" in unit else None, nullable=True)
                if name in ERRORS:
                    table.require(given, ~(columns[name] <= 0), "must be positive")
                if name in CORRELATIONS:
                    table.require(given, ~(np.abs(columns[name]) > 1), "must be from -1 to 1")
            elif name == "ref_epoch" and table.position_epoch:
                columns[name] = np.full(len(table), table.position_epoch)
                table.account.do_without(name, f"{table.position_epoch:g}")
            else:
                table.account.do_without(name)
        if "bp_rp" not in columns and {"phot_bp_mean_mag", "phot_rp_mean_mag"} <= columns.keys():
            columns["bp_rp"] = columns["phot_bp_mean_mag"] - columns["phot_rp_mean_mag"]
        if "bp_rp" in columns:
            columns["nu_eff"] = effective_wavenumber(columns["bp_rp"])
        if not (filled := {name: values for name, values in columns.items() if not np.isnan(values).all()}):
            raise InputError(f"{table.origin}: its columns have no values.")
        return cls(filled)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> np.ndarray:
        self.require(name)
        return self.columns[name]

    def has(self, *names: str) -> bool:
        return self.columns.keys() >= set(names)

    @property
    def has_rounded_positions(self) -> bool:
        """Say whether most positions have been through a 32-bit float, or were cut to six decimals (4 mas)."""
        ra_deg = self["ra"]
        is_rounded = (ra_deg == ra_deg.astype(np.float32)) | (ra_deg == np.round(ra_deg, 6))
        return bool(np.mean(is_rounded) > 0.8)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self.columns]:
            raise LeftOut(f"The catalogue has no values of {', '.join(missing)}.")

    def get(self, name: str, absent: float) -> np.ndarray:
        return np.nan_to_num(self.columns[name], nan=absent) if self.has(name) else np.full(len(self), absent)

    def take(self, rows: np.ndarray) -> "Catalogue":
        return Catalogue({name: values[rows] for name, values in self.columns.items()})

    def without_repeats(self) -> "Catalogue":
        """Keep a source's first row. A join leaves repeats, which would pass for errors that neighbours share."""
        if not (self.has("source_id") or self.has("ra", "dec")):
            return self
        key = self["source_id"] if self.has("source_id") else self["ra"] + 1j * self["dec"]
        first = np.unique(key, return_index=True, equal_nan=False)[1]
        return self if len(first) == len(self) else self.take(np.sort(first))

    def with_values(self, *names: str) -> "Catalogue":
        """Return the rows in which none of these columns is null."""
        self.require(*names)
        return self.take(np.logical_and.reduce([np.isfinite(self.columns[name]) for name in names]))

    @property
    def astrometry(self) -> np.ndarray:
        return np.column_stack([self.get(name, 0.0) for name in PARAMETERS])

    @property
    def sin_galactic_latitude(self) -> np.ndarray:
        return triad(self["ra"], self["dec"]).outward @ GALACTIC_POLE

    def covariance(self, first: str, second: str) -> np.ndarray:
        """Return the 2 × 2 covariance of two parameters; a missing correlation is zero."""
        a, b = self[f"{first}_error"], self[f"{second}_error"]
        shared = a * b * np.clip(self.get(f"{first}_{second}_corr", 0.0), -0.999999, 0.999999)
        return np.stack([np.c_[a * a, shared], np.c_[shared, b * b]], axis=1)
