"""Random draws of the error of the instrument's parameters.

A draw solves the reduced normal equations for pure noise, of the variances that the weights assume. What that solution
does to a source is a draw of the part of its error that it shares with others.
"""

import zlib

import numpy as np
from scipy import linalg

from agis.instrument.mission import ALONG_SCAN_AXIS, Mission
from agis.instrument.rows import Tables
from agis.numerics.groups import sums_of
from agis.sky.coordinates import DEC, PMDEC, PMRA, RA
from agis.sky.frame import Frame, rotation_design
from agis.solver.global_solution.conjugate_gradients import Descent, descend, is_rough_enough, never
from agis.solver.global_solution.normal_equations import Group, NormalEquations
from agis.solver.global_solution.normal_kernels import NO_SUMS, Block, PerEquation, reduce_block
from agis.solver.global_solution.parameter_prior import ParameterPrior

_LEAST_PROBED_WEIGHT = 1e-4  # per mas²


def draw(
    equations: NormalEquations, number: int, tolerance_uas: float, max_iterations: int, is_rough: bool = False
) -> Descent:
    """Make draw `number`, which does not depend on how the work is divided."""
    mission = equations.mission
    pull = mission.vector_of(equations.total(_pull_of_noise, number))
    pull += _pull_of_priors(mission, equations.prior, np.random.default_rng([number, 0]))
    return descend(
        equations,
        lambda step: step.parallax_rms_uas,
        tolerance_uas,
        max_iterations,
        lambda *_: None,
        pull,
        is_rough_enough if is_rough else never,
    )


def common_turn(astrometry: np.ndarray, variance: np.ndarray, response: np.ndarray) -> Frame:
    """Return the weighted rotation of the sources in a draw. It is an error of the frame, and not of a source."""
    usable = (variance > 0).all(axis=1) & np.isfinite(variance).all(axis=1)
    design, response = rotation_design(astrometry[usable]), response[usable]
    angles = []
    for pair in ([RA, DEC], [PMRA, PMDEC]):
        sharpness = 1 / np.sqrt(variance[usable][:, pair])
        weighted = (design * sharpness[:, :, None]).reshape(-1, 3), (response[:, pair] * sharpness).ravel()
        angles.append(np.linalg.lstsq(*weighted)[0])
    return Frame(*angles)


def _random(block: Block, *purpose: int) -> np.random.Generator:
    return np.random.default_rng([*purpose, zlib.crc32(block.rows.bundles["years"].tobytes())])


def _pull_of_noise(group: Group, mission: Mission, number: int) -> Tables:
    sums, nothing = mission.empty_sums(), mission.tables(np.zeros(mission.n_parameters))
    for block in group.blocks:
        rng = _random(block, number, 1)
        parts = zip(block.weight, block.shared, block.bundle_offsets, strict=True)
        reduce_block(block, mission.layout, nothing, PerEquation(*(_noise_mas(*part, rng) for part in parts)), sums)
    return sums


def _noise_mas(weight: np.ndarray, shared: np.ndarray, offsets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise_mas = rng.standard_normal(len(weight), np.float32) / np.sqrt(np.where(weight > 0, weight, np.float32(1)))
    if shared.any():
        shared_mas2 = shared / np.maximum(1 - shared * sums_of(offsets, weight), 1e-5)
        noise_mas += np.repeat(np.sqrt(shared_mas2) * rng.standard_normal(len(shared)), np.diff(offsets))
    return noise_mas


def _pull_of_priors(mission: Mission, prior: ParameterPrior, rng: np.random.Generator) -> np.ndarray:
    """A prior is an observation too, and has noise of its width."""
    pull = np.sqrt(np.where(prior.is_frozen, 0, prior.weight)) * rng.standard_normal(len(prior.weight))
    if prior.smoothness is not None:
        factor, noise = linalg.cholesky_banded(prior.smoothness.T[::-1]), rng.standard_normal(len(prior.smoothness))
        along = mission.parts(pull).attitude[:, ALONG_SCAN_AXIS]
        for distance, diagonal in enumerate(factor[::-1]):
            along[distance:] += diagonal[distance:] * noise[: len(noise) - distance]
    return pull


def leverage_on_means(group: Group, mission: Mission, step: Tables, number: int) -> np.ndarray:
    """Return, per source, an unbiased estimate of the χ² that draw `number` puts into its transits' means along scan.

    On average that is as much as the instrument's fit takes out of the real ones. The kernels know bundles and not
    transits, so the draw is projected on a probe that moves each transit as a whole, by ±1σ.
    """
    found = []
    for block in group.blocks:
        along_mas, none = _probe_mas(block, _random(block, number, 2)), np.zeros_like(block.weight.across)
        against, with_it = (
            reduce_block(block, mission.layout, step, PerEquation(sign * along_mas, none), NO_SUMS).square
            for sign in (-1, 1)
        )
        found.append(((against - with_it) / 4) ** 2)
    return np.concatenate(found)


def _probe_mas(block: Block, rng: np.random.Generator) -> np.ndarray:
    bundles, offsets = block.rows.bundles, block.bundle_offsets.along
    is_first = np.r_[True, bundles["first_slot"][1:] < bundles["stop_slot"][:-1]][: len(bundles)]
    is_first[block.rows.offsets[:-1][np.diff(block.rows.offsets) > 0]] = True
    transit, weight = np.cumsum(is_first) - 1, sums_of(offsets, block.weight.along)
    if len(block.shared.along):
        weight = weight * np.maximum(1 - block.shared.along * weight, 0)
    weight = np.bincount(transit, weight)
    probe_mas = rng.choice([-1, 1], len(weight)) / np.sqrt(np.where(weight > _LEAST_PROBED_WEIGHT, weight, np.inf))
    return np.repeat(probe_mas[transit], np.diff(offsets)).astype(np.float32)
