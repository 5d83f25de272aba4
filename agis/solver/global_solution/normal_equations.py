"""The instrument's normal equations for one pass: summed over the shards that the workers hold."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.rows import Tables
from agis.numerics.groups import sums_of
from agis.numerics.lanes import WIDTH
from agis.parallel.block_store import BlockStore, Budget
from agis.parallel.division import Division
from agis.parallel.tree_sum import Sums
from agis.sky.coordinates import PARALLAX
from agis.solver.equations.linearising import Equations
from agis.solver.equations.weighing import SourceFits
from agis.solver.global_solution.diagonal_blocks import DiagonalBlocks
from agis.solver.global_solution.normal_kernels import (
    N_ASTROMETRIC,
    NO_SUMS,
    NO_VALUES,
    Block,
    PerEquation,
    fill_source_covariance,
    reduce_block,
)
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.preconditioner import Preconditioner
from agis.solver.sources.source_update import RowFit

# What float32 can tell from nothing, and from all.
_LEAST_SHARE, _MOST_SHARE, _LEAST_WEIGHT = 1e-6, 1 - 1e-4, 1e-20

Result = TypeVar("Result")


class ShardEquations(NamedTuple):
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
    fits: SourceFits | None = None,
) -> ShardEquations:
    """Round a shard's equations to a block, with the weights of these rows and any errors that `fits` has shared."""
    # Smaller weights would be denormal numbers, which are slow.
    weight = PerEquation(*((fit.weight * (fit.weight > _LEAST_WEIGHT)).astype(np.float32) for fit in (along, across)))
    block = Block(
        equations.instrument, weight, np.zeros((len(equations.along.offsets) - 1, N_ASTROMETRIC, N_ASTROMETRIC))
    )
    offsets = block.bundle_offsets
    if fits and (shares := fits.shared_shares([each[:-1] for each in offsets])):
        block = block._replace(shared=PerEquation(*map(_shared, offsets, weight, shares)))
    if not fixed_sources:
        fill_source_covariance(block, np.empty(WIDTH * N_ASTROMETRIC**2))
    return ShardEquations(
        block, PerEquation(along.residual_mas.astype(np.float32), across.residual_mas.astype(np.float32)), findings
    )


def _shared(offsets: np.ndarray, weight: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return k for each bundle. Those of one transit give up the same share, which keeps its mean's weight."""
    share[share < _LEAST_SHARE] = 0
    return (np.minimum(share, _MOST_SHARE) / np.maximum(sums_of(offsets, weight), _LEAST_WEIGHT)).astype(np.float32)


class Group(NamedTuple):
    blocks: BlockStore[Block]
    right_side: Tables
    findings: list[Any]


def _fill_group(
    items: Sequence[Any], prepare: Callable[..., ShardEquations], budget: Budget, mission: Mission, *shared: Any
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
    parallax_rms_uas: float


def _product(group: Group, mission: Mission, step: Tables) -> tuple[Tables, np.ndarray]:
    """Returns the sums, and beside them the weighted square, the parallaxes' square and the number of sources."""
    sums, measures = mission.empty_sums(), np.zeros(3)
    for block in group.blocks:
        square, correction = reduce_block(block, mission.layout, step, NO_VALUES, sums)
        measures += square.sum(), np.square(correction[:, PARALLAX]).sum(), len(square)
    return sums, measures


def _response(group: Group, mission: Mission, step: Tables) -> np.ndarray:
    return -np.concatenate(
        [reduce_block(block, mission.layout, step, NO_VALUES, NO_SUMS).correction for block in group.blocks]
    )


def _right_side(group: Group) -> Tables:
    return Tables(*map(np.copy, group.right_side))


def _diagonal_blocks(group: Group, mission: Mission) -> DiagonalBlocks:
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
        prepare: Callable[..., ShardEquations],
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
        self.pull = mission.vector_of(workers.total(_right_side, self._groups))
        self._weigh(self.total(_diagonal_blocks), prior, parameters_mas)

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

    def total(self, function: Callable[..., Sums], *shared: Any) -> Sums:
        return self._workers.total(function, self._groups, self.mission, *shared)

    def times(self, step: np.ndarray) -> Product:
        sums, (square, parallax_mas2, n_sources) = self.total(_product, self.mission.tables(step))
        vector = self.mission.vector_of(sums)
        vector += self.prior.times(self.mission, step)
        return Product(vector, float(square), 1000 * float(np.sqrt(parallax_mas2 / n_sources)))

    def source_response(self, step: np.ndarray) -> np.ndarray:
        """Return the corrections that a step brings to the sources, shard after shard."""
        return np.concatenate(list(self.of_groups(_response, self.mission.tables(step))))
