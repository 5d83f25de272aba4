"""When sources cross the middle of the two fields of view, to a small fraction of a transit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_DAY, NS_PER_S
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S
from agis.instrument.manifest import Instrument
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics.kernel import inlined, kernel
from agis.numerics.vectors import Vector, dot, vector_at

_STEPS_PER_SPIN = 6
_LONGEST_STEP_NS = NS_PER_DAY // 8
# Covers aberration, the proper motion of fast stars, and the bend of a source's path within a step.
_MARGIN_RAD = 5e-4


class Transits(NamedTuple):
    """Sorted by source and time."""

    source: np.ndarray
    time_ns: np.ndarray
    fov: np.ndarray


class Scan(NamedTuple):
    """The scanning frame's axes in ICRS, at the ends of short steps."""

    time_ns: np.ndarray
    joins_next: np.ndarray
    x_axis: np.ndarray
    y_axis: np.ndarray
    z_axis: np.ndarray
    half_basic_angle_rad: float
    field_reach: float  # sin ζ at the furthest edge of either field
    step_reach: float  # the same, plus how far the spin axis moves in a step

    @classmethod
    def of(cls, mission: CentroidMission) -> "Scan":
        def attitude_at(time_ns: np.ndarray) -> Rotation:
            return Rotation.from_quat(mission.start_attitude.at(time_ns))

        return cls.along(mission.start_attitude.spans_ns, attitude_at, mission.manifest.instrument, mission.focal_plane)

    @classmethod
    def along(
        cls,
        spans_ns: np.ndarray,
        attitude_at: Callable[[np.ndarray], Rotation],
        instrument: Instrument,
        plane: FocalPlane,
    ) -> "Scan":
        lines = plane.lines
        spin_period_ns = 2 * np.pi / (SPIN_RATE_RAD_PER_S * np.sqrt(instrument.scale)) * NS_PER_S
        step_ns = int(min(spin_period_ns / _STEPS_PER_SPIN, _LONGEST_STEP_NS))
        spans = [np.r_[np.arange(start, end, step_ns), end] for start, end in spans_ns]
        time_ns = np.concatenate(spans)
        joins_next = np.concatenate([span < span[-1] for span in spans])
        x, y, z = attitude_at(time_ns).as_matrix().transpose(2, 0, 1).copy()
        axis_step = np.linalg.norm(np.diff(z, axis=0), axis=1)[joins_next[:-1]].max()
        edge_rad = np.radians(np.abs(np.r_[lines["zeta_at_mu_min"], lines["zeta_at_mu_max"]]).max())
        # A source may drift into a row between the middle of the field and its end.
        drift = axis_step * np.radians(np.abs(lines["eta"]).max()) / (2 * np.pi * step_ns / spin_period_ns)
        reach = np.sin(edge_rad) + drift + _MARGIN_RAD
        return cls(time_ns, joins_next, x, y, z, np.radians(instrument.basic_angle) / 2, reach, reach + axis_step)


def find_transits(scan: Scan, direction: np.ndarray) -> Transits:
    """Return every crossing that may fall on a CCD, for sources at the given unit vectors."""
    capacity = 64 * len(direction)
    while True:
        found = Transits(np.empty(capacity, np.int32), np.empty(capacity, np.int64), np.empty(capacity, np.int8))
        count = _search(scan, direction, found)
        if count <= capacity:
            order = np.lexsort((found.time_ns[:count], found.source[:count]))
            return Transits(*(column[order] for column in found))
        capacity = count


@inlined
def _phi_rad(scan: Scan, step: int, direction: Vector) -> float:
    return math.atan2(dot(direction, vector_at(scan.y_axis, step, 0)), dot(direction, vector_at(scan.x_axis, step, 0)))


@kernel
def _search(scan: Scan, directions: np.ndarray, found: Transits) -> int:
    """Fill `found` as far as it goes, and return the number of transits."""
    count = 0
    for source in range(len(directions)):
        direction = vector_at(directions, source, 0)
        for step in range(len(scan.time_ns) - 1):
            height = dot(direction, vector_at(scan.z_axis, step, 0))
            if abs(height) > scan.step_reach or not scan.joins_next[step]:
                continue
            phi = _phi_rad(scan, step, direction)
            swept = (phi - _phi_rad(scan, step + 1, direction)) % math.tau
            rise = dot(direction, vector_at(scan.z_axis, step + 1, 0)) - height
            for fov in (1, -1):
                share = (phi - fov * scan.half_basic_angle_rad) % math.tau / swept
                if share < 1 and abs(height + share * rise) <= scan.field_reach:
                    if count < len(found.source):
                        step_ns = scan.time_ns[step + 1] - scan.time_ns[step]
                        found.source[count], found.fov[count] = source, fov
                        found.time_ns[count] = scan.time_ns[step] + int(share * step_ns)
                    count += 1
    return count
