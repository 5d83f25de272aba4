"""The hot loops of the primary solution: the normal equations, with the sources eliminated.

With A the source rows, B the instrument rows and W the weights, a vector e of one value per
equation gives the source corrections s = (AᵀWA)⁻¹ AᵀW e and the instrument sums BᵀW (e − A s).
For e = B p that is the reduced normal matrix times p; for the residuals it is the right-hand side.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.calibration import CalibrationRows, calibration_offset
from agis.instrument.spin import SpinRows, spin_offset
from agis.numerics.cholesky import invert_in_place
from agis.numerics.envelope import Envelope, add_to
from agis.numerics.groups import rows_of
from agis.numerics.kernel import inlined, kernel
from agis.numerics.spline import ORDER, spline_weights
from agis.solver.equations import AttitudeRows

N_ASTROMETRIC = 5


class WeightedRows(NamedTuple):
    """The equations of one direction in float32, which halves the memory that an iteration reads.

    Residuals are recomputed in float64 in every pass, so the rounding does not reach the solution.
    """

    offsets: np.ndarray
    source: np.ndarray
    attitude: AttitudeRows
    calibration: CalibrationRows
    spin: SpinRows
    weight: np.ndarray
    residual_mas: np.ndarray


class Block(NamedTuple):
    """One shard's linearised problem. A source whose covariance is zero is held fixed."""

    directions: tuple[WeightedRows, WeightedRows]
    covariance: np.ndarray


class Tabulated(NamedTuple):
    """An instrument vector as the rows read it: the spin terms as their table."""

    attitude: np.ndarray
    calibration: np.ndarray
    spin: np.ndarray


@inlined
def _attitude_shift(rows: AttitudeRows, i: int, angles: np.ndarray) -> float:
    weights = spline_weights(rows.fraction[i])
    total = 0.0
    for axis in range(3):
        angle = 0.0
        for j in range(ORDER):
            angle += weights[j] * angles[rows.first[i] + np.uint32(j), axis]
        total += rows.by_angle[i, axis] * angle
    return total


@inlined
def _instrument_shift(rows: WeightedRows, i: int, vector: Tabulated) -> float:
    """Return row i of B times a vector."""
    shift = _attitude_shift(rows.attitude, i, vector.attitude)
    shift -= calibration_offset(rows.calibration, i, vector.calibration)
    if len(rows.spin.node):
        shift -= spin_offset(rows.spin, i, vector.spin)
    return shift


@inlined
def _spread(rows: WeightedRows, i: int, amount: float, sums: Tabulated) -> None:
    """Add row i of B, times an amount, to the sums."""
    attitude, calibration, spin = rows.attitude, rows.calibration, rows.spin
    weights, first = spline_weights(attitude.fraction[i]), attitude.first[i]
    for axis in range(3):
        along_axis = amount * attitude.by_angle[i, axis]
        for j in range(ORDER):
            sums.attitude[first + np.uint32(j), axis] += along_axis * weights[j]
    block = calibration.block[i]
    for k in range(calibration.value.shape[1]):
        sums.calibration[block + calibration.column[i, k]] -= amount * calibration.value[i, k]
    if len(spin.node):
        node, after = spin.node[i], amount * spin.fraction[i]
        for k in range(spin.feature.shape[1]):
            feature = spin.feature[i, k]
            sums.spin[node, k] -= (amount - after) * feature
            sums.spin[node + np.uint16(1), k] -= after * feature


@kernel
def reduce_block(
    block: Block, vector: Tabulated, of_residuals: bool, sums: Tabulated, corrections: np.ndarray, scratch: np.ndarray
) -> float:
    """Add BᵀW (e − A s) to `sums` and put s in `corrections`, for e = B vector or for the residuals.

    `scratch` holds five values and then one source's e. Returns eᵀW (e − A s).
    """
    square = 0.0
    for source in range(len(corrections)):
        for j in range(N_ASTROMETRIC):
            scratch[j] = 0.0
        n = np.uint64(N_ASTROMETRIC)
        for rows in block.directions:
            for i in rows_of(rows.offsets, source):
                scratch[n] = e = rows.residual_mas[i] if of_residuals else _instrument_shift(rows, i, vector)
                n += np.uint64(1)
                for j in range(N_ASTROMETRIC):
                    scratch[j] += e * rows.weight[i] * rows.source[i, j]

        for j in range(N_ASTROMETRIC):
            corrections[source, j] = 0.0
            for k in range(N_ASTROMETRIC):
                corrections[source, j] += block.covariance[source, j, k] * scratch[k]

        n = np.uint64(N_ASTROMETRIC)
        for rows in block.directions:
            for i in rows_of(rows.offsets, source):
                left = scratch[n]
                n += np.uint64(1)
                for j in range(N_ASTROMETRIC):
                    left -= rows.source[i, j] * corrections[source, j]
                square += rows.weight[i] * left * left
                _spread(rows, i, rows.weight[i] * left, sums)
    return square


@kernel
def fill_source_covariance(block: Block) -> None:
    """Invert AᵀWA from the rounded rows, which keeps the reduced matrix positive semi-definite."""
    for source in range(len(block.covariance)):
        matrix = block.covariance[source]
        for rows in block.directions:
            for i in rows_of(rows.offsets, source):
                for j in range(N_ASTROMETRIC):
                    weighted = np.float64(rows.weight[i]) * rows.source[i, j]
                    for k in range(j + 1):
                        matrix[j, k] += weighted * rows.source[i, k]
        if not invert_in_place(matrix):
            for j in range(N_ASTROMETRIC):
                for k in range(N_ASTROMETRIC):
                    matrix[j, k] = 0.0


@inlined
def _add_attitude_products(rows: AttitudeRows, i: int, weight: float, normal: Envelope, row: np.ndarray) -> None:
    weights = spline_weights(rows.fraction[i])
    for j in range(ORDER):
        for axis in range(3):
            row[3 * j + axis] = weights[j] * rows.by_angle[i, axis]
    first = 3 * np.int64(rows.first[i])
    for j in range(3 * ORDER):
        weighted, origin = weight * row[j], normal.diagonal[first + j] - j
        for k in range(j + 1):
            normal.values[np.uint64(origin + k)] += weighted * row[k]


@kernel
def add_diagonal_blocks(
    rows: WeightedRows, normal: Envelope, calibration_start: int, spin_moments: np.ndarray, scratch: np.ndarray
) -> None:
    """Add the parts of BᵀWB that the preconditioner keeps; the spin part as moments at the nearest node."""
    calibration, spin = rows.calibration, rows.spin
    for i in range(len(rows.weight)):
        weight = np.float64(rows.weight[i])
        _add_attitude_products(rows.attitude, i, weight, normal, scratch)
        block = calibration_start + np.int64(calibration.block[i])
        for j in range(calibration.value.shape[1]):
            weighted, column = weight * calibration.value[i, j], block + calibration.column[i, j]
            for k in range(j + 1):
                add_to(normal, column, block + calibration.column[i, k], weighted * calibration.value[i, k])
        if len(spin.node):
            moments = spin_moments[spin.node[i] + (spin.fraction[i] > 0.5)]
            for j in range(spin.feature.shape[1]):
                weighted = weight * spin.feature[i, j]
                for k in range(j + 1):
                    moments[j, k] += weighted * spin.feature[i, k]
