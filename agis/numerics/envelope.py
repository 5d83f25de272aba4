"""Symmetric matrices in envelope (skyline) form, with their Cholesky factorisation.

Each row is stored from its first non-zero column up to the diagonal. A band, a dense block and a
row of either are all special cases, and the factor fits in the same storage.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel

# A pivot that rounding has eaten is held at this share of its diagonal element.
_SMALLEST_PIVOT = 1e-13


class Envelope(NamedTuple):
    """Element (i, j), for first[i] <= j <= i, is values[diagonal[i] - i + j]."""

    first: np.ndarray
    diagonal: np.ndarray
    values: np.ndarray

    @classmethod
    def zeros(cls, first: np.ndarray) -> "Envelope":
        lengths = np.arange(len(first)) - first + 1
        return cls(first, np.cumsum(lengths) - 1, np.zeros(lengths.sum()))


@inlined
def _dot(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += a[np.uint64(a_start + k)] * b[np.uint64(b_start + k)]
    return total


@kernel
def factorise(matrix: Envelope) -> None:
    """Replace a positive definite matrix by its lower Cholesky factor, in place."""
    first, diagonal, values = matrix
    for i in range(len(first)):
        row = diagonal[i] - i
        for j in range(first[i], i):
            start = max(first[i], first[j])
            known = _dot(values, row + start, values, diagonal[j] - j + start, j - start)
            values[row + j] = (values[row + j] - known) / values[diagonal[j]]
        pivot = values[row + i] - _dot(values, row + first[i], values, row + first[i], i - first[i])
        values[row + i] = math.sqrt(max(pivot, _SMALLEST_PIVOT * values[row + i]))


@kernel
def solve_in_place(factor: Envelope, x: np.ndarray) -> None:
    """Replace a right-hand side by its solution."""
    first, diagonal, values = factor
    for i in range(len(x)):
        row = diagonal[i] - i
        x[i] = (x[i] - _dot(values, row + first[i], x, first[i], i - first[i])) / values[row + i]
    for i in range(len(x) - 1, -1, -1):
        row = diagonal[i] - i
        x[i] = solved = x[i] / values[row + i]
        for j in range(first[i], i):
            x[np.uint64(j)] -= values[np.uint64(row + j)] * solved
