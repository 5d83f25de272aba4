"""The attitude's part of the preconditioner. Its segments share no observation, so each is solved on its own."""

from collections.abc import Callable

import numpy as np

from agis.numerics.envelope import Envelope, factorise, solve_in_place
from agis.numerics.kernel import kernel
from agis.numerics.spline import ORDER, Knots
from agis.parallel.workers import Result, side_by_side
from agis.solver.global_solution.parameter_prior import FROZEN_WEIGHT

# Where the product of two axes lies among the six of the band.
_AXIS_PAIR = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])
# To hand a thread less work than this costs more than it saves.
_FEWEST_COEFFICIENTS_PER_THREAD = 50_000


class AttitudeInverse:
    """`band` is as in `DiagonalBlocks`, and `prior_weight` is (coefficient, axis).

    An axis that the priors freeze throughout is left out, as two of the three are for epoch astrometry.
    """

    def __init__(self, knots: Knots, band: np.ndarray, prior_weight: np.ndarray, threads: int) -> None:
        self._knots, n_shares = knots, min(threads, 1 + knots.size // _FEWEST_COEFFICIENTS_PER_THREAD)
        share = (knots.offsets[:-1] + knots.offsets[1:]) * n_shares // (2 * knots.size)
        self._shares = [np.flatnonzero(share == each) for each in np.unique(share)]
        self._is_free = np.array([np.any(weight < FROZEN_WEIGHT) for weight in prior_weight.T])
        pairs = np.ascontiguousarray(_AXIS_PAIR[self._is_free][:, self._is_free])
        bands, weights = knots.split(band), knots.split(prior_weight[:, self._is_free])
        self._factors = self._of_segments(lambda segment: _factor(bands[segment], pairs, weights[segment]))

    def solve_in_place(self, values: np.ndarray) -> None:
        """Replace a right-hand side, as (coefficient, axis), by its solution."""
        free = values if self._is_free.all() else np.ascontiguousarray(values[:, self._is_free])
        parts = self._knots.split(free)
        self._of_segments(lambda segment: solve_in_place(self._factors[segment], parts[segment].reshape(-1)))
        if free is not values:
            values[:] = 0
            values[:, self._is_free] = free

    def _of_segments(self, function: Callable[[int], Result]) -> list[Result]:
        """Each thread gets a run of segments with about the same number of coefficients."""
        shares = side_by_side(lambda own: list(map(function, own)), self._shares, len(self._shares))
        return [result for share in shares for result in share]


def _factor(band: np.ndarray, pairs: np.ndarray, prior_weight: np.ndarray) -> Envelope:
    n_axes = len(pairs)
    matrix = Envelope.zeros(np.repeat(n_axes * np.maximum(np.arange(len(band)) - (ORDER - 1), 0), n_axes))
    _fill_envelope(band, pairs, matrix)
    matrix.values[matrix.diagonal] += prior_weight.ravel()
    factorise(matrix)
    return matrix


@kernel
def _fill_envelope(band: np.ndarray, pairs: np.ndarray, matrix: Envelope) -> None:
    n = len(pairs)
    for i in range(len(matrix.first) // max(n, 1)):
        for axis in range(n):
            row = n * i + axis
            at = matrix.diagonal[row] - row + matrix.first[row]
            for j in range(max(i - (ORDER - 1), 0), i + 1):
                for other in range(n if j < i else axis + 1):
                    matrix.values[at], at = band[i, i - j, pairs[axis, other]], at + 1
