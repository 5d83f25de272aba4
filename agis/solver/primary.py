"""The primary solution: sources, attitude, calibration and global parameters together.

A pass computes exact residuals, updates every source robustly, solves the linearised problem at
those weights, and turns the result onto the quasars' frame. It depends on nothing but its state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.options import SolutionOptions
from agis.sky.coordinates import PARALLAX, corrected
from agis.solver.conjugate_gradients import descend
from agis.solver.equations import linearise
from agis.solver.normal_equations import NormalEquations, ParameterPrior, weighted_block
from agis.solver.normal_kernels import N_ASTROMETRIC, Block
from agis.solver.passes import OnIteration, PassReport, prepare_lanes
from agis.solver.quasars import NOT_ALIGNED, Alignment, Anchors, align
from agis.solver.residuals import ResidualSample, ResidualStatistics
from agis.solver.source_update import Prior, Weighting, update_sources
from agis.solver.workers import Workers


class PrimaryState(NamedTuple):
    instrument: InstrumentSolution
    astrometry: np.ndarray  # of the primaries, shard after shard
    alignment: Alignment = NOT_ALIGNED


class _Findings(NamedTuple):
    correction: np.ndarray
    covariance: np.ndarray
    residuals: ResidualSample


@dataclass(frozen=True)
class PrimarySolver:
    """`shards` load the primaries with their usable observations; `anchors` has one row per primary.

    A provisional solution starts from an instrument that may be far off. It fades out no outliers
    at first, since a stretch of bad attitude, once faded out, would never be corrected.
    """

    mission: Mission
    shards: Sequence[Callable[[], Shard]]
    shard_sizes: Sequence[int]
    anchors: Anchors
    options: SolutionOptions
    workers: Workers
    provisional: bool = False

    def run_pass(self, state: PrimaryState, number: int, on_iteration: OnIteration) -> tuple[PrimaryState, PassReport]:
        """Make pass `number`, counted from 1."""
        options = self.options.solver
        simple = number <= options.simple_iterations
        robust = not self.provisional or number > options.simple_iterations + 1
        tolerance_uas = options.provisional_tolerance_uas if self.provisional else options.tolerance_uas

        items = list(zip(self.shards, np.split(state.astrometry, np.cumsum(self.shard_sizes)[:-1]), strict=True))
        weighting = Weighting.ROBUST if robust else Weighting.EXCESS_NOISE
        lanes, findings = prepare_lanes(self.workers, _prepare, items, self.mission, state.instrument, weighting)
        prior = ParameterPrior.weak(self.mission, self.options)
        equations = NormalEquations(self.mission, self.workers, lanes, prior, state.instrument.parameters_mas)
        descent = descend(
            equations,
            size_uas=lambda product: 1000 * np.sqrt(product.parallax_square_mas2 / len(state.astrometry)),
            tolerance_uas=tolerance_uas / 3,
            max_iterations=1 if simple else options.max_iterations_per_pass,
            on_iteration=on_iteration,
        )
        response = equations.source_response(descent.step_mas)
        astrometry = corrected(state.astrometry, response + np.concatenate([each.correction for each in findings]))

        covariance = np.concatenate([each.covariance for each in findings])
        alignment = align(astrometry, covariance, self.anchors, self.options.quasars)
        instrument = InstrumentSolution(
            state.instrument.parameters_mas + descent.step_mas, state.instrument.frame.then(alignment.turn)
        )
        change_uas = 1000 * float(np.sqrt(np.mean(response[:, PARALLAX] ** 2)))
        report = PassReport(
            number,
            "simple" if simple else "conjugate gradients",
            descent.updates_uas,
            change_uas,
            *ResidualStatistics.of(each.residuals for each in findings),
            converged=robust and descent.settled and change_uas < tolerance_uas,
        )
        return PrimaryState(instrument, alignment.turn.turn(astrometry), alignment), report


def _prepare(
    item: tuple[Callable[[], Shard], np.ndarray], mission: Mission, instrument: InstrumentSolution, weighting: Weighting
) -> tuple[Block, _Findings]:
    load, astrometry = item
    shard = load()
    along, across = linearise(mission, instrument, shard, astrometry, shard.sources["nu_eff"])
    update = update_sources(along.source, across.source, Prior.none(len(astrometry), N_ASTROMETRIC), weighting)
    for rows, fit in ((along, update.along), (across, update.across)):
        fit.weight[np.repeat(~update.solved, np.diff(rows.source.offsets))] = 0
    block = weighted_block((along, across), (update.along, update.across), fixed_sources=False)
    return block, _Findings(update.correction, update.covariance, ResidualSample.of(along, update.along))
