"""Constraints that keep a step from turning the frame.

Observations cannot tell a rotation of the attitude from the same rotation of all sources. Conjugate gradients
would find these six all but free modes one by one, each with a burst of iterations, and the frame rotator would
then undo their work.
"""

import numpy as np

from agis.instrument.mission import ALONG_SCAN_AXIS, Mission
from agis.parallel.workers import side_by_side
from agis.solver.global_solution.attitude_inverse import AttitudeInverse


def frame_constraints(mission: Mission, weight: np.ndarray) -> np.ndarray:
    """Return the weighted along-scan angle that each component of orientation and spin gives each coefficient."""
    knots = mission.knots
    time_ns = np.clip(knots.centre_ns, *knots.segments_ns[knots.segment_of_coefficient].T)
    spin_axis = mission.spin_axis(time_ns) * weight
    years = mission.years(time_ns)
    return np.vstack([spin_axis, spin_axis * (years - years.mean())])


class FrameGauge:
    """`weight` is the along-scan diagonal of the band that `inverse` solves."""

    def __init__(self, mission: Mission, inverse: AttitudeInverse, weight: np.ndarray, threads: int) -> None:
        self.constraints = frame_constraints(mission, weight)
        self._responses = np.zeros((len(self.constraints), len(weight), mission.attitude_axes))
        self._responses[:, :, ALONG_SCAN_AXIS] = self.constraints
        side_by_side(inverse.solve_in_place, self._responses, threads)
        coupling = self.constraints @ self._responses[:, :, ALONG_SCAN_AXIS].T
        self._inverse = np.linalg.pinv(coupling, rcond=1e-10, hermitian=True)

    def enforce(self, step: np.ndarray, residual: np.ndarray) -> None:
        """Take the turn out of an attitude step, and the constraints' reaction out of the residual that it solves."""
        reaction = self._inverse @ (self.constraints @ np.ascontiguousarray(step[:, ALONG_SCAN_AXIS]))
        step -= np.tensordot(reaction, self._responses, axes=1)
        residual[:, ALONG_SCAN_AXIS] -= reaction @ self.constraints
