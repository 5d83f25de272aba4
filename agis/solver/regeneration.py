"""Attitude and calibration for the excluded intervals, with the sources held fixed (step 6)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.numerics.statistics import robust_scatter
from agis.options import SolutionOptions
from agis.sky.coordinates import astrometry_of
from agis.solver.conjugate_gradients import descend
from agis.solver.equations import Equations, linearise
from agis.solver.normal_equations import NormalEquations, ParameterPrior, Product, weighted_block
from agis.solver.normal_kernels import Block
from agis.solver.passes import OnIteration, PassReport, prepare_lanes
from agis.solver.residuals import ResidualSample, ResidualStatistics
from agis.solver.source_update import RowFit, fill_downweights
from agis.solver.workers import Workers


class FixedSources(NamedTuple):
    """A shard's observations in the excluded intervals, and its sources' final SOLUTION records."""

    shard: Shard
    solutions: np.ndarray


@dataclass(frozen=True)
class Regenerator:
    """Solves the excluded intervals' attitude, and a calibration that holds in those intervals alone."""

    mission: Mission
    primary: InstrumentSolution
    shards: Sequence[Callable[[], FixedSources]]
    options: SolutionOptions
    workers: Workers

    @cached_property
    def free(self) -> np.ndarray:
        mission = self.mission
        free = np.zeros(mission.n_parameters, dtype=bool)
        parts = mission.parts(free)
        parts.attitude[mission.is_excluded_segment[mission.knots.segment_of_coefficient]] = True
        parts.calibration[:] = mission.calibration.regenerated(mission.manifest.timeline.left_out_ns)
        return free

    def run_pass(
        self, instrument: InstrumentSolution, number: int, on_iteration: OnIteration
    ) -> tuple[InstrumentSolution, PassReport]:
        options = self.options.solver
        lanes, samples = prepare_lanes(self.workers, _prepare, self.shards, self.mission, instrument)
        prior = ParameterPrior.weak(self.mission, self.options).freeing_only(self.free, self.primary.parameters_mas)
        equations = NormalEquations(self.mission, self.workers, lanes, prior, instrument.parameters_mas)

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
            *ResidualStatistics.of(samples),
            converged=descent.settled and change_uas < tolerance_uas,
        )
        return instrument._replace(parameters_mas=instrument.parameters_mas + step_mas), report


def _prepare(
    load: Callable[[], FixedSources], mission: Mission, instrument: InstrumentSolution
) -> tuple[Block, ResidualSample]:
    shard, solutions = load()
    along, across = linearise(mission, instrument, shard, astrometry_of(solutions), solutions["nu_eff_used"])
    fits = [_weigh(rows, solutions["astrometric_excess_noise"]) for rows in (along, across)]
    return weighted_block((along, across), fits, fixed_sources=True), ResidualSample.of(along, fits[0])


def _weigh(rows: Equations, excess_noise_mas: np.ndarray) -> RowFit:
    """Weigh with an excess attitude noise that makes the residuals' robust scatter 1.

    It keeps the first pass, in which all residuals are large, from taking them for outliers.
    """
    residual_mas = rows.source.residual_mas
    variance_mas2 = rows.source.variance_mas2 + np.repeat(excess_noise_mas**2, np.diff(rows.source.offsets))

    def surplus(noise_mas: float) -> float:
        normalised = residual_mas / np.sqrt(variance_mas2 + noise_mas**2)
        # Mirrored, so that a common offset counts as scatter.
        return robust_scatter(np.r_[normalised, -normalised]) - 1

    if surplus(0) > 0:
        variance_mas2 += brentq(surplus, 0, np.abs(residual_mas).max()) ** 2
    downweight = np.empty_like(residual_mas)
    fill_downweights(residual_mas / np.sqrt(variance_mas2), downweight)
    return RowFit(residual_mas, downweight, downweight / variance_mas2)
