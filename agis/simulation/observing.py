"""CCD observations of simulated sources: the times and pixel columns at which the true model holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.constants import MAS_PER_RAD, NS_PER_DAY, NS_PER_S
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Observations, Shard
from agis.numerics import intervals
from agis.simulation import satellite
from agis.simulation.options import SimulationOptions
from agis.simulation.scanning_law import SPIN_RATE_RAD_PER_S
from agis.simulation.transits import Scan, Transits, find_transits
from agis.simulation.universe import Universe
from agis.sky.coordinates import DEC, RA, astrometry_of, directions
from agis.sky.source_model import Motions
from agis.solver.equations import Equations, linearise, nominal_phi_deg, pointing
from agis.solver.source_update import Prior, SourceRows, Weighting, update_sources

_ONBOARD_MAGNITUDE_ERROR = 0.25
_OUTLIER_SIGMA = 20.0
_SPARSE_WINDOW_DAYS = (40, 250)
_REFINEMENTS = 2
# Images this near a CCD's edge are dropped, which leaves room for the calibration to move them.
_EDGE_SHARE = 5e-4
_CLEARANCE_NS = NS_PER_S
_LAG_NS = NS_PER_S // 10
_UNDETERMINED_MAS = 1000.0


class Observed(NamedTuple):
    observations: Observations
    limits_mas: np.ndarray  # (source, 5): the errors that photon noise alone would leave


class _Passage(NamedTuple):
    covered: np.ndarray  # by the attitude; where not, the rest means nothing
    time_ns: np.ndarray
    zeta_deg: np.ndarray
    phi_mas_per_ns: np.ndarray


class _Crossings(NamedTuple):
    """Observations of the nominal instrument, and the rate of φ at each."""

    observations: Observations
    phi_mas_per_ns: np.ndarray


@dataclass(frozen=True)
class Telescope:
    """The true mission at work."""

    mission: Mission
    instrument: InstrumentSolution
    scan: Scan
    options: SimulationOptions

    def observe(self, universe: Universe, rng: np.random.Generator) -> Observed:
        """Observe some sources; `transit_id` counts from zero."""
        sources, mission = universe.sources, self.mission
        transits = _thinned(find_transits(self.scan, directions(sources)), universe, rng)
        observations, phi_mas_per_ns = self._nominal_crossings(sources, transits, rng)
        has_ac = np.isfinite(observations.error_ac_mas)
        errors_mas = observations.error_al_mas, observations.error_ac_mas[has_ac]
        along_noise, across_noise = (self._noise_mas(error_mas, rng) for error_mas in errors_mas)
        lines = mission.focal_plane.lines[observations.line[has_ac]]
        mu_low, mu_high = mission.manifest.instrument.mu_range
        zeta_mas_per_pixel = (
            np.radians(lines["zeta_at_mu_max"] - lines["zeta_at_mu_min"]) * MAS_PER_RAD / (mu_high - mu_low)
        )

        # Newton's method, until each residual of the true model is the noise that was drawn for it.
        for _ in range(_REFINEMENTS):
            along, across = linearise(
                mission, self.instrument, Shard(sources, observations), astrometry_of(sources), sources["nu_eff"]
            )
            along_miss = along.source.residual_mas - along_noise - self._wobble_mas(universe, along)
            across_miss = across.source.residual_mas - across_noise - self._wobble_mas(universe, across)
            observations.time_ns[:] += np.round(along_miss / phi_mas_per_ns).astype(np.int64)
            observations.mu[has_ac] -= across_miss / zeta_mas_per_pixel
        return Observed(observations, self._limits_mas(along, across))

    def _passage(self, sources: np.ndarray, source: np.ndarray, line: np.ndarray, mid_field_ns: np.ndarray) -> _Passage:
        """Find when each source reaches the nominal φ of a line, by Newton's method."""
        mission = self.mission
        motions = Motions.of(astrometry_of(sources), sources["radial_velocity"], mission.manifest.epoch_ns)
        phi_rad = np.radians(nominal_phi_deg(mission))[line]
        spin_rad_per_ns = SPIN_RATE_RAD_PER_S * np.sqrt(mission.manifest.instrument.scale) / NS_PER_S
        time_ns = mid_field_ns - (np.radians(mission.focal_plane.lines["eta"])[line] / spin_rad_per_ns).astype(np.int64)
        covered_ns = mission.start_attitude.spans_ns + np.array([_CLEARANCE_NS, -_CLEARANCE_NS])
        covered = intervals.contains(covered_ns, time_ns)
        for _ in range(_REFINEMENTS):
            time_ns = np.where(covered, time_ns, covered_ns[0, 0])
            now, soon = (pointing(mission, self.instrument, motions, source, time_ns + lag) for lag in (0, _LAG_NS))
            phi_rad_per_ns = (soon.phi_rad - now.phi_rad) / _LAG_NS
            step_ns = np.where(covered, (phi_rad - now.phi_rad) / phi_rad_per_ns, 0)
            time_ns = time_ns + step_ns.astype(np.int64)
            covered &= intervals.contains(covered_ns, time_ns)
        zeta_rad = now.zeta_rad + (soon.zeta_rad - now.zeta_rad) * step_ns / _LAG_NS
        return _Passage(covered, time_ns, np.degrees(zeta_rad), MAS_PER_RAD * phi_rad_per_ns)

    def _nominal_crossings(self, sources: np.ndarray, transits: Transits, rng: np.random.Generator) -> _Crossings:
        mission, plane = self.mission, self.mission.focal_plane
        onboard_mag = rng.normal(sources["phot_g_mean_mag"][transits.source], _ONBOARD_MAGNITUDE_ERROR)
        transit, strip = np.divmod(np.arange(satellite.STRIPS * len(onboard_mag)), satellite.STRIPS)
        source, fov, gate = (transits.source[transit], transits.fov[transit], satellite.gate_for(onboard_mag)[transit])
        # All rows share their η, so the first stands in until ζ is known.
        line = plane.line_of(fov, np.ones_like(strip), strip + 1, gate)
        covered, time_ns, zeta_deg, phi_mas_per_ns = self._passage(sources, source, line, transits.time_ns[transit])

        line = plane.line_of(
            fov, satellite.nearest_row(fov, zeta_deg, mission.manifest.instrument.scale), strip + 1, gate
        )
        low, high = plane.lines["zeta_at_mu_min"][line], plane.lines["zeta_at_mu_max"][line]
        mu_fraction = (zeta_deg - low) / (high - low)
        seen = covered & (line >= 0) & (np.abs(mu_fraction - 0.5) < 0.5 - _EDGE_SHARE)

        window_class = satellite.window_class_for(onboard_mag)[transit]
        error_mas = satellite.error_al_mas(sources["phot_g_mean_mag"])[source] * rng.uniform(0.9, 1.15, len(line))
        observations = Observations(
            source=source,
            transit_id=transit,
            time_ns=time_ns,
            line=line.astype(np.int32),
            window_class=window_class,
            mu=np.interp(mu_fraction, (0, 1), mission.manifest.instrument.mu_range),
            error_al_mas=error_mas.astype(np.float32),
            error_ac_mas=np.where(window_class == 0, satellite.AC_OVER_AL_ERROR * error_mas, np.nan).astype(np.float32),
        )
        return _Crossings(observations.take(seen), phi_mas_per_ns[seen])

    def _noise_mas(self, error_mas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        is_outlier = rng.random(len(error_mas)) < self.options.outlier_share
        return rng.normal(0, error_mas * np.where(is_outlier, _OUTLIER_SIGMA, self.options.noise))

    def _wobble_mas(self, universe: Universe, rows: Equations) -> np.ndarray:
        """Return how far each binary's photocentre lies from its barycentre, in the measured direction."""
        orbit = np.repeat(universe.orbit, np.diff(rows.source.offsets))
        turn = np.exp(2j * np.pi * self.mission.years(rows.conditions.time_ns) / orbit["period_years"])
        return np.real(
            turn * (orbit["east_mas"] * rows.source.design[:, RA] + orbit["north_mas"] * rows.source.design[:, DEC])
        )

    def _limits_mas(self, along: Equations, across: Equations) -> np.ndarray:
        def regular(rows: Equations) -> SourceRows:
            is_regular = self.mission.manifest.timeline.is_regular(rows.conditions.time_ns)
            return rows.source._replace(variance_mas2=np.where(is_regular, rows.source.variance_mas2, np.inf))

        prior = Prior.none(len(along.source.offsets) - 1, 5)
        prior.weight[:] = _UNDETERMINED_MAS**-2
        return update_sources(regular(along), regular(across), prior, Weighting.GIVEN).errors


def _thinned(transits: Transits, universe: Universe, rng: np.random.Generator) -> Transits:
    """Keep only a stretch of a sparse source's transits, and deal a duplicate's out between its entries."""
    n, source = len(universe.sources), transits.source
    middle_ns = rng.choice(transits.time_ns, n)
    in_window = (
        np.abs(transits.time_ns - middle_ns[source]) < rng.uniform(*_SPARSE_WINDOW_DAYS, n)[source] * NS_PER_DAY / 2
    )
    # Twins find the same transits, so the same rule on the time splits them without overlap.
    is_first_twin = universe.sources["source_id"] < universe.twin_id
    is_own = (transits.time_ns % 997 < 600) == is_first_twin[source]
    keep = np.select(
        [universe.kind[source] == "sparse", universe.kind[source] == "duplicate"], [in_window, is_own], True
    )
    return Transits(*(column[keep] for column in transits))
