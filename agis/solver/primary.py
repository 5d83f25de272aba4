"""The primary solution: sources, attitude, calibration and global parameters together.

A pass computes exact residuals, updates every source robustly, solves the linearised problem at
those weights, and turns the result onto the quasars' frame. It depends on nothing but its state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.parallel.division import Division
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import PARALLAX, corrected
from agis.solver.equations.linearising import linearise
from agis.solver.equations.weighing import ByThePaper, Weigher, weigher_of
from agis.solver.errors.error_model import ErrorModel, Solved, error_model, fit_records
from agis.solver.global_solution.conjugate_gradients import QUIET_ITERATIONS, descend, never
from agis.solver.global_solution.global_errors import global_errors_mas
from agis.solver.global_solution.normal_equations import NormalEquations, ShardEquations, weighted
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.passes import OnIteration, PassReport
from agis.solver.global_solution.quasars import NOT_ALIGNED, Alignment, Anchors, align
from agis.solver.global_solution.residuals import ResidualSample, ResidualStatistics
from agis.solver.global_solution.tie import Tie
from agis.solver.sources.source_update import Weighting

# With a noise model, a few doubtful observations can change sides for ever. From this pass on, the weights count as
# found once they move the parallaxes by a negligible share of their errors.
_PASSES_FOR_WEIGHTS, _NEGLIGIBLE_SIGMA = 6, 0.02


class PrimaryState(NamedTuple):
    instrument: InstrumentSolution
    astrometry: np.ndarray  # of the primaries, shard after shard
    alignment: Alignment = NOT_ALIGNED
    global_error_mas: np.ndarray = np.empty(0)
    tie: Tie = Tie()  # takes the place of `alignment` where the observations came in a frame
    errors: ErrorModel = ErrorModel()


class Stepped(NamedTuple):
    """The primaries and the instrument after a pass's step, in a frame that is still arbitrary."""

    instrument: InstrumentSolution
    astrometry: np.ndarray
    covariance: np.ndarray
    equations: NormalEquations


FixFrame = Callable[[Stepped, Anchors, SolutionOptions], PrimaryState]


def onto_quasars(stepped: Stepped, anchors: Anchors, options: SolutionOptions) -> PrimaryState:
    """Turn a solution onto the frame that the quasars define (Lindegren et al. 2018, Sect. 5.1)."""
    instrument, astrometry, covariance, _ = stepped
    alignment = align(astrometry, covariance, anchors, options.quasars)
    instrument = instrument._replace(frame=instrument.frame.then(alignment.turn))
    return PrimaryState(instrument, alignment.turn.turn(astrometry), alignment)


class _Findings(NamedTuple):
    correction: np.ndarray
    covariance: np.ndarray
    residuals: ResidualSample
    fits: np.ndarray


