"""Simulated DR4 epoch astrometry that still holds instrument errors, and its truth.

The errors are written out here in plain formulas, which share no code with the solver's model of them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.interpolate import CubicSpline

from agis.constants import LIGHT_YEARS_PER_AU, NS_PER_DAY, NS_PER_S, NS_PER_YEAR, epoch_ns
from agis.forecast import satellite
from agis.forecast.forecaster import Forecaster
from agis.formats.writing import table_of, write_table
from agis.instrument.gaia import design
from agis.instrument.gaia.design import Placement
from agis.instrument.gaia.releases import DR4
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S, scan_phases_rad
from agis.kinds.epochs.layout import ARCHIVE, CCDS, in_archive_order, per_ccd
from agis.progress import Progress, silent
from agis.settings.simulation import SimulationOptions
from agis.simulation.drafts import drafted, written_in_parts
from agis.simulation.simulate import Simulated
from agis.simulation.universe import Universe, gather_in_a_patch, make_universe
from agis.sky.coordinates import DEC, astrometry_of, corrected, difference, directions
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources

_SOURCES_PER_FILE = 2500
_FEWEST_FILES = 4
_MIDDLE_STRIP = 5
_SKY_MAPPER_LEAD_S = {1: 29.4, -1: 24.5}  # before AF5, by field
_G_CLASS_LIMITS_MAG = (11.0, 13.0, 16.0)
_WANDER_STEP_NS = NS_PER_DAY
_ZERO_POINT_MAS = -0.03
_AC_RATE_PIXELS_PER_S = 0.98  # its amplitude
_UNDETERMINED_MAS = 1000.0


@dataclass(frozen=True)
class _Flaws:
    """Those per CCD are (field, row, CCD), in mas."""

    wander: CubicSpline
    offset: np.ndarray
    slope: np.ndarray
    chromaticity: np.ndarray
    bright_offset: np.ndarray
    widening: np.ndarray  # (cos or sin, harmonic)

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "_Flaws":
        days = np.arange(DR4.span_ns[0], DR4.span_ns[1] + 2 * _WANDER_STEP_NS, _WANDER_STEP_NS) / NS_PER_DAY
        offset, slope, colour, bright = (rng.normal(0, mas, (2, design.ROWS, CCDS)) for mas in (0.12, 0.06, 0.3, 0.05))
        widening_mas = rng.normal(0, 0.04, (2, 3))
        widening_mas[0, 0] = 0  # δC₁,₀ would be one more shift of every parallax
        return cls(CubicSpline(days, rng.normal(0, 0.1, len(days))), offset, slope, colour, bright, widening_mas)

    def error_mas(self, placed: Placement, time_ns: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Return what the instrument adds to each centroid, given the time at AF5 and the archive's columns."""
        ccd, column = (
            ((placed.fov + 1) // 2, placed.row - 1),
            {name: each.reshape(len(time_ns), -1) for name, each in columns.items()},
        )
        phase_rad = scan_phases_rad(time_ns, 1.0)[1][:, None] * np.arange(1, 4)
        widening_mas = np.cos(phase_rad) @ self.widening[0] + np.sin(phase_rad) @ self.widening[1]
        return (
            (self.wander(time_ns / NS_PER_DAY) + placed.fov / 2 * widening_mas)[:, None]
            + self.offset[ccd]
            + self.slope[ccd] * (column["mu"] - 1000) / 1000
            + self.chromaticity[ccd] * (column["nu_eff_used_in_astrometry"] - 1.43)
            + self.bright_offset[ccd] * (column["g_class"] <= 1)
            + 0.05 * np.cos(2 * np.pi * column["sub_pixel_coord"] + 1)
            + 0.12 * np.exp(-column["source_dist_to_last_ci"] / 400)
            + _ZERO_POINT_MAS * column["parallax_factor_al"]
        )


def write_epochs(folder: Path, options: SimulationOptions, workers: int, progress: Progress = silent) -> Simulated:
    """Write `epochs/`, `quasars.csv` and `truth.parquet` in a folder; each appears whole or not at all."""
    rng = np.random.default_rng([options.seed, 0])
    flaws, forecaster = _Flaws.drawn(rng), Forecaster.for_release(DR4)
    universe = make_universe(options.model_copy(update={"duplicate_pairs": 0, "sparse_share": 0.0}), rng)
    # The universe lists one kind after another, and each file should be a fair sample.
    universe = universe.take(np.argsort(universe.sources["source_id"]))
    lists = {"quasars.csv": universe.kind == "quasar"}
    if options.patch_radius_deg:
        lists["members.csv"] = gather_in_a_patch(universe, options.patch_radius_deg, rng)
    parts = np.array_split(np.arange(options.sources), max(-(-options.sources // _SOURCES_PER_FILE), _FEWEST_FILES))

    def write_part(number: int) -> tuple[int, np.ndarray]:
        own = np.random.default_rng([options.seed, 1, number])
        rows, n_used, limits_mas = _observed(universe.take(parts[number]), forecaster, flaws, options, own)
        pq.write_table(rows, draft / "epochs" / f"part-{number:04}.parquet", use_dictionary=False)
        return n_used, limits_mas

    with drafted(folder, ("truth.parquet", *lists, "epochs")) as draft:
        (draft / "epochs").mkdir()
        n_observations, limits = written_in_parts(write_part, len(parts), workers, progress)
        write_table(table_of(universe.true_columns() | limits | {"kind": universe.kind}), draft / "truth.parquet")
        for name, is_listed in lists.items():
            write_table(table_of({"source_id": universe.sources["source_id"][is_listed]}), draft / name)
    return Simulated(folder / "epochs", folder / "truth.parquet", options.sources, n_observations, 1.0)


def _observed(
    universe: Universe, forecaster: Forecaster, flaws: _Flaws, options: SimulationOptions, rng: np.random.Generator
) -> tuple[pa.Table, int, np.ndarray]:
    """Return some sources' rows, the number of used observations, and each source's photon-noise limits."""
    sources, true = universe.sources, astrometry_of(universe.sources)
    transits = forecaster.of(true, DR4.reference_epoch, sources["phot_g_mean_mag"]).transits
    transits = {name: values[transits["used"]] for name, values in transits.items()}
    source, middle_ns = transits["source"], transits["obs_time_tcb"]
    placed = Placement(transits["fov"], transits["ccd_row"], middle_ns - round(4 * design.STRIP_INTERVAL_S * NS_PER_S))
    origin = corrected(true, rng.normal(size=true.shape))
    origin[:, DEC + 1 :] = 0

    columns = _instrument_state(placed, middle_ns, transits["zeta"], sources[source], rng)
    to_barycentre_au = np.vecdot(forecaster.orbit.at(middle_ns)[:, :3], directions(sources)[source])
    columns |= {
        "ra0": origin[source, 0],
        "dec0": origin[source, 1],
        "obs_time_bary_corr": (to_barycentre_au * LIGHT_YEARS_PER_AU * NS_PER_YEAR).astype(np.float32),
        "scan_pos_angle": np.repeat(transits["scan_pos_angle"][:, None], CCDS, axis=1),
        "parallax_factor_al": transits["parallax_factor_al"].astype(np.float32),
    }
    years = (
        columns["obs_time_tcb"] - epoch_ns(DR4.reference_epoch) + columns["obs_time_bary_corr"][:, None]
    ) / NS_PER_YEAR
    sin, cos = (function(np.radians(transits["scan_pos_angle"]))[:, None] for function in (np.sin, np.cos))
    partials = np.array(np.broadcast_arrays(sin, cos, columns["parallax_factor_al"][:, None], years * sin, years * cos))
    orbit = universe.orbit[source, None]
    wobble_mas = np.real(
        np.exp(2j * np.pi * years[:, :1] / orbit["period_years"]) * (orbit["east_mas"] * sin + orbit["north_mas"] * cos)
    )
    error_mas = columns["centroid_pos_error_al"]
    noise_mas = (
        error_mas
        * rng.normal(size=years.shape)
        * np.where(rng.random(years.shape) < options.outlier_share, 20, options.noise)
    )
    columns["centroid_pos_al"] = (
        np.einsum("ktc,tk->tc", partials, difference(true, origin)[source]) + wobble_mas + noise_mas
    )
    columns["centroid_pos_al"] += options.flaws * flaws.error_mas(placed, middle_ns, columns)
    columns["agis_source_excess_noise"] = np.hypot(np.abs(orbit["east_mas"]), np.abs(orbit["north_mas"])).ravel() / 2

    used = columns["used_by_agis_al"]
    offsets = np.r_[0, np.cumsum(np.bincount(source, used.sum(axis=1), len(sources)), dtype=np.int64)]
    rows = SourceRows(offsets, np.ascontiguousarray(partials[:, used]), np.zeros(used.sum()), error_mas[used] ** 2)
    prior = Prior(np.zeros(true.shape), np.full(true.shape, _UNDETERMINED_MAS**-2))
    arrays = {name: pa.array(values.ravel()).cast(ARCHIVE[name].kind, safe=False) for name, values in columns.items()}
    table = in_archive_order({name: per_ccd(each) if ARCHIVE[name].per_ccd else each for name, each in arrays.items()})
    return table, int(used.sum()), update_sources(rows, rows.without_rows(), prior, Weighting.GIVEN).errors


def _instrument_state(
    placed: Placement, middle_ns: np.ndarray, zeta_deg: np.ndarray, sources: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return the archive's columns that do not depend on a source's astrometry. `sources` has a record per transit."""
    shape, strip, g_mag = (len(middle_ns), CCDS), np.arange(CCDS), sources["phot_g_mean_mag"]
    onboard_mag = rng.normal(g_mag, 0.25)
    seconds = design.STRIP_INTERVAL_S * (strip - _MIDDLE_STRIP) + satellite.gate_delay_s(onboard_mag)[:, None]
    seconds[:, 0] = -np.where(placed.fov > 0, *_SKY_MAPPER_LEAD_S.values())
    rate = _AC_RATE_PIXELS_PER_S * np.sin(SPIN_RATE_RAD_PER_S * middle_ns / NS_PER_S + placed.fov)
    mu = np.round(design.pixel_column(placed.fov, placed.row, zeta_deg)[:, None] + rate[:, None] * seconds)
    is_on_ccd = (strip > 0) & (strip <= satellite.ccds_in_row(placed.row)[:, None])
    return {
        "source_id": sources["source_id"],
        "transit_id": placed.transit_id(np.clip(mu[:, 1], 0, 2047).astype(np.int64)),
        "obs_time_tcb": middle_ns[:, None] + np.round(seconds * NS_PER_S).astype(np.int64),
        "zeta": zeta_deg,
        "colour_factor_al": rng.normal(2, 1, shape),
        "nu_eff_used_in_astrometry": sources["nu_eff"],
        "centroid_pos_error_al": np.repeat(satellite.error_al_mas(g_mag)[:, None], CCDS, axis=1),
        "used_by_agis_al": is_on_ccd & (mu > design.MU_RANGE[0]) & (mu < design.MU_RANGE[1]),
        "g_mag": g_mag,
        "g_class": np.searchsorted(_G_CLASS_LIMITS_MAG, onboard_mag),
        "gates": np.repeat(satellite.gate_for(onboard_mag)[:, None], CCDS, axis=1),
        "source_dist_to_last_ci": rng.uniform(0, 2000, shape),
        "ac_rate": rate,
        "sub_pixel_coord": rng.random(shape),
        "mu": mu,
    }
