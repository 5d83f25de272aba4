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
from agis.numerics.groups import rows_of
from agis.numerics.kernel import inlined, kernel
from agis.numerics.spline import ORDER, spline_weights
from agis.solver.equations import AttitudeRows

N_ASTROMETRIC = 5
Five = tuple[float, float, float, float, float]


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

    along: WeightedRows
    across: WeightedRows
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
    if len(rows.spin.width):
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
    for k in range(len(calibration.width)):
        sums.calibration[block + calibration.column[i, k]] -= amount * calibration.value[i, k]
    if len(spin.width):
        node, after = spin.node[i], amount * spin.fraction[i]
        for k in range(len(spin.width)):
            feature = spin.feature[i, k]
            sums.spin[node, k] -= (amount - after) * feature
            sums.spin[node + np.uint16(1), k] -= after * feature


@inlined
def _gather(rows: WeightedRows, source: int, vector: Tabulated, of_residuals: bool, e: np.ndarray) -> Five:
    """Put one source's part of e at the start of `e`, and return AᵀW e."""
    s0 = s1 = s2 = s3 = s4 = 0.0
    first = np.uint64(rows.offsets[source])
    for i in rows_of(rows.offsets, source):
        e[i - first] = value = rows.residual_mas[i] if of_residuals else _instrument_shift(rows, i, vector)
        weighted, a = value * rows.weight[i], rows.source[i]
        s0, s1, s2 = s0 + weighted * a[0], s1 + weighted * a[1], s2 + weighted * a[2]
        s3, s4 = s3 + weighted * a[3], s4 + weighted * a[4]
    return s0, s1, s2, s3, s4


@inlined
def _scatter(rows: WeightedRows, source: int, e: np.ndarray, correction: np.ndarray, sums: Tabulated) -> float:
    """Add one source's BᵀW (e − A s) to the sums, and return the weighted square of e − A s."""
    square = 0.0
    first = np.uint64(rows.offsets[source])
    for i in rows_of(rows.offsets, source):
        left = e[i - first]
        for j in range(N_ASTROMETRIC):
            left -= rows.source[i, j] * correction[j]
        square += rows.weight[i] * left * left
        _spread(rows, i, rows.weight[i] * left, sums)
    return square


@kernel
def reduce_block(
    block: Block, vector: Tabulated, of_residuals: bool, sums: Tabulated, corrections: np.ndarray, scratch: np.ndarray
) -> float:
    """Add BᵀW (e − A s) to `sums` and put s in `corrections`, for e = B vector or for the residuals.

    A source's rows are still in the cache when they are read the second time. `scratch` has a row
    for each direction, as long as any source's equations. Returns eᵀW (e − A s).
    """
    square = 0.0
    for source in range(len(corrections)):
        along = _gather(block.along, source, vector, of_residuals, scratch[0])
        across = _gather(block.across, source, vector, of_residuals, scratch[1])
        for j in range(N_ASTROMETRIC):
            corrections[source, j] = 0.0
            for k in range(N_ASTROMETRIC):
                corrections[source, j] += block.covariance[source, j, k] * (along[k] + across[k])
        square += _scatter(block.along, source, scratch[0], corrections[source], sums)
        square += _scatter(block.across, source, scratch[1], corrections[source], sums)
    return square


@inlined
def _add_source_products(rows: WeightedRows, source: int, matrix: np.ndarray) -> None:
    for i in rows_of(rows.offsets, source):
        for j in range(N_ASTROMETRIC):
            weighted = np.float64(rows.weight[i]) * rows.source[i, j]
            for k in range(j + 1):
                matrix[j, k] += weighted * rows.source[i, k]


@kernel
def fill_source_covariance(block: Block) -> None:
    """Invert AᵀWA from the rounded rows, which keeps the reduced matrix positive semi-definite."""
    for source in range(len(block.covariance)):
        matrix = block.covariance[source]
        _add_source_products(block.along, source, matrix)
        _add_source_products(block.across, source, matrix)
        if not invert_in_place(matrix):
            matrix[:] = 0.0
