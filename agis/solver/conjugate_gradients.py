"""Preconditioned conjugate gradients, stopped by the size of the updates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.solver.normal_equations import NormalEquations, Product
from agis.solver.passes import OnIteration

# Updates come in bursts, as slow modes are found, so one small update proves nothing.
QUIET_ITERATIONS = 10


class Descent(NamedTuple):
    step_mas: np.ndarray
    updates_uas: list[float]
    settled: bool


def descend(
    equations: NormalEquations,
    size_uas: Callable[[Product], float],
    tolerance_uas: float,
    max_iterations: int,
    on_iteration: OnIteration,
) -> Descent:
    """Iterate until the last ten updates, each measured by `size_uas`, add up to less than the tolerance.

    A single iteration is a simple one: every block is updated once, by the best common step length.
    """
    step = np.zeros_like(equations.right_side)
    direction, residual = equations.preconditioner.apply(equations.right_side)
    progress = residual @ direction
    if not np.isfinite(progress):
        raise SolutionError("The solution diverged: its residuals are no longer finite.")
    updates_uas: list[float] = []
    while progress > 0 and len(updates_uas) < max_iterations:
        product = equations.times(direction)
        length = progress / (direction @ product.vector)
        step += length * direction
        updates_uas.append(float(length * size_uas(product)))
        on_iteration(len(updates_uas), updates_uas[-1])
        if len(updates_uas) >= QUIET_ITERATIONS and sum(updates_uas[-QUIET_ITERATIONS:]) < tolerance_uas:
            return Descent(step, updates_uas, settled=True)
        preconditioned, residual = equations.preconditioner.apply(residual - length * product.vector)
        previous, progress = progress, residual @ preconditioned
        direction = preconditioned + (progress / previous) * direction
    return Descent(step, updates_uas, settled=bool(progress <= 0))
