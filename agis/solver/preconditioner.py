"""The preconditioner: the attitude's band, a block per CCD and direction, and the dense global block.

These are the diagonal blocks of BᵀWB. A step from it keeps the calibration's basic constraints.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from agis.instrument.calibration import CalibrationRows
from agis.instrument.mission import Mission
from agis.instrument.spin import SpinRows
from agis.numerics.envelope import Envelope, factorise, solve_in_place
from agis.numerics.kernel import kernel
from agis.numerics.spline import ORDER, spline_weights
from agis.solver.equations import AttitudeRows
from agis.solver.normal_kernels import Block

# Where the product of two axes lies among the six that `_add_attitude` keeps.
_AXIS_PAIR = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])


class DiagonalBlocks(NamedTuple):
    """Sums over equations, which add up over shards."""

    attitude: np.ndarray  # (coefficient c, distance d to coefficient c − d, pair of axes)
    calibration: np.ndarray  # the values of the calibration's envelope
    spin_moments: np.ndarray  # (node, feature, feature)
    total_weight: float

    @classmethod
    def of(cls, blocks: Iterable[Block], mission: Mission) -> "DiagonalBlocks":
        attitude = np.zeros((mission.knots.size, ORDER, 6))
        calibration = Envelope.zeros(mission.calibration.first_coupled())
        moments = np.zeros((*mission.spin.table_shape, mission.spin.table_shape[1]))
        total_weight = 0.0
        for block in blocks:
            _add_spin_moments(block.along.spin, block.along.weight, moments)
            for rows in (block.along, block.across):
                _add_attitude(rows.attitude, rows.weight, attitude)
                # One CCD at a time, so that its block stays in the cache.
                ccd = rows.calibration.block // max(len(mission.calibration.terms), 1)
                _add_calibration(
                    rows.calibration, rows.weight, np.argsort(ccd.astype(np.uint16), kind="stable"), calibration
                )
                total_weight += float(rows.weight.sum(dtype=np.float64))
        return cls(attitude, calibration.values, moments, total_weight)


class Preconditioner:
    def __init__(self, mission: Mission, sums: DiagonalBlocks, prior_weight: np.ndarray) -> None:
        self._mission = mission
        spin = mission.spin.normal_matrix(sums.spin_moments)
        self._factors = (
            _attitude_envelope(sums.attitude),
            Envelope.zeros(mission.calibration.first_coupled())._replace(values=sums.calibration),
            Envelope.zeros(np.zeros(len(spin), dtype=np.int64))._replace(values=spin[np.tril_indices(len(spin))]),
        )
        for matrix, weight in zip(self._factors, mission.parts(prior_weight), strict=True):
            matrix.values[matrix.diagonal] += weight.ravel()
            factorise(matrix)
        self._constraints = mission.calibration.constraints()
        n = self._constraints.shape[0]
        coupling = [self._violation(self._constraints[[row]].toarray()[0]) for row in range(n)]
        self._constraint_factor = linalg.cho_factor(np.reshape(coupling, (n, n)))

    def _violation(self, calibration_residual: np.ndarray) -> np.ndarray:
        """Return by how much an unconstrained step would break the constraints."""
        step = calibration_residual.copy()
        solve_in_place(self._factors[1], step)
        return self._constraints @ step

    def apply(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a step that keeps the constraints, and the residual less the constraints' reaction."""
        residual = residual.copy()
        calibration = self._mission.parts(residual).calibration
        calibration -= linalg.cho_solve(self._constraint_factor, self._violation(calibration)) @ self._constraints
        step = residual.copy()
        for factor, part in zip(self._factors, self._mission.parts(step), strict=True):
            solve_in_place(factor, part.reshape(-1))
        return step, residual


def _attitude_envelope(band: np.ndarray) -> Envelope:
    coefficient = np.arange(len(band))
    matrix = Envelope.zeros(np.repeat(3 * np.maximum(coefficient - (ORDER - 1), 0), 3))
    for distance, axis, other_axis in np.ndindex(ORDER, 3, 3):
        if (from_diagonal := 3 * distance + axis - other_axis) >= 0:
            diagonal = matrix.diagonal[3 * coefficient[distance:] + axis]
            matrix.values[diagonal - from_diagonal] = band[distance:, distance, _AXIS_PAIR[axis, other_axis]]
    return matrix


@kernel
def _add_attitude(rows: AttitudeRows, weight: np.ndarray, band: np.ndarray) -> None:
    for i in range(len(weight)):
        splines, first = spline_weights(rows.fraction[i]), rows.first[i]
        x, y, z = np.float64(rows.by_angle[i, 0]), np.float64(rows.by_angle[i, 1]), np.float64(rows.by_angle[i, 2])
        products = x * x, x * y, y * y, x * z, y * z, z * z
        for j in range(ORDER):
            for distance in range(j + 1):
                factor = weight[i] * splines[j] * splines[j - distance]
                for k in range(len(products)):
                    band[first + np.uint32(j), distance, k] += factor * products[k]


@kernel
def _add_calibration(rows: CalibrationRows, weight: np.ndarray, order: np.ndarray, normal: Envelope) -> None:
    for i in order:
        columns, values, block = rows.column[i], rows.value[i], rows.block[i]
        for j in range(len(rows.width)):
            weighted, column = np.float64(weight[i]) * values[j], columns[j]
            origin = np.uint64(normal.diagonal[block + column] - column)
            for k in range(len(rows.width)):
                if columns[k] <= column:
                    normal.values[origin + columns[k]] += weighted * values[k]


@kernel
def _add_spin_moments(rows: SpinRows, weight: np.ndarray, moments: np.ndarray) -> None:
    """The nearest node is near enough for a preconditioner."""
    for i in range(len(rows.node)):
        node = rows.node[i] + np.uint16(rows.fraction[i] > 0.5)
        for j in range(len(rows.width)):
            weighted = np.float64(weight[i]) * rows.feature[i, j]
            for k in range(len(rows.width)):
                moments[node, j, k] += weighted * rows.feature[i, k]
