"""When Gaia's nominal scanning law takes a position across the astrometric field, and what errors that gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_S, NS_PER_YEAR, VISIBILITY_GAP_DAYS, epoch_ns
from agis.epochs.design import design_of
from agis.forecast import satellite
from agis.forecast.transits import Scan, find_transits
from agis.instrument.gaia.design import ROWS, ungated_eta_arcsec
from agis.instrument.gaia.releases import Release
from agis.instrument.gaia.scanning_law import PHASE_RESETS_NS, SPIN_RATE_RAD_PER_S, nominal_attitude
from agis.instrument.manifest import Manifest
from agis.kinds.centroids.tables import orbit_track
from agis.numerics import intervals
from agis.numerics.groups import offsets_of
from agis.numerics.track import Track
from agis.sky.ephemeris import SolarSystem, solar_system
from agis.sky.source_model import Motions, Sightings, proper_directions
from agis.solver.decisions.acceptance import sigma5d_max_mas, visibility_periods
from agis.solver.sources.solutions import CORRELATIONS, ERRORS, fit_columns
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources

_MIDDLE_STRIP = 5
_NEWTON_STEPS = 2


class Forecast(NamedTuple):
    """Columns with one row per transit, and with one per source."""

    transits: dict[str, np.ndarray]
    sources: dict[str, np.ndarray]


@dataclass(frozen=True)
class Forecaster:
    start_ns: int
    end_ns: int
    orbit: Track
    manifest: Manifest  # at scale 1, for its gaps and its instrument

    @classmethod
    def for_release(cls, release: Release) -> "Forecaster":
        """Return one for a release's span and gaps, on the model orbit."""
        track = orbit_track(satellite.orbit(*release.span_ns))
        return cls(*release.span_ns, track, satellite.flown_manifest(release))

    @cached_property
    def _bodies(self) -> SolarSystem:
        return solar_system(self.start_ns, self.end_ns)

    @cached_property
    def _scan(self) -> Scan:
        spans_ns = intervals.cut(np.array([[self.start_ns, self.end_ns]]), PHASE_RESETS_NS) - [0, 1]
        return Scan.along(
            spans_ns,
            lambda time_ns: nominal_attitude(time_ns, 1.0),
            self.manifest.instrument,
            satellite.focal_plane(1.0),
        )

    def of(self, astrometry: np.ndarray, epoch: float | np.ndarray, g_mag: np.ndarray) -> Forecast:
        """`astrometry` holds at the Julian `epoch`, which may differ by row. `source` gives a transit's row in it."""
        epochs = np.broadcast_to(epoch, len(astrometry))
        motions = Motions.of(astrometry, np.zeros(len(astrometry)), epoch_ns(epochs[0]))
        transits = self._transits(motions, epochs[0] - epochs)
        return Forecast(
            transits, self._errors({name: values[transits["used"]] for name, values in transits.items()}, g_mag)
        )

    def _transits(self, motions: Motions, years_to_go: np.ndarray) -> dict[str, np.ndarray]:
        """`years_to_go` take each source from its own epoch to that of `motions`, along its straight path in space."""
        at_one_epoch = motions._replace(outward=motions.outward + years_to_go[:, None] * motions.velocity_per_year)
        source, time_ns, fov = find_transits(self._scan, motions.outward)
        wanted_rad = np.radians(
            fov * self.manifest.instrument.basic_angle / 2 + ungated_eta_arcsec(_MIDDLE_STRIP) / 3600
        )
        observer = self.orbit.at(time_ns)
        # In the seconds that Newton's method adds, aberration changes by under a milliarcsecond.
        direction = proper_directions(at_one_epoch, Sightings(source, time_ns, observer), self._bodies)
        for _ in range(_NEWTON_STEPS):
            attitude = nominal_attitude(time_ns, 1.0)
            x, y, z = attitude.apply(direction, inverse=True).T
            step_ns = ((np.arctan2(y, x) - wanted_rad) * (NS_PER_S / SPIN_RATE_RAD_PER_S)).astype(np.int64)
            time_ns = time_ns + step_ns

        along_scan = np.cross(attitude.apply([0, 0, 1]), motions.outward[source])
        along_scan /= np.linalg.norm(along_scan, axis=1, keepdims=True)
        zeta_deg = np.degrees(np.arcsin(z))
        row = satellite.nearest_row(fov, zeta_deg, 1.0)
        columns = {
            "source": source,
            "obs_time_tcb": time_ns,
            "fov": fov.astype(np.int16),
            "ccd_row": row.astype(np.int16),
            "zeta": zeta_deg,
            "scan_pos_angle": np.degrees(
                np.arctan2(*(np.vecdot(along_scan, axis[source]) for axis in (motions.east, motions.north)))
            ),
            "parallax_factor_al": -np.vecdot(along_scan, observer[:, :3]),
            "used": self.manifest.timeline.is_regular(time_ns),
        }
        seen = (row >= 1) & (row <= ROWS) & (time_ns >= self.start_ns) & (time_ns <= self.end_ns)
        # A source that was about to cross when the phases were reset never does.
        seen &= np.abs(step_ns) < NS_PER_S
        return {name: values[seen] for name, values in columns.items()}

    def _errors(self, used: dict[str, np.ndarray], g_mag: np.ndarray) -> dict[str, np.ndarray]:
        n_sources, source, time_ns = len(g_mag), used["source"], used["obs_time_tcb"]
        years = (time_ns - self.manifest.epoch_ns) / NS_PER_YEAR
        per_ccd_mas2 = satellite.error_al_mas(g_mag) ** 2 + satellite.unmodelled_noise_mas(g_mag) ** 2
        rows = SourceRows(
            offsets=offsets_of(source, n_sources),
            design=design_of(used["scan_pos_angle"], used["parallax_factor_al"], years),
            residual_mas=np.zeros(len(source)),
            variance_mas2=per_ccd_mas2[source] / satellite.ccds_in_row(used["ccd_row"]),
        )
        update = update_sources(rows, rows.without_rows(), Prior.none(n_sources, 5), Weighting.GIVEN)
        columns, first_used_ns = (
            fit_columns(update, rows.offsets),
            self.manifest.timeline.excluded_ns.max(initial=self.start_ns),
        )
        coverage_years = (self.end_ns - first_used_ns) / NS_PER_YEAR
        return {
            "astrometric_matched_observations": np.diff(rows.offsets),
            "visibility_periods_used": visibility_periods(source, time_ns, n_sources, VISIBILITY_GAP_DAYS),
            **{name: columns[name] for name in (*ERRORS, *CORRELATIONS)},
            "astrometric_sigma5d_max": sigma5d_max_mas(
                update.covariance, self.manifest.instrument.solar_aspect_angle, coverage_years
            ),
        }
