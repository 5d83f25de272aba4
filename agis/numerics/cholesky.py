"""Inversion of the small normal matrix of one source."""

import numpy as np

from agis.numerics.kernel import kernel

# A parameter with less than this share of its information left by the others is undetermined.
_SMALLEST_PIVOT = 1e-13


@kernel
def invert_in_place(matrix: np.ndarray) -> bool:
    """Replace a symmetric matrix, given by its lower triangle, by its whole inverse.

    Returns False, and leaves rubbish, if it is not positive definite. The method is LDLᵀ.
    """
    n = len(matrix)
    for i in range(n):
        whole = matrix[i, i]
        for j in range(i):
            for k in range(j):
                matrix[i, j] -= matrix[i, k] * matrix[k, k] * matrix[j, k]
            matrix[i, j] /= matrix[j, j]
            matrix[i, i] -= matrix[i, j] ** 2 * matrix[j, j]
        if not matrix[i, i] > _SMALLEST_PIVOT * whole:
            return False

    # From the last row up, each row of the inverse follows from L and the rows below it.
    for i in range(n - 1, -1, -1):
        diagonal = 1 / matrix[i, i]
        for j in range(i + 1, n):
            matrix[i, j] = 0.0
            for k in range(i + 1, n):
                matrix[i, j] -= matrix[k, i] * matrix[k, j]
            diagonal -= matrix[j, i] * matrix[i, j]
        matrix[i, i] = diagonal
        for j in range(i + 1, n):
            matrix[j, i] = matrix[i, j]
    return True
