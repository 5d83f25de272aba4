"""Symmetric matrices in envelope (skyline) form, with their Cholesky factorisation.

Each row is stored from its first non-zero column up to the diagonal. A band, a dense block and a
row of either are all special cases, and the factor fits in the same storage. Nine matrices of one shape
can lie side by side, as the columns of `values`, and are then solved together.
"""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import fused, load_first, store_first

SIDE_BY_SIDE = 9

# A pivot that rounding has eaten is held at this share of its diagonal element.
_SMALLEST_PIVOT = 1e-13


class Envelope(NamedTuple):
    """Element (i, j), for first[i] <= j <= i, is values[diagonal[i] - i + j]."""

    first: np.ndarray
    diagonal: np.ndarray
    values: np.ndarray

    @classmethod
    def zeros(cls, first: np.ndarray) -> "Envelope":
        diagonal = diagonal_places(first)
        return cls(first, diagonal, np.zeros(diagonal.max(initial=-1) + 1))


def diagonal_places(first: np.ndarray) -> np.ndarray:
    return np.cumsum(np.arange(len(first)) - first + 1) - 1


def _get(array: np.ndarray, i: int) -> Any:
    """Return element i, or row i as lanes."""


def _put(array: np.ndarray, i: int, value: Any) -> None:
    """Write what `_get` would read."""


@overload(_get, jit_options={"_nrt": False, "forceinline": True}, strict=False)
def _get_by_shape(array: Any, i: Any) -> Any:
    if array.ndim == 1:
        return lambda array, i: array[unsigned(i)]
    return lambda array, i: load_first(array, i * SIDE_BY_SIDE, SIDE_BY_SIDE)


@overload(_put, jit_options={"_nrt": False, "forceinline": True}, strict=False)
def _put_by_shape(array: Any, i: Any, value: Any) -> Any:
    if array.ndim == 1:
        return lambda array, i, value: operator.setitem(array, unsigned(i), value)
    return lambda array, i, value: store_first(array, i * SIDE_BY_SIDE, SIDE_BY_SIDE, value)


@inlined
def _less_dot(rest: float, a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, length: int) -> float:
    for k in range(length):
        rest = fused(-_get(a, a_start + k), _get(b, b_start + k), rest)
    return rest


@kernel
def factorise(matrix: Envelope) -> None:
    """Replace a positive definite matrix by its lower Cholesky factor, with the diagonal inverted."""
    first, diagonal, values = matrix
    for i in range(len(first)):
        row = diagonal[i] - i
        for j in range(first[i], i):
            start = max(first[i], first[j])
            rest = _less_dot(_get(values, row + j), values, row + start, values, diagonal[j] - j + start, j - start)
            _put(values, row + j, rest * _get(values, diagonal[j]))
        whole = _get(values, row + i)
        pivot = _less_dot(whole, values, row + first[i], values, row + first[i], i - first[i])
        _put(values, row + i, 1 / math.sqrt(max(pivot, _SMALLEST_PIVOT * whole)))


@kernel
def substitute_forwards(factor: Envelope, x: np.ndarray, start: int, stop: int) -> None:
    """Replace x by L⁻¹x, for an x that is zero before `start`, as far as `stop`."""
    first, diagonal, values = factor
    for i in range(start, stop):
        row, column = diagonal[i] - i, max(first[i], start)
        _put(x, i, _less_dot(_get(x, i), values, row + column, x, column, i - column) * _get(values, row + i))


@kernel
def _substitute_backwards(factor: Envelope, x: np.ndarray) -> None:
    first, diagonal, values = factor
    for i in range(len(x) - 1, -1, -1):
        row = diagonal[i] - i
        solved = _get(x, i) * _get(values, row + i)
        _put(x, i, solved)
        for j in range(first[i], i):
            _put(x, j, fused(-solved, _get(values, row + j), _get(x, j)))


def solve_in_place(factor: Envelope, x: np.ndarray) -> None:
    """Replace a right-hand side by its solution."""
    substitute_forwards(factor, x, 0, len(x))
    _substitute_backwards(factor, x)
