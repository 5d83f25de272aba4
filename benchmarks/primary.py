"""The primary solution on a simulated delivery of over ten million observations."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from agis.constants import VISIBILITY_GAP_DAYS
from agis.instrument.observations import Shard
from agis.kinds.centroids.mission import CentroidMission
from agis.parallel.division import Division, usual_groups
from agis.parallel.workers import Threads, Workers
from agis.settings.file import load_settings
from agis.simulation.simulate import write_simulation
from agis.sky.coordinates import PARALLAX, astrometry_of, difference
from agis.solver.decisions.selection import coverage, select_primaries
from agis.solver.equations.linearising import Equations, linearise
from agis.solver.global_solution.conjugate_gradients import Descent, descend
from agis.solver.global_solution.normal_equations import NormalEquations, ShardEquations, weighted
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.global_solution.passes import until_converged
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.sources.placed import Placed
from agis.solver.sources.source_update import Prior, Weighting, update_sources
from tests.support import ingest

from .scipy_solver import Part, ScipyEquations, lsqr_corrections
from .timing import in_turns, scratch

SETTINGS = load_settings({"simulation": {"sources": 48_000}})
CORES = 2
_LSQR_GIVEN_UP_AT = 20


def quietly(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Problem:
    mission: CentroidMission
    shards: list[Shard]  # of the primaries
    solver: PrimarySolver
    start: PrimaryState

    @property
    def n_observations(self) -> int:
        return sum(len(shard.observations.mu) for shard in self.shards)

    @property
    def prior(self) -> ParameterPrior:
        return ParameterPrior.weak(self.mission, SETTINGS)

    def equations(self, workers: Workers) -> NormalEquations:
        """Return the first linearised problem: at the nominal instrument, with the stated errors."""
        division = self.solver.division._replace(workers=workers)
        return NormalEquations(
            self.mission, division, self.prior, self.start.instrument.parameters_mas, _weighted, self.shards
        )


def _linearised(shard: Shard, mission: CentroidMission) -> tuple[Equations, ShardEquations]:
    equations = linearise(
        mission, mission.nominal_solution(), shard, astrometry_of(shard.sources), shard.sources["nu_eff"]
    )
    update = update_sources(equations.along, equations.across, Prior.none(len(shard.sources), 5), Weighting.GIVEN)
    return equations, weighted(equations, update.along, update.across, fixed_sources=False)


def _weighted(shard: Shard, mission: CentroidMission) -> ShardEquations:
    return _linearised(shard, mission)[1]


@cache
def problem() -> Problem:
    with scratch() as folder:
        delivery, mission, shards = ingest(
            write_simulation(folder, SETTINGS.simulation, SETTINGS, CORES).delivery, SETTINGS
        )
        workers, lists = Threads(CORES), (delivery.vlbi(), delivery.agn())
    batches = (
        Placed.of_shards(each.sources, coverage(each, mission, VISIBILITY_GAP_DAYS), {number: len(each.sources)})
        for number, each in enumerate(shards)
    )
    primaries, anchors = select_primaries(
        mission, batches, lists, SETTINGS, SETTINGS.simulation.sources, provisional=True
    )
    keep = [np.isin(each.sources["source_id"], primaries.sources["source_id"]) for each in shards]
    shards = [
        each.with_sources(own, mission.timeline.is_regular(each.observations.time_ns))
        for each, own in zip(shards, keep, strict=True)
    ]
    division = Division(
        workers,
        usual_groups(
            sum(len(each.observations.mu) for each in shards), mission.n_parameters, SETTINGS.storage.group_size
        ),
    )
    loaders, sizes = [partial(Shard, *each) for each in shards], [len(each.sources) for each in shards]
    solver = PrimarySolver(mission, loaders, sizes, anchors, SETTINGS, division, provisional=True)
    return Problem(
        mission, shards, solver, PrimaryState(mission.nominal_solution(), astrometry_of(primaries.solutions))
    )


def iterate(equations: Any, tolerance_uas: float, iterations: int) -> Descent:
    return descend(equations, lambda product: product.parallax_rms_uas, tolerance_uas, iterations, quietly)


def _corrections(equations: Any, iterations: int) -> np.ndarray:
    return equations.source_response(iterate(equations, 0, iterations).step_mas)


def _rms_uas(corrections: np.ndarray, reference: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean((corrections - reference)[:, PARALLAX] ** 2)))


def _run_for(solve: Callable[[int], np.ndarray], at_least_s: float) -> tuple[int, float, np.ndarray]:
    """Return the iterations, time and result of a long enough run. lsqr cannot be stopped by the clock."""
    iterations = 20
    while True:
        start = time.perf_counter()
        reached = solve(iterations)
        if (seconds := time.perf_counter() - start) >= at_least_s:
            return iterations, seconds, reached
        iterations = int(1.2 * iterations * at_least_s / seconds)


def against_scipy() -> dict[str, Any]:
    own = problem()
    ours, tolerance_uas = own.equations(own.solver.division.workers), SETTINGS.solver.tolerance_uas / 3
    parts = [
        Part.of(own.mission, (_linearised(each, own.mission) for each in group))
        for group in Division(Threads(1), 8).groups_of(own.shards)
    ]
    serial, threaded = (ScipyEquations(own.mission, ours, own.prior, parts, threads) for threads in (1, CORES))
    # Ours gets more iterations a turn, so that both are timed over about as long.
    counts = {"ours": (ours, 20), "scipy": (serial, 2), "scipy_two_threads": (threaded, 4)}
    times = in_turns({name: partial(iterate, each, 0, count) for name, (each, count) in counts.items()}, turns=7)
    per_iteration = {name: times[name] / count for name, (_, count) in counts.items()}

    def solve() -> Descent:
        return iterate(own.equations(own.solver.division.workers), tolerance_uas, 300)

    solution_s, solution, exact = in_turns({"ours": solve}, 3)["ours"], solve(), _corrections(ours, 100)
    spin_scale = np.sqrt(np.diag(ours.preconditioner.global_covariance))
    by_lsqr: Callable[[int], np.ndarray] = partial(lsqr_corrections, own.mission, own.prior, parts, spin_scale)
    lsqr_iterations, lsqr_s, reached = _run_for(by_lsqr, _LSQR_GIVEN_UP_AT * solution_s)
    return {
        "observations": own.n_observations,
        "equations": sum(len(part.residual) for part in parts),
        "instrument_parameters": own.mission.n_parameters,
        "non_zeros_per_equation": sum(part.instrument.nnz + part.source.nnz for part in parts)
        / sum(len(part.residual) for part in parts),
        **{f"iteration_s_{name}": value for name, value in per_iteration.items()},
        "iteration_ratio": per_iteration["scipy"] / per_iteration["ours"],
        "iteration_ratio_to_two_threads": per_iteration["scipy_two_threads"] / per_iteration["ours"],
        "difference_after_5_iterations_uas": _rms_uas(_corrections(ours, 5), _corrections(serial, 5)),
        "solution_s_with_equations_and_preconditioner": solution_s,
        "solution_iterations": len(solution.updates_uas),
        "solution_error_uas": _rms_uas(ours.source_response(solution.step_mas), exact),
        "lsqr_s_without_its_matrices": lsqr_s,
        "lsqr_iterations": lsqr_iterations,
        "lsqr_error_uas": _rms_uas(reached, exact),
        "lsqr_ratio_when_stopped": lsqr_s / solution_s,
    }


def truncation() -> dict[str, Any]:
    """Stop by the rule, and compare with a solution that goes on to three times the iterations."""
    own = problem()

    def passes(solver: PrimarySolver, state: PrimaryState) -> tuple[PrimaryState, int]:
        state, reports = until_converged(lambda now, number: solver.run_pass(now, number, quietly), state, 20)
        return state, sum(len(each.updates_uas) for each in reports)

    provisional, first = passes(own.solver, own.start)
    stopped, second = passes(replace(own.solver, provisional=False), provisional)
    endless = load_settings(
        {"solver": {"tolerance_uas": 1e-9, "max_iterations_per_pass": (2 * (first + second) + 3) // 4}}
    )
    further, more = stopped, 0
    for number in range(3, 7):
        further, report = replace(own.solver, provisional=False, options=endless).run_pass(further, number, quietly)
        more += len(report.updates_uas)
    change_uas = 1000 * difference(further.astrometry, stopped.astrometry)
    figures = {"iterations": first + second, "iterations_of_the_longer_run": first + second + more}
    parallax_uas = np.abs(change_uas[:, 2])
    figures |= {
        "primaries": len(parallax_uas),
        "parallaxes_moved_over_1_uas": int(np.sum(parallax_uas > 1)),
        "largest_parallax_change_uas": float(parallax_uas.max()),
        "rms_of_the_other_parallaxes_uas": float(np.sqrt(np.mean(parallax_uas[parallax_uas <= 1] ** 2))),
    }
    names = ("ra", "dec", "parallax", "pmra", "pmdec")
    return figures | {
        f"rms_{name}_uas": float(np.sqrt(np.mean(each**2))) for name, each in zip(names, change_uas.T, strict=True)
    }
