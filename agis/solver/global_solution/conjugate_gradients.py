"""Preconditioned conjugate gradients, stopped by the size of the updates."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from agis.errors import SolutionError
from agis.solver.global_solution.normal_equations import NormalEquations, Product
from agis.solver.global_solution.passes import OnIteration

# Updates can come in bursts, as slow modes are found, so one small update proves nothing.
QUIET_ITERATIONS = 6
_LAST_FEW = 3


class Descent(NamedTuple):
    step_mas: np.ndarray
    updates_uas: list[float]
    settled: bool
    seconds: float


def descend(
    equations: NormalEquations,
    size_uas: Callable[[Product], float] | None,
    tolerance_uas: float,
    max_iterations: int,
    on_iteration: OnIteration,
    right_side: np.ndarray | None = None,
    rough_share: float = 0.0,
) -> Descent:
    """Iterate until the last six updates, each measured by `size_uas`, add up to less than the tolerance.

    A single iteration is a simple one: every block is updated once, by the best common step length.
    Without `size_uas`, an update is measured by how much it lowers χ², and one small update is enough.
    A rough result also settles once the last three updates are less than `rough_share` of all.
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
    while not settled and len(updates_uas) < max_iterations:
        product = equations.times(direction)
        length = progress / (direction @ product.vector)
        step, residual = daxpy(direction, step, a=length), daxpy(product.vector, residual, a=-length)
        updates_uas.append(float(length * (size_uas(product) if size_uas else progress)))
        on_iteration(len(updates_uas), updates_uas[-1])
        preconditioned = equations.preconditioner.apply(residual)
        previous, progress = progress, residual @ preconditioned
        direction = daxpy(direction, preconditioned, a=progress / previous)
        is_quiet = len(updates_uas) >= n_quiet and sum(updates_uas[-n_quiet:]) < tolerance_uas
        settled = is_quiet or progress <= 0 or sum(updates_uas[-_LAST_FEW:]) < rough_share * sum(updates_uas)
    return Descent(step, updates_uas, bool(settled), time.perf_counter() - start)
