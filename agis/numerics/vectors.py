"""Three-vectors as tuples, which kernels keep in registers. A component is a float, or `Lanes` of them."""

import math

import numpy as np

from agis.numerics.kernel import inlined
from agis.numerics.lanes import fused

Vector = tuple[float, float, float]


@inlined
def vector_at(rows: np.ndarray, row: int, column: int) -> Vector:
    return rows[row, column], rows[row, column + 1], rows[row, column + 2]


@inlined
def store_vector(rows: np.ndarray, row: int, a: Vector) -> None:
    rows[row, 0], rows[row, 1], rows[row, 2] = a


@inlined
def dot(a: Vector, b: Vector) -> float:
    return fused(a[0], b[0], fused(a[1], b[1], a[2] * b[2]))


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def moved(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor × b."""
    return fused(factor, b[0], a[0]), fused(factor, b[1], a[1]), fused(factor, b[2], a[2])


@inlined
def unit(a: Vector) -> Vector:
    return scaled(1 / math.sqrt(dot(a, a)), a)


@inlined
def rotated(axis_part: Vector, scalar_part: float, a: Vector) -> Vector:
    """Turn a vector by a unit quaternion; negate `scalar_part` to turn it back."""
    twist = scaled(2.0, cross(axis_part, a))
    return moved(moved(a, scalar_part, twist), 1.0, cross(axis_part, twist))
