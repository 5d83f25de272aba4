"""The instrument's normal equations for one pass: summed over the shards that the workers hold."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from agis.instrument.base_mission import BaseMission
from agis.instrument.rows import Tables
from agis.numerics.groups import sums_of
from agis.numerics.lanes import WIDTH
from agis.parallel.block_store import BlockStore, Budget
from agis.parallel.division import Division, summed
from agis.sky.coordinates import PARALLAX
from agis.solver.equations.linearising import Equations
from agis.solver.equations.weighing import Weighed
from agis.solver.global_solution.diagonal_blocks import DiagonalBlocks
from agis.solver.global_solution.normal_kernels import (
    N_ASTROMETRIC,
    NO_VALUES,
    Block,
    PerEquation,
    fill_source_covariance,
    reduce_block,
)
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.preconditioner import Preconditioner
from agis.solver.sources.source_update import RowFit
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import TransitFit

# What float32 can tell from nothing, and from all.
_LEAST_SHARE, _MOST_SHARE, _LEAST_WEIGHT = 1e-6, 1 - 1e-4, 1e-20

Result = TypeVar("Result")


class Weighted(NamedTuple):
    """One shard's block and post-fit residuals, and whatever else its caller wants to hear of it."""

    block: Block
    residual_mas: PerEquation
    findings: Any


def weighted(
    equations: Equations,
    along: RowFit,
    across: RowFit,
    fixed_sources: bool,
    findings: Any = None,
    by_transit: Weighed | None = None,
) -> Weighted:
    # Smaller weights would be denormal numbers, which are slow.
    weight = PerEquation(*((fit.weight * (fit.weight > _LEAST_WEIGHT)).astype(np.float32) for fit in (along, across)))
    block = Block(
        equations.instrument, weight, np.zeros((len(equations.along.offsets) - 1, N_ASTROMETRIC, N_ASTROMETRIC))
    )
    if by_transit and by_transit.fits:
        parts = zip(block.bundle_offsets, weight, by_transit.transits, by_transit.fits, strict=True)
        block = block._replace(shared=PerEquation(*(_shared(*part) for part in parts)))
    if not fixed_sources:
        fill_source_covariance(block, np.empty(WIDTH * N_ASTROMETRIC**2))
    return Weighted(
        block, PerEquation(along.residual_mas.astype(np.float32), across.residual_mas.astype(np.float32)), findings
    )


def _shared(offsets: np.ndarray, weight: np.ndarray, transits: Transits, fit: TransitFit) -> np.ndarray:
    """Return k for each bundle. Those of one transit give up the same share, which keeps its mean's weight."""
    share = fit.shared_share[np.searchsorted(transits.starts, offsets[:-1], side="right") - 1]
    share[share < _LEAST_SHARE] = 0
    return (np.minimum(share, _MOST_SHARE) / np.maximum(sums_of(offsets, weight), _LEAST_WEIGHT)).astype(np.float32)


class Group(NamedTuple):
    blocks: BlockStore[Block]
    right_side: Tables
    findings: list[Any]


def _fill_group(
    items: Sequence[Any], prepare: Callable[..., Weighted], budget: Budget, mission: BaseMission, *shared: Any
) -> Group:
    group, nothing = (
        Group(BlockStore(budget), mission.empty_sums(), []),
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


def _product(group: Group, mission: BaseMission, step: Tables) -> tuple[Tables, float, np.ndarray]:
    sums = mission.empty_sums()
    squares, corrections = zip(
        *(reduce_block(block, mission.layout, step, NO_VALUES, sums) for block in group.blocks), strict=True
    )
    return sums, float(np.concatenate(squares).sum()), -np.concatenate(corrections)


def _diagonal_blocks(group: Group, mission: BaseMission) -> DiagonalBlocks:
    sums = DiagonalBlocks.zeros(mission)
    for block in group.blocks:
        sums.add(block, mission)
    return sums


class NormalEquations:
    """The equations for a step from `parameters_mas`. Their blocks stay with the workers."""

    def __init__(
        self,
        mission: BaseMission,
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
        self.mission, self._workers, self._fixed_sources = mission, workers, fixed_sources
        self._groups = workers.keep(_fill_group, groups, prepare, division.budget.share(len(groups)), mission, *shared)
        self.findings = list(chain.from_iterable(workers.fetch(attrgetter("findings"), self._groups)))
        # The observations' part of the right-hand side.
        self.pull: np.ndarray = reduce(
            np.add, map(mission.vector_of, workers.fetch(attrgetter("right_side"), self._groups))
        )
        self._weigh(summed(workers.fetch(_diagonal_blocks, self._groups, mission)), prior, parameters_mas)

    def _weigh(self, sums: DiagonalBlocks, prior: ParameterPrior, parameters_mas: np.ndarray) -> None:
        """Add the priors. The preconditioner takes `sums` over."""
        self.prior, self.total_weight = prior, float(sums.total_weight[0])
        self.right_side = self.pull + prior.times(self.mission, prior.mean_mas - parameters_mas)
        self.preconditioner = Preconditioner(
            self.mission, sums, prior, self._workers.local_threads, self._fixed_sources
        )

    def of_groups(self, function: Callable[..., Result], *shared: Any) -> Iterator[Result]:
        """Return `function(group, mission, *shared)` for each group, from the worker that holds it."""
        return self._workers.fetch(function, self._groups, self.mission, *shared)

    def times(self, step: np.ndarray) -> Product:
        mission = self.mission
        sums, squares, responses = zip(
            *self._workers.fetch(_product, self._groups, mission, mission.tables(step)), strict=True
        )
        vector = mission.vector_of(summed(sums))
        vector += self.prior.times(mission, step)
        return Product(vector, sum(squares), np.concatenate(responses))
