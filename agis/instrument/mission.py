"""A mission: all that is fixed while solving, and the layout of the parameters that are not."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_S, NS_PER_YEAR
from agis.instrument import attitude
from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.calibration import CalibrationModel
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.manifest import Manifest, Timeline
from agis.instrument.rows import SPARE_COEFFICIENTS, Layout, Tables
from agis.instrument.spin import SpinModel, SunGeometry
from agis.numerics import intervals, spline
from agis.numerics.lanes import aligned_zeros
from agis.numerics.spline import Knots
from agis.numerics.track import Track
from agis.options import SolutionOptions
from agis.sky.ephemeris import SUN, SolarSystem, solar_system
from agis.sky.frame import Frame


class Parts(NamedTuple):
    """Views of a parameter vector, in mas."""

    attitude: np.ndarray  # (spline coefficient, axis)
    calibration: np.ndarray
    spin: np.ndarray


class InstrumentSolution(NamedTuple):
    """Attitude, calibration and global parameters as one vector, and the turn of the start attitude."""

    parameters_mas: np.ndarray
    frame: Frame


@dataclass(frozen=True)
class Mission:
    manifest: Manifest
    focal_plane: FocalPlane
    start_attitude: Track
    orbit: Track
    bodies: SolarSystem
    knots: Knots
    calibration: CalibrationModel
    spin: SpinModel
    basic_angle: BasicAngleCorrector
    corrective: CorrectiveAttitude
    noise: AttitudeNoise
    used_lines: np.ndarray  # all, except in a split-field solution

    @classmethod
    def of(
        cls, manifest: Manifest, focal_plane: FocalPlane, start_attitude: Track, orbit: Track, options: SolutionOptions
    ) -> "Mission":
        """Lay out the parameters. The basic angle is constant and the attitude smooth, until more is known."""
        span_ns = np.array([[start_attitude.node_ns[0], start_attitude.node_ns[-1]]])
        # Excluded intervals get segments of their own, so that step 6 leaves the rest untouched.
        segments_ns = intervals.cut(start_attitude.spans_ns, manifest.timeline.excluded_ns.ravel())
        knot_interval_ns = options.attitude.knot_interval_s / manifest.instrument.scale * NS_PER_S
        return cls(
            manifest=manifest,
            focal_plane=focal_plane,
            start_attitude=start_attitude,
            orbit=orbit,
            bodies=solar_system(*span_ns[0]),
            knots=Knots.spaced(segments_ns, knot_interval_ns),
            calibration=CalibrationModel(options.calibration, focal_plane, manifest),
            spin=SpinModel(options.spin),
            basic_angle=BasicAngleCorrector.zero(span_ns),
            corrective=CorrectiveAttitude.none(),
            noise=AttitudeNoise.none(),
            used_lines=focal_plane.lines_of_strips(options.solver.strips),
        )

    def with_basic_angle(self, corrector: BasicAngleCorrector) -> "Mission":
        return replace(self, basic_angle=corrector)

    def with_corrective(self, corrective: CorrectiveAttitude) -> "Mission":
        return replace(self, corrective=corrective)

    def with_noise(self, noise: AttitudeNoise) -> "Mission":
        return replace(self, noise=noise)

    @cached_property
    def timeline(self) -> Timeline:
        """The delivery's timeline, with major hits as gaps and badly fitted intervals excluded."""
        return self.manifest.timeline.with_more(self.corrective.hit_spans_ns, self.noise.left_out_ns)

    @cached_property
    def layout(self) -> Layout:
        phi_rad = np.radians(self.nominal_phi_deg)
        axes = self.focal_plane.lanes_by_gated_row(np.c_[np.cos(phi_rad), np.sin(phi_rad)])
        return Layout(
            self.calibration.basis("al"),
            self.calibration.basis("ac"),
            self.spin.features(self.focal_plane, self.used_lines),
            axes,
        )

    @property
    def nominal_phi_deg(self) -> np.ndarray:
        """The instrument angle φ of every observation line."""
        lines = self.focal_plane.lines
        return lines["eta"] + lines["fov"] * (self.manifest.instrument.basic_angle / 2)

    @property
    def span_ns(self) -> np.ndarray:
        return np.array([[self.knots.segments_ns[0, 0], self.knots.segments_ns[-1, 1]]])

    @property
    def is_excluded_segment(self) -> np.ndarray:
        return self.manifest.timeline.is_excluded(intervals.midpoints(self.knots.segments_ns))

    @property
    def calibration_range(self) -> slice:
        return slice(3 * self.knots.size, 3 * self.knots.size + self.calibration.size)

    @property
    def n_parameters(self) -> int:
        return self.calibration_range.stop + self.spin.size

    def has_instrument_of(self, other: "Mission") -> bool:
        """Say whether both describe one instrument at one reference epoch."""
        return (
            self.manifest.reference_epoch == other.manifest.reference_epoch
            and self.manifest.instrument == other.manifest.instrument
            and np.array_equal(self.focal_plane.lines, other.focal_plane.lines)
        )

    def has_parameters_of(self, other: "Mission") -> bool:
        """Say whether a solution for one is, as it stands, a solution for the other."""
        return (
            self.has_instrument_of(other)
            and np.array_equal(self.start_attitude.node_ns, other.start_attitude.node_ns)
            and np.array_equal(self.start_attitude.derivatives, other.start_attitude.derivatives)
            and self.knots.equals(other.knots)
            and self.corrective.equals(other.corrective)
            and self.calibration.effects == other.calibration.effects
            and np.array_equal(self.calibration.terms, other.calibration.terms)
            and self.spin.terms == other.spin.terms
            and np.array_equal(self.used_lines, other.used_lines)
        )

    def parts(self, vector: np.ndarray) -> Parts:
        middle = self.calibration_range
        return Parts(vector[: middle.start].reshape(-1, 3), vector[middle], vector[middle.stop :])

    def tables(self, vector: np.ndarray) -> Tables:
        """Return a parameter vector as kernels read it."""
        parts = self.parts(vector)
        attitude = np.zeros((self.knots.size + SPARE_COEFFICIENTS, 3), np.float32)
        attitude[: self.knots.size] = parts.attitude
        return Tables(attitude, self.calibration.table(parts.calibration, np.float32), self.spin.table(parts.spin))

    def empty_sums(self) -> Tables:
        """Return tables to add to. The calibration's are float64: its degenerate terms must get equal sums."""
        attitude = np.zeros((self.knots.size + SPARE_COEFFICIENTS, 3), np.float32)
        return Tables(
            attitude, np.zeros(self.calibration.table_shape), aligned_zeros(self.spin.table_shape, np.float32)
        )

    def vector_of(self, sums: Tables) -> np.ndarray:
        """Return the transpose of `tables`."""
        attitude = sums.attitude[: self.knots.size].ravel()
        return np.concatenate([attitude, self.calibration.from_table(sums.calibration), self.spin.gradient(sums.spin)])

    def nominal_solution(self) -> InstrumentSolution:
        return InstrumentSolution(np.zeros(self.n_parameters), Frame.identity())

    def years(self, time_ns: np.ndarray) -> np.ndarray:
        """Return Julian years from the reference epoch."""
        return (time_ns - self.manifest.epoch_ns) / NS_PER_YEAR

    def attitude_at(self, solution: InstrumentSolution, time_ns: np.ndarray) -> np.ndarray:
        """Return the solved attitude at single instants, with the corrective attitude."""
        quaternion = self.start_attitude.at(time_ns)
        in_sky_mas = solution.frame.orientation_mas + self.years(time_ns)[:, None] * solution.frame.spin_mas_per_year
        on_board_mas = spline.evaluate(self.knots.locate(time_ns), self.parts(solution.parameters_mas).attitude)
        on_board_mas[:, 2] += self.corrective.angle_mas(time_ns, np.zeros(len(time_ns)))
        attitude.turn_in_place(quaternion, in_sky_mas, on_board_mas)
        return quaternion

    def sun_geometry(self, time_ns: np.ndarray) -> SunGeometry:
        """Return the Sun's place as the start attitude sees it."""
        grid = np.arange(len(self.bodies.states))
        place = (time_ns - self.bodies.start_ns) / self.bodies.step_ns
        sun_au = np.column_stack([np.interp(place, grid, self.bodies.states[:, SUN, k]) for k in range(3)])
        to_sun_au = sun_au - self.orbit.at(time_ns)[:, :3]
        return SunGeometry.of(Rotation.from_quat(self.start_attitude.at(time_ns)).apply(to_sun_au, inverse=True))
