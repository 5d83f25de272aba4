"""The preconditioner: the inverse of the attitude's band, of a block per CCD, and of the dense global block.

A step from it keeps the calibration's basic constraints, and does not turn the frame.
"""

import numpy as np
from scipy import linalg

from agis.instrument.calibration import CalibrationModel
from agis.instrument.mission import Mission
from agis.numerics.envelope import Envelope, diagonal_places, factorise, solve_in_place, substitute_forwards
from agis.parallel.workers import side_by_side
from agis.solver.global_solution.attitude_inverse import AttitudeInverse
from agis.solver.global_solution.diagonal_blocks import ALONG_SCAN_PAIR, DiagonalBlocks
from agis.solver.global_solution.frame_gauge import FrameGauge
from agis.solver.global_solution.parameter_prior import ParameterPrior


class CalibrationInverse:
    """Solves each CCD's normal equations on their own. It takes over `envelopes`."""

    def __init__(self, model: CalibrationModel, envelopes: np.ndarray, prior_weight: np.ndarray, threads: int) -> None:
        self._model, diagonal = model, diagonal_places(model.first_coupled)
        envelopes[:, diagonal] += model.table(prior_weight, absent=1.0)
        self.factors = [Envelope(model.first_coupled, diagonal, values) for values in envelopes]
        side_by_side(factorise, self.factors, threads)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        table = self._model.table(right_side)
        for factor, row in zip(self.factors, table, strict=True):
            solve_in_place(factor, row)
        return self._model.from_table(table)


class Preconditioner:
    def __init__(
        self, mission: Mission, sums: DiagonalBlocks, prior: ParameterPrior, threads: int, fixed_sources: bool
    ) -> None:
        self._mission, self._threads, weights = mission, threads, mission.parts(prior.weight)
        band, self._frozen = sums.attitude[: mission.knots.size], prior.is_frozen
        along_weight = band[:, 0, ALONG_SCAN_PAIR].copy()
        if prior.smoothness is not None:
            band[:, :, ALONG_SCAN_PAIR] += prior.smoothness
        self._attitude = AttitudeInverse(mission.knots, band, weights.attitude, threads)
        spin = mission.spin.normal_matrix(sums.spin_moments)
        self.global_covariance = np.linalg.inv(spin + np.diag(weights.spin))  # as if all else were known
        self._spin = Envelope.zeros(np.zeros(len(spin), dtype=np.int64))._replace(
            values=spin[np.tril_indices(len(spin))]
        )
        self._spin.values[self._spin.diagonal] += weights.spin
        factorise(self._spin)
        self.gauge = None if fixed_sources else FrameGauge(mission, self._attitude, along_weight, threads)
        self._calibration = CalibrationInverse(mission.calibration, sums.calibration, weights.calibration, threads)
        self._constraints = mission.calibration.constraints()
        coupling = sum(side_by_side(self._coupling_in_row, range(len(self._calibration.factors)), threads))
        self._constraint_factor = linalg.cho_factor(coupling)

    def _coupling_in_row(self, row: int) -> np.ndarray:
        """Return one row of CCDs' part of C N⁻¹ Cᵀ, as YᵀY with Y = L⁻¹ Cᵀ."""
        model, entries = self._mission.calibration, self._constraints.tocoo()
        own_row, column, slot = np.unravel_index(model.place_in_table[entries.col], model.table_shape)
        coupling, border = np.zeros((entries.shape[0],) * 2), model.first_across_column
        for start, stop in ((0, border), (border, len(model.terms))):
            own = (own_row == row) & (column >= start) & (column < stop)
            constraints, place = np.unique(entries.row[own], return_inverse=True)
            y = np.zeros((len(constraints), *model.table_shape[1:]))
            y[place, column[own], slot[own]] = entries.data[own]
            for each in y:
                substitute_forwards(self._calibration.factors[row], each, int(np.argmax(each.any(axis=1))), stop)
            flat = y.reshape(len(y), y.size // max(len(y), 1))
            coupling[np.ix_(constraints, constraints)] = flat @ flat.T
        return coupling

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """Return a step that keeps the constraints, and take their reaction out of `residual`."""
        step = residual.copy()
        parts, calibration = self._mission.parts(step), self._mission.parts(residual).calibration

        def solve_calibration() -> None:
            if self._constraints.nnz:
                violation = self._constraints @ self._calibration.solve(calibration)
                calibration[:] -= linalg.cho_solve(self._constraint_factor, violation) @ self._constraints
            parts.calibration[:] = self._calibration.solve(calibration)
            solve_in_place(self._spin, parts.spin)

        def solve_attitude() -> None:
            self._attitude.solve_in_place(parts.attitude)
            if self.gauge:
                self.gauge.enforce(parts.attitude, self._mission.parts(residual).attitude)

        side_by_side(lambda solve: solve(), (solve_calibration, solve_attitude), self._threads)
        step[self._frozen] = 0  # or else the kernels would crawl through denormal numbers
        return step
