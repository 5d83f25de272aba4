"""Attitude and calibration for the excluded and the badly fitted intervals, with the sources held fixed (step 6)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.instrument.observations import Shard
from agis.numerics import intervals
from agis.parallel.division import Division
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import astrometry_of
from agis.solver.equations.linearising import Equations, linearise
from agis.solver.gathering import Gathered
from agis.solver.global_solution.conjugate_gradients import descend
from agis.solver.global_solution.excess_attitude_noise import Residuals, along_and_across, estimate_noise
from agis.solver.global_solution.normal_equations import NormalEquations, Product, ShardEquations, weighted
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.passes import OnIteration, PassReport
from agis.solver.global_solution.residuals import ResidualSample, ResidualStatistics
from agis.solver.sources.source_update import RowFit, fill_downweights

# Intervals end on knots, give or take their rounding.
_OFF_KNOT_NS = 1000


class FixedSources(NamedTuple):
    """What loads a shard's observations in the excluded intervals, and its sources' final SOLUTION records."""

    load: Load
    solutions: np.ndarray


@dataclass(frozen=True)
class Regenerator:
    """Solves the excluded intervals' attitude, and a calibration that holds in those intervals alone."""

    mission: Mission
    primary: InstrumentSolution
    shards: Sequence[FixedSources]
    n_observations: int
    options: SolutionOptions
    division: Division

    @classmethod
    def of(
        cls,
        mission: Mission,
        primary: InstrumentSolution,
        shards: Sequence[Gathered],
        solutions: np.ndarray,
        options: SolutionOptions,
        division: Division,
    ) -> Self:
        """`shards` have the excluded observations of the sources whose SOLUTION records these are."""
        parts = zip(shards, np.split(solutions, np.cumsum([len(shard.sources) for shard in shards])[:-1]), strict=True)
        observed = [FixedSources(shard.load, own) for shard, own in parts if shard.n_observations]
        return cls(mission, primary, observed, sum(shard.n_observations for shard in shards), options, division)

    @cached_property
    def free(self) -> np.ndarray:
        """Mark what no observation of the primary solution depends on, and the calibration of step 6."""
        mission, knots = self.mission, self.mission.knots
        free = np.zeros(mission.n_parameters, dtype=bool)
        parts = mission.parts(free)
        parts.attitude[:] = True
        used_ns = intervals.without(knots.segments_ns, mission.timeline.excluded_ns)
        ends = (knots.locate(each).first for each in (used_ns + np.array([_OFF_KNOT_NS, -_OFF_KNOT_NS])).T)
        for first, last in zip(*ends, strict=True):
            parts.attitude[first : last + 4] = False
        parts.calibration[:] = mission.calibration.regenerated(mission.manifest.timeline)
        return free

    def noise(self, instrument: InstrumentSolution) -> AttitudeNoise:
        """Return the intervals' excess attitude noise. It keeps a first pass from taking all for outliers."""
        mission = self.mission
        spans_ns = intervals.without(
            mission.knots.segments_ns, intervals.without(mission.span_ns, mission.timeline.excluded_ns)
        )
        noiseless = mission.with_noise(AttitudeNoise.none())
        workers, groups = self.division.workers, self.division.groups_of(self.shards)
        return estimate_noise(noiseless, workers, spans_ns, self.n_observations, _residuals, groups, instrument)

    def run_pass(
        self, instrument: InstrumentSolution, number: int, on_iteration: OnIteration
    ) -> tuple[InstrumentSolution, PassReport]:
        options, mission = self.options.solver, self.mission.with_noise(self.noise(instrument))
        prior = ParameterPrior.weak(mission, self.options).freeing_only(self.free, self.primary.parameters_mas)
        equations = NormalEquations(
            mission,
            self.division,
            prior,
            instrument.parameters_mas,
            _prepare,
            self.shards,
            instrument,
            fixed_sources=True,
        )

        def size_uas(product: Product) -> float:
            """No parallax moves here, so measure the weighted RMS change of the calculated angles."""
            return 1000 * float(np.sqrt(product.weighted_square / equations.total_weight))

        tolerance_uas = options.regeneration_tolerance_uas
        descent = descend(equations, size_uas, tolerance_uas / 3, options.max_iterations_per_pass, on_iteration)
        step_mas = np.where(self.free, descent.step_mas, 0)
        change_uas = size_uas(equations.times(step_mas))
        report = PassReport(
            number,
            "conjugate gradients",
            descent.updates_uas,
            change_uas,
            *ResidualStatistics.of(equations.findings),
            converged=descent.settled and change_uas < tolerance_uas,
            iterating_s=descent.seconds,
        )
        return instrument._replace(parameters_mas=instrument.parameters_mas + step_mas), report


def _equations(fixed: FixedSources, mission: Mission, instrument: InstrumentSolution) -> tuple[Shard, Equations]:
    """Return a shard, and equations whose variances include each source's excess noise."""
    shard, solutions = fixed.load(mission), fixed.solutions
    equations = linearise(mission, instrument, shard, astrometry_of(solutions), solutions["nu_eff_used"])
    for rows in (equations.along, equations.across):
        rows.variance_mas2[:] += np.repeat(solutions["astrometric_excess_noise"] ** 2, np.diff(rows.offsets))
    return shard, equations


def _residuals(
    group: Sequence[FixedSources], mission: Mission, instrument: InstrumentSolution
) -> Iterator[tuple[Residuals, Residuals]]:
    for shard, (*both, _, _) in (_equations(fixed, mission, instrument) for fixed in group):
        yield along_and_across(shard, [each.residual_mas for each in both], [each.variance_mas2 for each in both])


def _prepare(fixed: FixedSources, mission: Mission, instrument: InstrumentSolution) -> ShardEquations:
    (shard, equations), fits = _equations(fixed, mission, instrument), []
    for rows in (equations.along, equations.across):
        downweight = np.empty_like(rows.residual_mas)
        fill_downweights(rows.residual_mas / np.sqrt(rows.variance_mas2), downweight)
        fits.append(RowFit(rows.residual_mas, downweight, downweight / rows.variance_mas2))
    return weighted(equations, fits[0], fits[1], fixed_sources=True, findings=ResidualSample.of(shard, fits[0]))
