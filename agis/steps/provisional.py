"""The first part of step 2: an instrument to fit sources with, when there is none yet (Sect. 4.1 of the paper)."""

from collections.abc import Iterable

import numpy as np

from agis.errors import SolutionError
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.solver.decisions.gate import convergence_check
from agis.solver.decisions.selection import Selection, coverage, select_primaries, wanted_provisionally
from agis.solver.gathering import loaded
from agis.solver.sources.placed import Placed
from agis.solver.surveying import NoiseFound, find_weights
from agis.steps.bench import Bench
from agis.steps.primary import solve_primaries


def provisional_solution(
    bench: Bench, candidates: Iterable[Placed], quasar_lists: tuple[np.ndarray, np.ndarray], start: InstrumentSolution
) -> NoiseFound:
    """Solve the instrument with the stated errors, and estimate the true noise from what that leaves.

    `candidates` are the sources that could be primaries, in parts of about a shard's size.
    """
    bench.tell("choice of provisional primaries")
    selection = _chosen_by_coverage(bench, candidates, quasar_lists)
    (solver, state, _), ending, n_observations = solve_primaries(bench, selection, start, provisional=True)
    if not ending.converged:
        # The later steps would build on it, and fail for reasons that hide this one.
        raise SolutionError(convergence_check("provisional", ending).finding)
    bench.tell("noise")
    return find_weights(solver, state, n_observations)


def _chosen_by_coverage(
    bench: Bench, parts: Iterable[Placed], quasar_lists: tuple[np.ndarray, np.ndarray]
) -> Selection:
    sky, mission, settings = bench.sky, bench.mission, bench.settings
    n_transits = sum(each.n_observations for each in sky.shards) / SLOTS
    wanted = wanted_provisionally(mission, settings, n_transits / max(sky.n_sources, 1))
    items = ((part._replace(solutions=part.solutions[:0]), sky.loads(part)) for part in parts)
    covered = bench.workers.fetch(_covered, items, mission, settings.preliminary.visibility_gap_days)
    return select_primaries(mission, covered, quasar_lists, settings, wanted, provisional=True)


def _covered(item: tuple[Placed, list[Load]], mission: Mission, gap_days: float) -> Placed:
    part, loads = item
    return part._replace(solutions=coverage(loaded(loads, mission), mission, gap_days))
