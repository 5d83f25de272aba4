"""Preconditioned conjugate gradients, stopped by the size of the updates."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from agis.errors import SolutionError
from agis.solver.global_solution.normal_equations import NormalEquations, Product
from agis.solver.global_solution.passes import OnIteration

# Updates can come in bursts, as slow modes are found, so one small update proves nothing.
QUIET_ITERATIONS = 6
_LAST_FEW, _ROUGH_SHARE = 3, 0.1


class Descent(NamedTuple):
    step_mas: np.ndarray
    updates_uas: list[float]
    settled: bool
    seconds: float


def never(updates_uas: Sequence[float]) -> bool:
    return False


def is_rough_enough(updates_uas: Sequence[float]) -> bool:
    """For a result that need only be good to a few percent."""
    return sum(updates_uas[-_LAST_FEW:]) < _ROUGH_SHARE * sum(updates_uas)


def descend(
    equations: NormalEquations,
    size_uas: Callable[[Product], float] | None,
    tolerance_uas: float,
    max_iterations: int,
    on_iteration: OnIteration,
    right_side: np.ndarray | None = None,
    is_enough: Callable[[Sequence[float]], bool] = never,
) -> Descent:
    """Iterate until the last six updates, each measured by `size_uas`, add up to less than the tolerance.

    A single iteration is a simple one: every block is updated once, by the best common step length.
    Without `size_uas`, an update is measured by how much it lowers χ², and one small update is enough.
    `is_enough` is given the updates so far, and may end the iterations before they have settled.
    """
    step, residual = (
        np.zeros_like(equations.right_side),
        np.array(equations.right_side if right_side is None else right_side),
    )
    direction = equations.preconditioner.apply(residual)
    progress = residual @ direction
    if not np.isfinite(progress):
        raise SolutionError("The solution diverged: its residuals are no longer finite.")

    start, updates_uas = time.perf_counter(), list[float]()
    settled = progress <= 0
    n_quiet = QUIET_ITERATIONS if size_uas else 1
    while not (settled or is_enough(updates_uas)) and len(updates_uas) < max_iterations:
        product = equations.times(direction)
        length = progress / (direction @ product.vector)
        step, residual = daxpy(direction, step, a=length), daxpy(product.vector, residual, a=-length)
        updates_uas.append(float(length * (size_uas(product) if size_uas else progress)))
        on_iteration(len(updates_uas), updates_uas[-1])
        preconditioned = equations.preconditioner.apply(residual)
        previous, progress = progress, residual @ preconditioned
        direction = daxpy(direction, preconditioned, a=progress / previous)
        is_quiet = len(updates_uas) >= n_quiet and sum(updates_uas[-n_quiet:]) < tolerance_uas
        settled = is_quiet or progress <= 0
    return Descent(step, updates_uas, bool(settled), time.perf_counter() - start)