@dataclass(frozen=True)
class PrimarySolver:
    """`shards` load the primaries with their usable observations; `anchors` has one row per primary.

    A provisional solution starts from an instrument that may be far off. It fades out no outliers
    at first, since a stretch of bad attitude, once faded out, would never be corrected.
    """

    mission: Mission
    shards: Sequence[Load]
    shard_sizes: Sequence[int]
    anchors: Anchors
    options: SolutionOptions
    division: Division
    provisional: bool = False
    prior: ParameterPrior | None = None  # in place of the weak ones
    fix_frame: FixFrame = onto_quasars

    def run_pass(self, state: PrimaryState, number: int, on_iteration: OnIteration) -> tuple[PrimaryState, PassReport]:
        """Make pass `number`, counted from 1."""
        options = self.options.solver
        simple = self.provisional and number <= options.simple_iterations
        robust = self.mission.is_reduced or not self.provisional or number > options.simple_iterations + 1
        tolerance_uas = options.provisional_tolerance_uas if self.provisional else options.tolerance_uas

        parameters_mas = state.instrument.parameters_mas
        if self.prior:
            # An effect that an earlier solution kept may have been dropped since.
            parameters_mas = np.where(self.prior.is_frozen, 0.0, parameters_mas)
            state = state._replace(instrument=state.instrument._replace(parameters_mas=parameters_mas))
        equations = self.equations(state, None if robust else ByThePaper(Weighting.EXCESS_NOISE, self._dof_bug))
        descent = descend(
            equations,
            size_uas=lambda product: product.parallax_rms_uas,
            tolerance_uas=tolerance_uas / 3,
            max_iterations=1 if simple else options.max_iterations_per_pass,
            on_iteration=on_iteration,
            is_enough=partial(_needs_another_pass, tolerance_uas) if number < _PASSES_FOR_WEIGHTS else never,
        )

        response, findings = equations.source_response(descent.step_mas), equations.findings
        astrometry = corrected(state.astrometry, response + np.concatenate([each.correction for each in findings]))
        covariance = np.concatenate([each.covariance for each in findings])
        instrument = state.instrument._replace(parameters_mas=parameters_mas + descent.step_mas)
        state = self.fix_frame(Stepped(instrument, astrometry, covariance, equations), self.anchors, self.options)

        change_uas = 1000 * float(np.sqrt(np.mean(response[:, PARALLAX] ** 2)))
        is_still = change_uas < tolerance_uas
        if self.mission.noise_model is not None and number >= _PASSES_FOR_WEIGHTS:
            is_still |= _change_sigma(response, covariance) < _NEGLIGIBLE_SIGMA
        report = PassReport(
            number,
            "simple" if simple else "conjugate gradients",
            descent.updates_uas,
            change_uas,
            *ResidualStatistics.of(each.residuals for each in findings),
            converged=robust and descent.settled and is_still,
            iterating_s=descent.seconds,
        )
        if report.converged and not self.provisional and not self.mission.parts(equations.prior.is_frozen).spin.any():
            state = state._replace(global_error_mas=global_errors_mas(self.mission, equations))
        if report.converged and not self.provisional and (n_draws := self.options.errors.draws):
            solved = Solved(state.astrometry, covariance, np.concatenate([each.fits for each in findings]))
            state = state._replace(errors=error_model(equations, solved, n_draws))
        return state, report

    @property
    def _dof_bug(self) -> bool:
        return self.options.weights.dof_bug

    def equations(self, state: PrimaryState, weigher: Weigher | None = None) -> NormalEquations:
        """Return the equations for a step from a state, by default with the mission's robust weights."""
        prior = self.prior or ParameterPrior.weak(self.mission, self.options)
        weigher = weigher or weigher_of(self.mission, self._dof_bug)
        shared = primary_equations, self.items(state), state.instrument, weigher
        mission = self.mission.needing(~prior.is_frozen)
        return NormalEquations(mission, self.division, prior, state.instrument.parameters_mas, *shared)

    def items(self, state: PrimaryState) -> list[tuple[Load, np.ndarray]]:
        return list(zip(self.shards, np.split(state.astrometry, np.cumsum(self.shard_sizes)[:-1]), strict=True))


def _needs_another_pass(tolerance_uas: float, updates_uas: Sequence[float]) -> bool:
    """A pass that has moved far is not the last, and need not settle as well as that one."""
    return sum(updates_uas) > 5 * tolerance_uas and sum(updates_uas[-QUIET_ITERATIONS:]) < tolerance_uas


def _change_sigma(response: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(response[:, PARALLAX] ** 2 / covariance[:, PARALLAX, PARALLAX])))


def primary_equations(
    item: tuple[Load, np.ndarray], mission: Mission, instrument: InstrumentSolution, weigher: Weigher
) -> ShardEquations:
    """Fit each source of a shard, and return what that leaves for the instrument."""
    load, astrometry = item
    shard = load(mission)
    equations = linearise(mission, instrument, shard, astrometry, shard.sources["nu_eff"])
    fits = weigher.fit(shard, equations.both_ways)
    update = fits.update
    for rows, fit in ((equations.along, update.along), (equations.across, update.across)):
        unsolved = np.repeat(~update.solved, np.diff(rows.offsets))
        fit.weight[unsolved] = fit.residual_mas[unsolved] = 0
    sample = ResidualSample.of(shard, update.along)
    findings = _Findings(update.correction, update.covariance, sample, fit_records(shard, fits))
    return weighted(equations, update.along, update.across, fixed_sources=False, findings=findings, fits=fits)
