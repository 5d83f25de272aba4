"""The primary solution: sources, attitude, calibration and global parameters together.

A pass computes exact residuals, updates every source robustly, solves the linearised problem at
those weights, and turns the result onto the quasars' frame. It depends on nothing but its state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.options import SolutionOptions
from agis.sky.coordinates import PARALLAX, corrected
from agis.solver.conjugate_gradients import descend
from agis.solver.division import Division
from agis.solver.equations import linearise
from agis.solver.excess_attitude_noise import estimate_noise, post_fit_residuals, with_bad_intervals
from agis.solver.global_errors import global_errors_mas
from agis.solver.normal_equations import NormalEquations, ParameterPrior, Weighted, weighted
from agis.solver.normal_kernels import N_ASTROMETRIC
from agis.solver.passes import OnIteration, PassReport
from agis.solver.quasars import NOT_ALIGNED, Alignment, Anchors, align
from agis.solver.residuals import ResidualSample, ResidualStatistics
from agis.solver.source_update import Prior, Weighting, update_sources


class PrimaryState(NamedTuple):
    instrument: InstrumentSolution
    astrometry: np.ndarray  # of the primaries, shard after shard
    alignment: Alignment = NOT_ALIGNED
    global_error_mas: np.ndarray = np.empty(0)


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
    division: Division
    provisional: bool = False

    def run_pass(self, state: PrimaryState, number: int, on_iteration: OnIteration) -> tuple[PrimaryState, PassReport]:
        """Make pass `number`, counted from 1."""
        options = self.options.solver
        simple = number <= options.simple_iterations
        robust = not self.provisional or number > options.simple_iterations + 1
        tolerance_uas = options.provisional_tolerance_uas if self.provisional else options.tolerance_uas

        items = self._items(state)
        weighting = Weighting.ROBUST if robust else Weighting.EXCESS_NOISE
        prior, parameters_mas = ParameterPrior.weak(self.mission, self.options), state.instrument.parameters_mas
        shared = state.instrument, weighting, self.options.weights.dof_bug
        equations = NormalEquations(self.mission, self.division, prior, parameters_mas, _prepare, items, *shared)
        descent = descend(
            equations,
            size_uas=lambda product: product.parallax_rms_uas,
            tolerance_uas=tolerance_uas / 3,
            max_iterations=1 if simple else options.max_iterations_per_pass,
            on_iteration=on_iteration,
        )

        response, findings = descent.source_response, equations.findings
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
            iterating_s=descent.seconds,
        )
        is_final = report.converged and not self.provisional
        errors_mas = global_errors_mas(self.mission, equations) if is_final else np.empty(0)
        return PrimaryState(instrument, alignment.turn.turn(astrometry), alignment, errors_mas), report

    def _items(self, state: PrimaryState) -> list[tuple[Callable[[], Shard], np.ndarray]]:
        return list(zip(self.shards, np.split(state.astrometry, np.cumsum(self.shard_sizes)[:-1]), strict=True))

    def attitude_noise(self, state: PrimaryState, n_observations: int) -> AttitudeNoise:
        """Estimate the excess attitude noise from a solution made without it, and mark the badly fitted intervals."""
        spans_ns = self.mission.knots.segments_ns[~self.mission.is_excluded_segment]
        shared = post_fit_residuals, self._items(state), state.instrument
        return with_bad_intervals(
            estimate_noise(self.mission, self.division, spans_ns, n_observations, *shared), self.options.weights
        )


def _prepare(
    item: tuple[Callable[[], Shard], np.ndarray],
    mission: Mission,
    instrument: InstrumentSolution,
    weighting: Weighting,
    dof_bug: bool,
) -> Weighted:
    load, astrometry = item
    shard = load()
    equations = linearise(mission, instrument, shard, astrometry, shard.sources["nu_eff"])
    prior = Prior.none(len(astrometry), N_ASTROMETRIC)
    update = update_sources(equations.along, equations.across, prior, weighting, dof_bug=dof_bug)
    for rows, fit in ((equations.along, update.along), (equations.across, update.across)):
        unsolved = np.repeat(~update.solved, np.diff(rows.offsets))
        fit.weight[unsolved] = fit.residual_mas[unsolved] = 0
    findings = _Findings(update.correction, update.covariance, ResidualSample.of(shard, update.along))
    return weighted(equations, update.along, update.across, fixed_sources=False, findings=findings)
