"""A mission of CCD centroids: the layout of its parameters, and its solved attitude."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_S
from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.instrument import attitude
from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.calibration import CalibrationModel
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.manifest import Manifest, Timeline
from agis.instrument.mission import InstrumentSolution, Linearised
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Shard
from agis.instrument.spin import SpinModel, SunGeometry
from agis.kinds.centroids.delivery import QUATERNION, Samples
from agis.kinds.centroids.equations import centroid_equations
from agis.kinds.centroids.flight import Flight
from agis.kinds.centroids.transit_table import observations_in
from agis.numerics import intervals, spline
from agis.numerics.spline import Knots
from agis.numerics.track import Track
from agis.settings.effects import SOURCE_BINS, SOURCE_COLUMNS, Dependency, Factor
from agis.settings.solution import SolutionOptions
from agis.sky.ephemeris import SUN, solar_system


@dataclass(frozen=True)
class CentroidMission(Flight):
    @classmethod
    def of(
        cls, manifest: Manifest, focal_plane: FocalPlane, start_attitude: Track, orbit: Track, options: SolutionOptions
    ) -> "CentroidMission":
        """Lay out the parameters. The basic angle is constant and the attitude smooth, until more is known."""
        for effect in options.calibration.all_effects:
            for column in (name for name in effect.own_columns if not effect.is_of_sources(name)):
                raise InputError(
                    f"The calibration effect `{effect.name}` names `{column}`. With CCD centroids, `per` takes "
                    f"{', '.join((*get_args(Dependency), *SOURCE_BINS))}, and `factor` one of "
                    f"{', '.join((*get_args(Factor), *SOURCE_COLUMNS))}; "
                    "only imported epoch astrometry has other columns."
                )
        span_ns = np.array([[start_attitude.node_ns[0], start_attitude.node_ns[-1]]])
        # Excluded intervals get segments of their own, so that step 6 leaves the rest untouched.
        segments_ns = intervals.cut(start_attitude.spans_ns, manifest.timeline.excluded_ns.ravel())
        knot_interval_ns = options.attitude.knot_interval_s / manifest.instrument.scale * NS_PER_S
        binned = {name for effect in options.calibration.all_effects for name in effect.class_columns}
        classes = {name: np.array(edges) for name, (_, edges) in SOURCE_BINS.items() if name in binned}
        return cls(
            manifest=manifest,
            focal_plane=focal_plane,
            start_attitude=start_attitude,
            orbit=orbit,
            bodies=solar_system(*span_ns[0]),
            knots=Knots.spaced(segments_ns, knot_interval_ns),
            calibration=CalibrationModel(options.calibration, focal_plane, manifest, classes),
            spin=SpinModel(options.spin),
            basic_angle=BasicAngleCorrector.zero(span_ns),
            corrective=CorrectiveAttitude.none(),
            noise=AttitudeNoise.none(),
            noise_model=NoiseModel() if options.weights.uses_noise_model else None,
            used_lines=focal_plane.lines_of_strips(options.solver.strips),
        )

    def with_basic_angle(self, corrector: BasicAngleCorrector) -> "CentroidMission":
        return replace(self, basic_angle=corrector)

    def with_corrective(self, corrective: CorrectiveAttitude) -> "CentroidMission":
        return replace(self, corrective=corrective)

    @cached_property
    def timeline(self) -> Timeline:
        """The delivery's timeline, with major hits as gaps and badly fitted intervals excluded."""
        return self.manifest.timeline.with_more(self.corrective.hit_spans_ns, self.noise.left_out_ns)

    def spin_axis(self, time_ns: np.ndarray) -> np.ndarray:
        x, y, z, w = self.start_attitude.at(time_ns).T
        return np.array([2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)])

    def shard(self, store: ArrayStore, digests: Sequence[str], sources: np.ndarray, places: np.ndarray | None) -> Shard:
        return Shard(sources, observations_in(list(map(store.get_table, digests)), places))

    def linearised(
        self, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
    ) -> Linearised:
        return centroid_equations(self, solution, shard, astrometry, nu_eff)

    def attitude_columns(self, solution: InstrumentSolution) -> dict[str, np.ndarray]:
        """Return the solved attitude at the start attitude's own times, in the columns of a delivery's."""
        time_ns = self.start_attitude.node_ns
        excluded = self.is_excluded_segment[self.knots.segment_of_coefficient[self.knots.locate(time_ns).first]]
        excluded |= intervals.contains(self.noise.left_out_ns, time_ns)
        excluded |= intervals.contains(self.corrective.hit_spans_ns, time_ns)
        return Samples(time_ns, self.attitude_at(solution, time_ns)).columns(QUATERNION) | {"excluded": excluded}

    def has_instrument_of(self, other: "CentroidMission") -> bool:
        """Say whether both describe one instrument at one reference epoch."""
        return (
            self.manifest.reference_epoch == other.manifest.reference_epoch
            and self.manifest.instrument == other.manifest.instrument
            and np.array_equal(self.focal_plane.lines, other.focal_plane.lines)
        )

    def has_parameters_of(self, other: "CentroidMission") -> bool:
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
