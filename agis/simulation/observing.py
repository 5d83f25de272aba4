"""CCD observations of simulated sources: the times and pixel columns at which the true model holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.constants import MAS_PER_RAD, NS_PER_DAY, NS_PER_S
from agis.forecast import satellite
from agis.forecast.transits import Scan, Transits, find_transits
from agis.instrument.gaia.design import STRIPS
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S
from agis.instrument.mission import InstrumentSolution
from agis.instrument.observations import Observations, Shard
from agis.kinds.centroids.mission import CentroidMission
from agis.kinds.centroids.pointing import pointing
from agis.numerics import intervals
from agis.numerics.groups import take_groups
from agis.settings.simulation import SimulationOptions
from agis.simulation.disturbances import NOISY_SPELL_MAS
from agis.simulation.universe import Universe
from agis.sky.coordinates import DEC, RA, astrometry_of, directions
from agis.sky.source_model import Motions
from agis.solver.equations.linearising import linearise
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources

_ONBOARD_MAGNITUDE_ERROR = 0.25
_OUTLIER_SIGMA = 20.0
_SPARSE_WINDOW_DAYS = (40, 250)
_REFINEMENTS = 2
# Below this scale a first guess of the time is further off, and takes one step more.
_WIDE_FIELD_SCALE = 0.05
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

    mission: CentroidMission
    instrument: InstrumentSolution
    scan: Scan
    options: SimulationOptions
    noisy_spells_ns: np.ndarray

    def observe(self, universe: Universe, rng: np.random.Generator) -> Observed:
        """Observe some sources; `transit_id` counts from zero."""
        sources, mission = universe.sources, self.mission
        transits = _thinned(find_transits(self.scan, directions(sources)), universe, rng)
        observations, phi_mas_per_ns = self._nominal_crossings(sources, transits, rng)
        has_ac = np.isfinite(observations.error_ac_mas)
        errors_mas = observations.error_al_mas, observations.error_ac_mas[has_ac]
        along_noise, across_noise = (self._noise_mas(error_mas, rng) for error_mas in errors_mas)
        along_noise += self._other_noise_mas(sources, observations, rng)
        if shared_mas := self.options.transit_noise_mas:
            along_noise += rng.normal(0, shared_mas, len(transits.source))[observations.transit_id]
        lines = mission.focal_plane.lines[observations.line[has_ac]]
        mu_low, mu_high = mission.manifest.instrument.mu_range
        zeta_mas_per_pixel = (
            np.radians(lines["zeta_at_mu_max"] - lines["zeta_at_mu_min"]) * MAS_PER_RAD / (mu_high - mu_low)
        )

        # Newton's method, until each residual of the true model is the noise that was drawn for it.
        for _ in range(_REFINEMENTS):
            shard = Shard(sources, observations)
            along, across, _, _ = linearise(mission, self.instrument, shard, astrometry_of(sources), sources["nu_eff"])
            along_miss = along.residual_mas - along_noise - self._wobble_mas(universe, along, observations.time_ns)
            across_miss = (
                across.residual_mas - across_noise - self._wobble_mas(universe, across, observations.time_ns[has_ac])
            )
            observations.time_ns[:] += np.round(along_miss / phi_mas_per_ns).astype(np.int64)
            observations.mu[has_ac] -= across_miss / zeta_mas_per_pixel
        return Observed(observations, self._limits_mas(along, across, observations.time_ns, has_ac))

    def _passage(self, sources: np.ndarray, source: np.ndarray, line: np.ndarray, mid_field_ns: np.ndarray) -> _Passage:
        """Find when each source reaches the nominal φ of a line, by Newton's method."""
        mission = self.mission
        motions = Motions.of(astrometry_of(sources), sources["radial_velocity"], mission.manifest.epoch_ns)
        spin_rad_per_ns = SPIN_RATE_RAD_PER_S * np.sqrt(mission.manifest.instrument.scale) / NS_PER_S
        time_ns = mid_field_ns - (np.radians(mission.focal_plane.lines["eta"])[line] / spin_rad_per_ns).astype(np.int64)
        covered_ns = mission.start_attitude.spans_ns + np.array([_CLEARANCE_NS, -_CLEARANCE_NS])
        covered = intervals.contains(covered_ns, time_ns)

        def angles_rad(lag_ns: int) -> tuple[np.ndarray, np.ndarray]:
            at_ns = np.where(covered, time_ns, covered_ns[0, 0]) + lag_ns
            seen = pointing(mission, self.instrument, motions, Observations.at(source, at_ns, line))
            return seen.beyond_line_rad, seen.zeta_rad

        now, soon = angles_rad(0), angles_rad(_LAG_NS)
        phi_rad_per_ns, zeta_rad_per_ns = (
            (later - earlier) / _LAG_NS for earlier, later in zip(now, soon, strict=True)
        )
        for refinement in range(_REFINEMENTS + (mission.manifest.instrument.scale < _WIDE_FIELD_SCALE)):
            now = angles_rad(0) if refinement else now
            step_ns = np.where(covered, -now[0] / phi_rad_per_ns, 0)
            time_ns = time_ns + step_ns.astype(np.int64)
            covered &= intervals.contains(covered_ns, time_ns)
        return _Passage(covered, time_ns, np.degrees(now[1] + zeta_rad_per_ns * step_ns), MAS_PER_RAD * phi_rad_per_ns)

    def _nominal_crossings(self, sources: np.ndarray, transits: Transits, rng: np.random.Generator) -> _Crossings:
        mission, plane = self.mission, self.mission.focal_plane
        onboard_mag = rng.normal(sources["phot_g_mean_mag"][transits.source], _ONBOARD_MAGNITUDE_ERROR)
        transit, strip = np.divmod(np.arange(STRIPS * len(onboard_mag)), STRIPS)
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

    def _other_noise_mas(
        self, sources: np.ndarray, observations: Observations, rng: np.random.Generator
    ) -> np.ndarray | float:
        """Return along-scan noise of which the stated errors know nothing."""
        if not (self.options.unmodelled_noise or len(self.noisy_spells_ns)):
            return 0.0
        usual_mas = self.options.unmodelled_noise * satellite.unmodelled_noise_mas(sources["phot_g_mean_mag"])
        spell_mas = NOISY_SPELL_MAS * intervals.contains(self.noisy_spells_ns, observations.time_ns)
        return rng.normal(0, np.hypot(usual_mas[observations.source], spell_mas))

    def _wobble_mas(self, universe: Universe, rows: SourceRows, time_ns: np.ndarray) -> np.ndarray:
        """Return how far each binary's photocentre lies from its barycentre, in the measured direction."""
        is_binary, wobble_mas = universe.kind == "binary", np.zeros(len(time_ns))
        offsets, own = take_groups(rows.offsets, is_binary)
        orbit = np.repeat(universe.orbit[is_binary], np.diff(offsets))
        turn = np.exp(2j * np.pi * self.mission.years(time_ns[own]) / orbit["period_years"])
        wobble_mas[own] = np.real(
            turn * (orbit["east_mas"] * rows.design[RA, own] + orbit["north_mas"] * rows.design[DEC, own])
        )
        return wobble_mas

    def _limits_mas(self, along: SourceRows, across: SourceRows, time_ns: np.ndarray, has_ac: np.ndarray) -> np.ndarray:
        is_regular = self.mission.manifest.timeline.is_regular(time_ns)
        along.variance_mas2[~is_regular] = across.variance_mas2[~is_regular[has_ac]] = np.inf
        prior = Prior.none(len(along.offsets) - 1, 5)
        prior.weight[:] = _UNDETERMINED_MAS**-2
        return update_sources(along, across, prior, Weighting.GIVEN).errors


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
