"""The instrument's normal equations for one pass: summed over the shards that the workers hold."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.options import SolutionOptions
from agis.sky.coordinates import PARALLAX
from agis.solver.equations import Equations
from agis.solver.normal_kernels import (
    N_ASTROMETRIC,
    Block,
    Tabulated,
    WeightedRows,
    fill_source_covariance,
    reduce_block,
)
from agis.solver.preconditioner import DiagonalBlocks, Preconditioner
from agis.solver.source_update import RowFit
from agis.solver.workers import Workers

_FROZEN_WEIGHT = 1e30


class ParameterPrior(NamedTuple):
    """Independent Gaussian priors on the instrument's parameters."""

    mean_mas: np.ndarray
    weight: np.ndarray

    @classmethod
    def weak(cls, mission: Mission, options: SolutionOptions) -> "ParameterPrior":
        """Return priors about the nominal instrument, which carry thin knots and degenerate terms."""
        sigma_mas = np.empty(mission.n_parameters)
        parts = mission.parts(sigma_mas)
        parts.attitude[:] = options.attitude.prior_mas
        parts.calibration[:] = mission.calibration.per_parameter([e.prior_mas for e in mission.calibration.effects])
        parts.spin[:] = options.spin.prior_mas
        return cls(np.zeros(mission.n_parameters), sigma_mas**-2)

    def freeing_only(self, free: np.ndarray, parameters_mas: np.ndarray) -> "ParameterPrior":
        """Return priors about the given parameters that hold all but the free ones fixed."""
        return ParameterPrior(parameters_mas, np.where(free, self.weight, _FROZEN_WEIGHT))


def weighted_block(equations: Sequence[Equations], fits: Sequence[RowFit], fixed_sources: bool) -> Block:
    """Pack one shard's along- and across-scan equations with their weights and post-fit residuals."""
    along, across = (
        WeightedRows(
            rows.source.offsets,
            rows.source.design.astype(np.float32),
            rows.attitude,
            rows.calibration,
            rows.spin,
            fit.weight.astype(np.float32),
            fit.residual_mas.astype(np.float32),
        )
        for rows, fit in zip(equations, fits, strict=True)
    )
    block = Block(along, across, np.zeros((len(along.offsets) - 1, N_ASTROMETRIC, N_ASTROMETRIC)))
    if not fixed_sources:
        fill_source_covariance(block)
    return block


class Product(NamedTuple):
    """The reduced normal matrix times a step, and the squares of what that step would change."""

    vector: np.ndarray
    parallax_square_mas2: float
    weighted_square: float


def _reduce(blocks: Sequence[Block], mission: Mission, step: np.ndarray | None) -> tuple[Product, np.ndarray]:
    """Run the kernel on a step, or on the residuals if there is none. Also returns the source corrections."""
    parts = mission.parts(np.zeros(mission.n_parameters) if step is None else step)
    vector = Tabulated(parts.attitude, parts.calibration, mission.spin.table(parts.spin))
    total = np.zeros(mission.n_parameters)
    parts = mission.parts(total)
    sums = Tabulated(parts.attitude, parts.calibration, np.zeros(mission.spin.table_shape))
    square, corrections = 0.0, []
    for block in blocks:
        corrections.append(np.empty((len(block.covariance), N_ASTROMETRIC)))
        longest = np.diff(block.along.offsets).max(initial=0)
        square += reduce_block(block, vector, step is None, sums, corrections[-1], np.empty((2, longest)))
    parts.spin[:] = mission.spin.gradient(sums.spin)
    together = np.concatenate(corrections)
    return Product(total, float(np.sum(together[:, PARALLAX] ** 2)), square), together


class Lane(NamedTuple):
    """Successive shards that one worker holds and adds up in order, with what it found on the way."""

    blocks: list[Block]
    findings: list[Any]


def _product(lane: Lane, mission: Mission, step: np.ndarray | None) -> Product:
    return _reduce(lane.blocks, mission, step)[0]


def _source_response(lane: Lane, mission: Mission, step: np.ndarray) -> np.ndarray:
    return -_reduce(lane.blocks, mission, step)[1]


def _diagonal_blocks(lane: Lane, mission: Mission) -> DiagonalBlocks:
    return DiagonalBlocks.of(lane.blocks, mission)


def _summed(terms: Iterable[tuple]) -> tuple:
    return reduce(lambda left, right: tuple(a + b for a, b in zip(left, right, strict=True)), terms)


class NormalEquations:
    """The equations for a step from `parameters_mas`, over lanes that stay with the workers."""

    def __init__(
        self,
        mission: Mission,
        workers: Workers,
        lanes: Sequence[Any],
        prior: ParameterPrior,
        parameters_mas: np.ndarray,
    ) -> None:
        self._mission, self._workers, self._lanes, self._prior = mission, workers, lanes, prior
        self.right_side = self._sum_of_products(None).vector + prior.weight * (prior.mean_mas - parameters_mas)
        sums = DiagonalBlocks(*_summed(workers.fetch(_diagonal_blocks, lanes, mission)))
        self.total_weight = sums.total_weight
        self.preconditioner = Preconditioner(mission, sums, prior.weight)

    def _sum_of_products(self, step: np.ndarray | None) -> Product:
        return Product(*_summed(self._workers.fetch(_product, self._lanes, self._mission, step)))

    def times(self, step: np.ndarray) -> Product:
        product = self._sum_of_products(step)
        return product._replace(vector=product.vector + self._prior.weight * step)

    def source_response(self, step: np.ndarray) -> np.ndarray:
        """Return the corrections that a step of the instrument brings to the sources, lane after lane."""
        return np.concatenate(list(self._workers.fetch(_source_response, self._lanes, self._mission, step)))
