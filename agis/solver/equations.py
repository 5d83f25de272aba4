"""The observation equations: exact residuals, and their derivatives by every parameter.

A residual is the observed minus the calculated field angle. Along scan that is

    (nominal η + Δη + fov ΔΓ/2) − (φ − fov Γ/2),

and across scan (nominal ζ + Δζ) − ζ. A correction to the source or the attitude lowers the residual
by its rows; one to the calibration or the spin terms raises it by theirs.
"""

from typing import NamedTuple

import numpy as np

from agis.constants import MAS_PER_DEG, MAS_PER_RAD, REFERENCE_G_MAG, REFERENCE_NU_EFF_PER_UM
from agis.instrument.attitude import angle_derivatives, in_scanning_frame
from agis.instrument.calibration import CalibrationRows, Conditions
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.instrument.spin import SpinRows, SunGeometry
from agis.numerics.groups import offsets_of
from agis.numerics.spline import KnotPlace
from agis.options import Direction
from agis.sky.source_model import Motions, Sightings, apparent, source_partials
from agis.solver.source_update import SourceRows


class AttitudeRows(NamedTuple):
    """The place on the spline, and the derivative of the calculated angle by the three angles."""

    first: np.ndarray
    fraction: np.ndarray
    by_angle: np.ndarray


class Equations(NamedTuple):
    """The equations of one direction, grouped by source."""

    source: SourceRows
    attitude: AttitudeRows
    calibration: CalibrationRows
    spin: SpinRows
    conditions: Conditions


class Pointing(NamedTuple):
    """Where each observed source lies in the scanning frame, and what went into that."""

    motions: Motions
    sightings: Sightings
    place: KnotPlace
    quaternion: np.ndarray
    on_board: np.ndarray
    sun: SunGeometry

    @property
    def phi_rad(self) -> np.ndarray:
        return np.arctan2(self.on_board[:, 1], self.on_board[:, 0])

    @property
    def zeta_rad(self) -> np.ndarray:
        return np.arcsin(self.on_board[:, 2])


def pointing(
    mission: Mission, solution: InstrumentSolution, motions: Motions, source: np.ndarray, time_ns: np.ndarray
) -> Pointing:
    sightings = Sightings(source, time_ns, mission.orbit.at(time_ns))
    direction, to_sun_au = apparent(motions, sightings, mission.bodies)
    place = mission.knots.locate(time_ns)
    quaternion = mission.attitude_at(solution, time_ns, place)
    sun = SunGeometry.of(in_scanning_frame(quaternion, to_sun_au))
    return Pointing(motions, sightings, place, quaternion, in_scanning_frame(quaternion, direction), sun)


def linearise(
    mission: Mission, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
) -> tuple[Equations, Equations]:
    """Return the along-scan and across-scan equations of a shard, at the given parameters and colours."""
    observations, plane = shard.observations, mission.focal_plane
    motions = Motions.of(astrometry, shard.sources["radial_velocity"], mission.manifest.epoch_ns)
    seen = pointing(mission, solution, motions, observations.source, observations.time_ns)
    conditions = Conditions(
        observations.time_ns,
        observations.line,
        observations.mu,
        observations.window_class,
        colour=(nu_eff - REFERENCE_NU_EFF_PER_UM)[observations.source],
        magnitude=(shard.sources["phot_g_mean_mag"] - REFERENCE_G_MAG)[observations.source],
    )
    parts = mission.parts(solution.parameters_mas)

    def equations(
        direction: Direction, rows: slice | np.ndarray, residual_mas: np.ndarray, error_mas: np.ndarray, spin: SpinRows
    ) -> Equations:
        sightings = Sightings(*(column[rows] for column in seen.sightings))
        own_conditions = Conditions(*(column[rows] for column in conditions))
        calibration = mission.calibration.rows(direction, own_conditions)
        derivatives = angle_derivatives(seen.quaternion[rows], seen.on_board[rows], direction == "ac")
        source = SourceRows(
            offsets=offsets_of(sightings.source, len(astrometry)),
            design=source_partials(motions, sightings, derivatives.by_direction),
            residual_mas=residual_mas[rows] + calibration.offsets_mas(parts.calibration),
            variance_mas2=error_mas[rows].astype(np.float64) ** 2,
        )
        first, fraction = (seen.place.first[rows].astype(np.uint32), seen.place.fraction[rows].astype(np.float32))
        attitude = AttitudeRows(first, fraction, derivatives.by_attitude)
        return Equations(source, attitude, calibration, spin, own_conditions)

    line, years = observations.line, mission.years(observations.time_ns)
    fov, mu_fraction = plane.lines["fov"][line], mission.calibration.mu_fraction(observations.mu)
    spin = mission.spin.rows(fov, plane.eta_fraction(line), plane.zeta_fraction(line, mu_fraction), years, seen.sun)
    along_mas = (
        MAS_PER_DEG * nominal_phi_deg(mission)[line]
        - MAS_PER_RAD * seen.phi_rad
        + fov * mission.basic_angle.offset_mas(observations.time_ns, years, seen.sun) / 2
        + spin.offsets_mas(mission.spin.table(parts.spin))
    )
    across_mas = MAS_PER_DEG * plane.zeta_deg(line, mu_fraction) - MAS_PER_RAD * seen.zeta_rad
    (measured,) = np.nonzero(np.isfinite(observations.error_ac_mas))
    return (
        equations("al", slice(None), along_mas, observations.error_al_mas, spin),
        equations("ac", measured, across_mas, observations.error_ac_mas, SpinRows.none()),
    )


def nominal_phi_deg(mission: Mission) -> np.ndarray:
    """Return the instrument angle φ of every observation line."""
    lines = mission.focal_plane.lines
    return lines["eta"] + lines["fov"] * (mission.manifest.instrument.basic_angle / 2)


def colour_partial(mission: Mission, solution: InstrumentSolution, direction: Direction, rows: Equations) -> np.ndarray:
    """Return by how much one µm⁻¹ more in ν_eff lowers each residual, in mas."""
    unit_colour = rows.conditions._replace(colour=np.ones(len(rows.conditions.line)))
    chromatic = mission.calibration.rows(direction, unit_colour, colour_only=True)
    return -chromatic.offsets_mas(mission.parts(solution.parameters_mas).calibration)
