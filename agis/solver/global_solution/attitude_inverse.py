"""The attitude's part of the preconditioner. Its segments share no observation, so each is solved on its own."""

from collections.abc import Callable

import numpy as np

from agis.numerics.envelope import Envelope, factorise, solve_in_place
from agis.numerics.kernel import kernel
from agis.numerics.spline import ORDER, Knots
from agis.parallel.workers import Result, side_by_side

# To hand a thread less work than this costs more than it saves.
_FEWEST_COEFFICIENTS_PER_THREAD = 50_000


class AttitudeInverse:
    """`band` is as in `DiagonalBlocks`, and `prior_weight` is (coefficient, axis)."""

    def __init__(self, knots: Knots, band: np.ndarray, prior_weight: np.ndarray, threads: int) -> None:
        self._knots, n_shares = knots, min(threads, 1 + knots.size // _FEWEST_COEFFICIENTS_PER_THREAD)
        share = (knots.offsets[:-1] + knots.offsets[1:]) * n_shares // (2 * knots.size)
        self._shares = [np.flatnonzero(share == each) for each in np.unique(share)]
        bands, weights = knots.split(band), knots.split(prior_weight)
        self._factors = self._of_segments(lambda segment: _factor(bands[segment], weights[segment]))

    def solve_in_place(self, values: np.ndarray) -> None:
        """Replace a contiguous right-hand side, as (coefficient, axis), by its solution."""
        parts = self._knots.split(values)
        self._of_segments(lambda segment: solve_in_place(self._factors[segment], parts[segment].reshape(-1)))

    def _of_segments(self, function: Callable[[int], Result]) -> list[Result]:
        """Each thread gets a run of segments with about the same number of coefficients."""
        shares = side_by_side(lambda own: list(map(function, own)), self._shares, len(self._shares))
        return [result for share in shares for result in share]


def _factor(band: np.ndarray, prior_weight: np.ndarray) -> Envelope:
    n_axes = prior_weight.shape[1]
    matrix = Envelope.zeros(np.repeat(n_axes * np.maximum(np.arange(len(band)) - (ORDER - 1), 0), n_axes))
    _fill_envelope(band, n_axes, matrix)
    matrix.values[matrix.diagonal] += prior_weight.ravel()
    factorise(matrix)
    return matrix


@kernel
def _fill_envelope(band: np.ndarray, n: int, matrix: Envelope) -> None:
    for i in range(len(band)):
        for axis in range(n):
            row = n * i + axis
            at = matrix.diagonal[row] - row + matrix.first[row]
            for j in range(max(i - (ORDER - 1), 0), i + 1):
                for other in range(n if j < i else axis + 1):
                    high, low = max(axis, other), min(axis, other)
                    matrix.values[at], at = band[i, i - j, high * (high + 1) // 2 + low], at + 1
