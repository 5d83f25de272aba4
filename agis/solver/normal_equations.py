"""The instrument's normal equations for one pass: summed over the shards that the workers hold."""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.rows import Tables
from agis.numerics.lanes import WIDTH
from agis.options import SolutionOptions
from agis.sky.coordinates import PARALLAX
from agis.solver.block_store import BlockStore, Budget
from agis.solver.diagonal_blocks import DiagonalBlocks
from agis.solver.division import Division, summed
from agis.solver.equations import Equations
from agis.solver.normal_kernels import (
    N_ASTROMETRIC,
    NO_VALUES,
    Block,
    PerEquation,
    fill_source_covariance,
    reduce_block,
)
from agis.solver.preconditioner import Preconditioner
from agis.solver.source_update import RowFit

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


class Weighted(NamedTuple):
    """One shard's block and post-fit residuals, and whatever else its caller wants to hear of it."""

    block: Block
    residual_mas: PerEquation
    findings: Any


def weighted(
    equations: Equations, along: RowFit, across: RowFit, fixed_sources: bool, findings: Any = None
) -> Weighted:
    weight = PerEquation(along.weight.astype(np.float32), across.weight.astype(np.float32))
    block = Block(
        equations.instrument, weight, np.zeros((len(equations.along.offsets) - 1, N_ASTROMETRIC, N_ASTROMETRIC))
    )
    if not fixed_sources:
        fill_source_covariance(block, np.empty(WIDTH * N_ASTROMETRIC**2))
    return Weighted(
        block, PerEquation(along.residual_mas.astype(np.float32), across.residual_mas.astype(np.float32)), findings
    )


class _Group(NamedTuple):
    blocks: BlockStore[Block]
    right_side: Tables
    findings: list[Any]


def _fill_group(
    items: Sequence[Any], prepare: Callable[..., Weighted], budget: Budget, mission: Mission, *shared: Any
) -> _Group:
    group, nothing = (
        _Group(BlockStore(budget), mission.empty_sums(), []),
        mission.tables(np.zeros(mission.n_parameters)),
    )
    for item in items:
        block, residual_mas, findings = prepare(item, mission, *shared)
        reduce_block(block, mission.layout, nothing, residual_mas, group.right_side)
        group.blocks.append(block)
        group.findings.append(findings)
    return group


class Product(NamedTuple):
    """The reduced normal matrix times a step, and what that step would change."""

    vector: np.ndarray
    weighted_square: float
    source_response: np.ndarray  # the corrections that it brings to the sources, shard after shard

    @property
    def parallax_rms_uas(self) -> float:
        return 1000 * float(np.sqrt(np.mean(self.source_response[:, PARALLAX] ** 2)))


def _product(group: _Group, mission: Mission, step: Tables) -> tuple[Tables, float, np.ndarray]:
    sums = mission.empty_sums()
    squares, corrections = zip(
        *(reduce_block(block, mission.layout, step, NO_VALUES, sums) for block in group.blocks), strict=True
    )
    return sums, sum(squares), -np.concatenate(corrections)


def _diagonal_blocks(group: _Group, mission: Mission) -> DiagonalBlocks:
    sums = DiagonalBlocks.zeros(mission)
    for block in group.blocks:
        sums.add(block, mission)
    return sums


class NormalEquations:
    """The equations for a step from `parameters_mas`. Their blocks stay with the workers."""

    def __init__(
        self,
        mission: Mission,
        division: Division,
        prior: ParameterPrior,
        parameters_mas: np.ndarray,
        prepare: Callable[..., Weighted],
        items: Sequence[Any],
        *shared: Any,
        fixed_sources: bool = False,
    ) -> None:
        """`prepare(item, mission, *shared)` gives the equations of each shard's item."""
        workers, groups = division.workers, division.groups_of(items)
        self._mission, self._workers, self._prior = mission, workers, prior
        self._groups = workers.keep(_fill_group, groups, prepare, division.budget.share(len(groups)), mission, *shared)
        self.findings = list(chain.from_iterable(workers.fetch(attrgetter("findings"), self._groups)))
        self.right_side = sum(map(mission.vector_of, workers.fetch(attrgetter("right_side"), self._groups)))
        self.right_side += prior.weight * (prior.mean_mas - parameters_mas)
        sums = summed(workers.fetch(_diagonal_blocks, self._groups, mission))
        self.total_weight = float(sums.total_weight[0])
        self.preconditioner = Preconditioner(mission, sums, prior.weight, workers.local_threads, fixed_sources)

    def times(self, step: np.ndarray) -> Product:
        mission = self._mission
        sums, squares, responses = zip(
            *self._workers.fetch(_product, self._groups, mission, mission.tables(step)), strict=True
        )
        vector = mission.vector_of(summed(sums))
        vector += self._prior.weight * step
        return Product(vector, sum(squares), np.concatenate(responses))
