"""A previous instrument solution as the start for a mission that has grown or is laid out differently."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from agis.constants import MAS_PER_RAD
from agis.instrument.calibration import CalibrationModel
from agis.instrument.mission import InstrumentSolution
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals

# Holds the spline at zero where the previous attitude says nothing, in units of one sample's weight.
_RIDGE = 1e-8


def carried_over(
    before: CentroidMission, solution: InstrumentSolution, now: CentroidMission
) -> InstrumentSolution | None:
    """Return the nearest solution in the new layout, or None if the two are not one instrument."""
    if not now.has_instrument_of(before):
        return None
    start = now.nominal_solution()._replace(frame=solution.frame)
    old, new = before.parts(solution.parameters_mas), now.parts(start.parameters_mas)
    new.attitude[:] = _attitude_mas(before, solution, now, start)
    new.calibration[:] = _calibration_mas(before.calibration, old.calibration, now.calibration)
    known = dict(zip(before.spin.terms, old.spin, strict=True))
    new.spin[:] = [known.get(term, 0.0) for term in now.spin.terms]
    return start


def _attitude_mas(
    before: CentroidMission, solution: InstrumentSolution, now: CentroidMission, start: InstrumentSolution
) -> np.ndarray:
    """Fit the new spline to what separates the new start attitude from the previous solved one."""
    time_ns = now.start_attitude.node_ns
    was_solved = intervals.contains(before.knots.segments_ns, time_ns) & before.timeline.is_regular(time_ns)
    time_ns = time_ns[was_solved]
    if not len(time_ns):
        return np.zeros((now.knots.size, 3))
    solved = Rotation.from_quat(before.attitude_at(solution, time_ns))
    unsolved = Rotation.from_quat(now.attitude_at(start, time_ns))
    basis = now.knots.basis(time_ns)
    normal = sparse.csc_array(basis.T @ basis + _RIDGE * sparse.eye_array(now.knots.size))
    return splu(normal).solve(basis.T @ (MAS_PER_RAD * (unsolved.inv() * solved).as_rotvec()))


def _calibration_mas(before: CalibrationModel, parameters_mas: np.ndarray, now: CalibrationModel) -> np.ndarray:
    """Give each granule the values of the previous one nearest in time, which keeps the constraints."""
    old = parameters_mas.reshape(before.n_ccds, -1)
    new = np.zeros((now.n_ccds, len(now.terms)))
    for index, effect in enumerate(now.effects):
        if effect in before.effects and before.has_cells_of(now, effect):
            old_columns = before.columns_by_granule(before.effects.index(effect))
            new_columns = now.columns_by_granule(index)
            granules = now.terms[new_columns[:, 0]]
            middle_ns = intervals.midpoints(np.c_[granules["start_ns"], granules["end_ns"]])
            nearest = np.searchsorted(before.terms["end_ns"][old_columns[:-1, 0]], middle_ns)
            new[:, new_columns] = old[:, old_columns[nearest]]
    return new.ravel()
