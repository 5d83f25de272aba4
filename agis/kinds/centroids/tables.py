"""From a delivery's small tables to the mission that the solver works with."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_DAY
from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.instrument.attitude import start_attitude
from agis.instrument.basic_angle import MIN_SAMPLES, CorrectorFit, MonitorSamples, fit_corrector
from agis.instrument.focal_plane import LINE, FocalPlane
from agis.instrument.manifest import Manifest
from agis.kinds.centroids.delivery import ORBIT_UNITS, QUATERNION, CentroidDelivery, Samples
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals
from agis.numerics.track import Segment, Track
from agis.settings.solution import BasicAngleOptions, SolutionOptions

LONGEST_ORBIT_STEP_DAYS = 4
_REACH_IN_STEPS = 20


class MissionTables(NamedTuple):
    manifest: Manifest
    focal_plane: FocalPlane
    attitude: Samples
    orbit: Samples

    @classmethod
    def of(cls, delivery: CentroidDelivery) -> "MissionTables":
        return cls(delivery.manifest, delivery.focal_plane(), delivery.attitude(), delivery.orbit())

    def put_in(self, store: ArrayStore) -> dict[str, str]:
        return {
            "focal_plane": store.put_records(self.focal_plane.lines),
            "attitude": store.put(self.attitude.columns(QUATERNION)),
            "orbit": store.put(self.orbit.columns(ORBIT_UNITS)),
        }

    @classmethod
    def stored(cls, manifest: Manifest, store: ArrayStore, digests: Mapping[str, str]) -> "MissionTables":
        def samples(name: str) -> Samples:
            time_ns, *values = store.get(digests[name]).values()
            return Samples(time_ns, np.column_stack(values))

        focal_plane = FocalPlane(store.get_records(digests["focal_plane"], LINE))
        return cls(manifest, focal_plane, samples("attitude"), samples("orbit"))

    def mission(self, options: SolutionOptions) -> CentroidMission:
        attitude = start_attitude(*self.attitude, self.manifest.timeline.gaps_ns)
        if attitude is None or not len(intervals.without(attitude.spans_ns, self.manifest.timeline.left_out_ns)):
            raise InputError(
                "The table `attitude`, column `time_tcb`, covers no time outside timeline.gaps and timeline.excluded."
            )
        return CentroidMission.of(self.manifest, self.focal_plane, attitude, orbit_track(self.orbit), options)


def orbit_track(orbit: Samples) -> Track:
    """Interpolate the orbit, but not across a hole, where the aberration would be wrong by milliarcseconds."""
    (holes,) = np.nonzero(np.diff(orbit.time_ns) > LONGEST_ORBIT_STEP_DAYS * NS_PER_DAY)
    stretches = zip(np.split(orbit.time_ns, holes + 1), np.split(orbit.values, holes + 1), strict=True)
    segments = [Segment(times, values, times[0], times[-1]) for times, values in stretches if len(times) > 1]
    if not segments:
        raise InputError(
            f"The table `orbit`, column `time_tcb`, has no step of {LONGEST_ORBIT_STEP_DAYS} days or less."
        )
    return Track.through(segments)


def basic_angle_of(
    delivery: CentroidDelivery, mission: CentroidMission, options: BasicAngleOptions
) -> CorrectorFit | None:
    """Fit the corrector to the monitor samples that have a spin phase, if there is a monitor table."""
    samples = delivery.monitor()
    if samples is None:
        return None
    usable = intervals.contains(mission.start_attitude.spans_ns, samples.time_ns)
    usable &= intervals.contains(mission.orbit.spans_ns, samples.time_ns)
    if np.sum(usable) < MIN_SAMPLES:
        raise InputError(
            f"{delivery.tables['bam']}, column `time_tcb`: {np.sum(usable)} samples lie within the attitude and "
            f"the orbit, and the corrector needs {MIN_SAMPLES}. Leave the table out to solve without one."
        )
    time_ns, offset_mas = samples.time_ns[usable], samples.values[usable]
    monitor = MonitorSamples(time_ns, offset_mas, mission.years(time_ns), mission.sun_geometry(time_ns))
    return fit_corrector(monitor, mission.span_ns, options)._replace(coverage=_coverage(time_ns, mission))


def _coverage(time_ns: np.ndarray, mission: CentroidMission) -> float:
    """A sample speaks for the time within some of the usual steps from it."""
    reach_ns = _REACH_IN_STEPS * int(np.median(np.diff(time_ns)))
    (holes,) = np.nonzero(np.diff(time_ns) > 2 * reach_ns)
    covered_ns = np.c_[time_ns[np.r_[0, holes + 1]] - reach_ns, time_ns[np.r_[holes, -1]] + reach_ns]
    used_ns = intervals.without(mission.knots.segments_ns, mission.timeline.left_out_ns)
    return 1 - intervals.duration_ns(intervals.without(used_ns, covered_ns)) / intervals.duration_ns(used_ns)
