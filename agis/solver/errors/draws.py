"""Random draws of the error of the instrument's parameters.

A draw solves the reduced normal equations for pure noise, of the variances that the weights assume. What that solution
does to a source is a draw of the part of its error that it shares with others.
"""

import zlib
from functools import reduce

import numpy as np
from scipy import linalg

from agis.instrument.base_mission import ALONG_SCAN_AXIS, BaseMission
from agis.instrument.rows import Tables
from agis.numerics.groups import sums_of
from agis.solver.global_solution.conjugate_gradients import Descent, descend
from agis.solver.global_solution.normal_equations import Group, NormalEquations
from agis.solver.global_solution.normal_kernels import NO_SUMS, NO_VALUES, PerEquation, reduce_block
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.passes import OnIteration


def draw(
    equations: NormalEquations,
    number: int,
    tolerance_uas: float,
    max_iterations: int,
    on_iteration: OnIteration = lambda *_: None,
) -> Descent:
    """Make draw `number`, which does not depend on how the work is divided. It leaves the frame unturned."""
    mission = equations.mission
    pull = reduce(np.add, map(mission.vector_of, equations.of_groups(_pull_of_noise, number)))
    pull += _pull_of_priors(mission, equations.prior, np.random.default_rng([number, 0]))
    return descend(equations, lambda step: step.parallax_rms_uas, tolerance_uas, max_iterations, on_iteration, pull)


def _pull_of_noise(group: Group, mission: BaseMission, number: int) -> Tables:
    sums, nothing = mission.empty_sums(), mission.tables(np.zeros(mission.n_parameters))
    for block in group.blocks:
        rng = np.random.default_rng([number, 1, zlib.crc32(block.rows.bundles["years"].tobytes())])
        parts = zip(block.weight, block.shared, block.bundle_offsets, strict=True)
        reduce_block(block, mission.layout, nothing, PerEquation(*(_noise_mas(*part, rng) for part in parts)), sums)
    return sums


def _noise_mas(weight: np.ndarray, shared: np.ndarray, offsets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise_mas = rng.standard_normal(len(weight), np.float32) / np.sqrt(np.where(weight > 0, weight, np.float32(1)))
    if shared.any():
        shared_mas2 = shared / np.maximum(1 - shared * sums_of(offsets, weight), 1e-5)
        noise_mas += np.repeat(np.sqrt(shared_mas2) * rng.standard_normal(len(shared)), np.diff(offsets))
    return noise_mas


def _pull_of_priors(mission: BaseMission, prior: ParameterPrior, rng: np.random.Generator) -> np.ndarray:
    """A prior is an observation too, and has noise of its width."""
    pull = np.sqrt(np.where(prior.is_frozen, 0, prior.weight)) * rng.standard_normal(len(prior.weight))
    if prior.smoothness is not None:
        factor, noise = linalg.cholesky_banded(prior.smoothness.T[::-1]), rng.standard_normal(len(prior.smoothness))
        along = mission.parts(pull).attitude[:, ALONG_SCAN_AXIS]
        for distance, diagonal in enumerate(factor[::-1]):
            along[distance:] += diagonal[distance:] * noise[: len(noise) - distance]
    return pull


def leverage_on_means(group: Group, mission: BaseMission, step: Tables) -> np.ndarray:
    """Return, per source, the χ² that a draw puts into its transits' means along scan.

    On average that is as much as the instrument's fit takes out of the real ones.
    """
    found = []
    for whole in group.blocks:
        block = whole._replace(weight=whole.weight._replace(across=np.zeros_like(whole.weight.across)))
        all_shared = 1 / np.maximum(sums_of(block.bundle_offsets.along, block.weight.along), 1e-20)
        insides = block._replace(
            shared=PerEquation(all_shared.astype(np.float32), NO_VALUES.across),
            covariance=np.zeros_like(block.covariance),
        )
        total, inside = (
            reduce_block(each, mission.layout, step, NO_VALUES, NO_SUMS).square for each in (block, insides)
        )
        found.append(total - inside)
    return np.concatenate(found)
