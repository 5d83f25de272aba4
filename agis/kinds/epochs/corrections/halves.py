"""The normal equations of half of the primaries, which can be solved under any priors and can judge any solution."""

from typing import NamedTuple

import numpy as np

from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.instrument.rows import Layout, Tables
from agis.numerics.groups import sums_of
from agis.solver.decisions.selection import balanced_choice
from agis.solver.equations.weighing import weigher_of
from agis.solver.global_solution.conjugate_gradients import descend
from agis.solver.global_solution.diagonal_blocks import DiagonalBlocks
from agis.solver.global_solution.normal_equations import Group, NormalEquations, ShardEquations
from agis.solver.global_solution.normal_kernels import NO_SUMS, reduce_block
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.primary import PrimarySolver, PrimaryState, primary_equations
from agis.solver.problem import PrimaryProblem

# A half's findings, per source. A transit counts more than once if a class changes within it.
COVERAGE = np.dtype([("transits", np.int64), ("weight", np.float64)])
_MOST_ITERATIONS = 40
# Identifiers have a pattern in their last bits and follow the sky in their first, so all bits are mixed.
_GOLDEN_RATIO_BITS = np.uint64(0x9E3779B97F4A7C15)


def in_second_half(source_id: np.ndarray) -> np.ndarray:
    """Deal sources out by a rule that depends on nothing but their identifiers."""
    mixed = source_id.astype(np.uint64) * _GOLDEN_RATIO_BITS
    return (mixed ^ mixed >> np.uint64(32)) * _GOLDEN_RATIO_BITS >> np.uint64(63) == 1


class Halving:
    """A sample of the primaries, dealt into two halves. It tells an effect's size as well as all of them would."""

    def __init__(self, problem: PrimaryProblem) -> None:
        sources, solutions, *_ = problem.selection.primaries
        sample = problem.of_sample(balanced_choice(sources, solutions, problem.options.epochs.sample_sources))
        is_second = in_second_half(sample.selection.primaries.sources["source_id"])
        self._solvers = [sample.solver(half) for half in (~is_second, is_second) if half.any()]

    def at(self, instrument: InstrumentSolution) -> list["Half"]:
        """Return the equations of each half that has any sources, with the weights that this instrument gives."""
        return [Half(solver, state._replace(instrument=instrument)) for solver, state in self._solvers]


class HalfFit(NamedTuple):
    """Parameters that one half gave, and what its observations still pull them by."""

    parameters_mas: np.ndarray
    pull: np.ndarray


class Half(NormalEquations):
    def __init__(self, solver: PrimarySolver, state: PrimaryState) -> None:
        mission, self._origin_mas = solver.mission, state.instrument.parameters_mas
        shared = _with_residuals, solver.items(state), state.instrument
        super().__init__(mission, solver.division, ParameterPrior.frozen(mission), self._origin_mas, *shared)

    def _weigh(self, sums: DiagonalBlocks, prior: ParameterPrior, parameters_mas: np.ndarray) -> None:
        self.sums, self.total_weight = sums, float(sums.total_weight[0])

    def _pull_of(self, error_mas: np.ndarray) -> np.ndarray:
        """Return the pull that an error of the instrument would cause, after the sources have taken their part."""
        self.prior = ParameterPrior(np.zeros(1), np.zeros(1))
        return self.times(error_mas).vector

    def unabsorbed_pull(self, error_mas: np.ndarray, prior: ParameterPrior, chi2_tolerance: float) -> np.ndarray:
        """Return the pull that is left of an error after the parameters that `prior` frees have taken their part."""
        pull = self._pull_of(error_mas)
        if prior.is_frozen.all():
            return pull
        return pull - self._pull_of(self._step(HalfFit(np.zeros_like(error_mas), pull), prior, chi2_tolerance))

    def fit_at(self, parameters_mas: np.ndarray) -> HalfFit:
        step_mas = parameters_mas - self._origin_mas
        return HalfFit(parameters_mas, self.pull - self._pull_of(step_mas) if step_mas.any() else self.pull)

    def refit(self, fit: HalfFit, prior: ParameterPrior, chi2_tolerance: float) -> HalfFit:
        """Go on from a fit under new priors. What they freeze goes back to zero."""
        if fit.parameters_mas[prior.is_frozen].any():
            fit = self.fit_at(np.where(prior.is_frozen, 0.0, fit.parameters_mas))
        return self.fit_at(fit.parameters_mas + self._step(fit, prior, chi2_tolerance))

    def _step(self, fit: HalfFit, prior: ParameterPrior, chi2_tolerance: float) -> np.ndarray:
        mission = self.mission
        super()._weigh(DiagonalBlocks(*map(np.copy, self.sums)), prior, fit.parameters_mas)
        right_side = fit.pull - prior.times(mission, fit.parameters_mas)
        self.mission = mission.needing(~prior.is_frozen)
        descent = descend(self, None, chi2_tolerance, _MOST_ITERATIONS, lambda *_: None, right_side)
        self.mission = mission
        del self.preconditioner
        return descent.step_mas

    def misfits(self, parameters_mas: np.ndarray) -> np.ndarray:
        """Return each source's χ² with these corrections, after a fit of its own five parameters."""
        step_mas = parameters_mas - self._origin_mas
        shared = self.mission.tables(step_mas), self.mission.needing(step_mas != 0).layout
        return np.concatenate(list(self._workers.fetch(_misfits, self._groups, *shared)))


def _with_residuals(item: tuple[Load, np.ndarray], mission: Mission, instrument: InstrumentSolution) -> ShardEquations:
    block, residual_mas, _ = primary_equations(item, mission, instrument, weigher_of(mission))
    rows, coverage = block.rows, np.empty(len(block.covariance), COVERAGE)
    coverage["transits"] = np.diff(rows.offsets)
    per_bundle = sums_of(block.bundle_offsets.along, block.weight.along)
    coverage["weight"] = sums_of(rows.offsets, per_bundle)
    return ShardEquations(block._replace(residual_mas=residual_mas), residual_mas, coverage)


def _misfits(group: Group, step: Tables, layout: Layout) -> np.ndarray:
    return np.concatenate(
        [reduce_block(block, layout, step, block.residual_mas, NO_SUMS).square for block in group.blocks]
    )
