"""Drawing the instrument's errors for a finished run, and passing them through every source."""

import numpy as np
from prefect import get_run_logger, task

from agis.errors import SolutionError
from agis.formats.store import ArrayStore
from agis.instrument.mission import InstrumentSolution, Mission
from agis.sky.coordinates import astrometry_of
from agis.sky.frame import Frame
from agis.solver.errors.draws import common_turn, draw
from agis.solver.errors.joint import responses_mas
from agis.solver.gathering import ShardLoader
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.sources.solutions import ERRORS
from agis.steps.primary import posed, problem_of

from ..models.operations.covariance import save_draws, store_draws
from ..models.schema.steps import Stage
from .products import Final, Instrument, Preliminary, Primaries
from .support.bench import bench_for
from .support.context import Run
from .support.step import UNCACHED

_HEADING = "Covariance between sources"
# The patterns over large angles, which set the error of a cluster's mean, are the last to settle.
_TOLERANCE_UAS = 0.3


def draw_errors(run: Run, n_draws: int) -> None:
    """The run keeps any earlier draws until the new ones are complete."""
    preliminary, primaries, final = Preliminary(run), Primaries(run), Final(run).solutions
    mission, solution, digests = preliminary.mission, Instrument(run).solution, list[str]()

    @task(name="Draws of the instrument's errors", task_run_name=f"{n_draws} draws", **UNCACHED)
    def solve_for_noise() -> None:
        selection, _ = primaries.with_held_out(preliminary.batches())
        with bench_for(run, Stage.PRIMARY, mission) as bench:
            solver = posed(bench, problem_of(bench, selection, preliminary.instrument)).solver
            digests.extend(_draws(run, solver, solution, final.among(primaries.chosen.source_id).solutions, n_draws))

    def solved(shard: int) -> tuple[ShardLoader, np.ndarray]:
        copies = final.copies([shard])
        return run.sky.loader(shard, copies.sources_in(shard)), copies.solutions_in(shard)

    @task(name="Sources' shared errors", task_run_name="pass the draws through every source", **UNCACHED)
    def pass_through_sources() -> None:
        items, stored = map(solved, range(len(run.sky.shards))), list[str]()
        for digest in run.workers.fetch(_responses, items, run.store, mission, solution, digests):
            stored.append(digest)
            run.progress(_HEADING, len(stored), len(run.sky.shards), "sources")
        for digest in stored:
            run.store.get(digest)  # fails if `agis prune` has swept it meanwhile
        with run.catalogue.begin() as db:
            save_draws(db, run.id, stored, n_draws)
        get_run_logger().info("Stored %d draws for %d sources.", n_draws, run.sky.n_sources)

    solve_for_noise()
    pass_through_sources()
    for digest in set(digests):
        run.store.path_of(digest).unlink(missing_ok=True)


def _draws(
    run: Run, solver: PrimarySolver, solution: InstrumentSolution, primaries: np.ndarray, n_draws: int
) -> list[str]:
    state = PrimaryState(solution, astrometry_of(primaries))
    variance = np.column_stack([primaries[name] for name in ERRORS]) ** 2
    run.progress(_HEADING, 0, None, "residuals and weights")
    equations, limit, digests = solver.equations(state), run.settings.solver.max_iterations_per_pass, []
    for number in range(n_draws):
        descent = draw(equations, number, _TOLERANCE_UAS, limit)
        if not descent.settled:
            raise SolutionError(f"Draw {number + 1} did not settle within solver.max_iterations_per_pass ({limit}).")
        turn = common_turn(state.astrometry, variance, equations.source_response(descent.step_mas))
        digests.append(run.store.put({"turn_and_step_mas": np.r_[np.ravel(turn), descent.step_mas]}))
        run.progress(_HEADING, number + 1, n_draws + 1, "draws")
    return digests


def _responses(
    item: tuple[ShardLoader, np.ndarray],
    store: ArrayStore,
    mission: Mission,
    solution: InstrumentSolution,
    digests: list[str],
) -> str:
    shard, solutions = item
    stored = [store.get(each)["turn_and_step_mas"] for each in digests]
    draws = [(Frame(each[:3], each[3:6]), each[6:]) for each in stored]
    return store_draws(store, responses_mas(shard.load(mission), solutions, mission, solution, draws))
