"""Step 2, and the instrument that it needs: the delivery's, a previous run's, or a provisional solution (Sect. 4.1)."""

import numpy as np

from agis.errors import SolutionError
from agis.instrument.mission import InstrumentSolution
from agis.instrument.noise_model import NoiseModel
from agis.kinds.kind import Earlier, Start
from agis.kinds.summaries import PreliminarySolved
from agis.settings.file import Settings
from agis.settings.solution import AcceptanceOptions
from agis.solver.decisions.gate import convergence_check
from agis.solver.scrutiny.remedies import stretches_in_words
from agis.solver.sources.placed import Placed
from agis.solver.surveying import NoiseFound, as_delivered, find_weights

from ..models.integrity.soundness import start_damage
from ..models.records import disturbances, inputs, instrument, runs, seals, sources
from ..models.schema.steps import Stage, Step
from .primary import problem_of, solved
from .secondary import solve_sources
from .selection import choose_provisionally, draw_candidates
from .support.context import Run
from .support.step import Outcome, step


@step(Step.PRELIMINARY)
def preliminary_secondary_solutions(run: Run) -> Outcome:
    """Solve the sources that could be primaries, pseudo-colour first, with a provisional or a previous instrument."""
    start, candidates = _starting_point(run), draw_candidates(run)
    with run.catalogue.connect() as db:
        is_stored = instrument.has_instrument(db, run.id, Stage.PROVISIONAL)
    if not is_stored:
        solution, noise, model = start.found or _provisional_solution(run, start.solution, candidates)
        with run.writing() as db, run.watch.changing(db, Step.PRELIMINARY):
            instrument.save_instrument(db, run.id, Stage.PROVISIONAL, run.mission, solution)
            disturbances.save_noise(db, run.id, Stage.PROVISIONAL, noise)
            disturbances.save_noise_model(db, run.id, model or NoiseModel())

    with run.catalogue.connect() as db:
        solution = instrument.load_instrument(db, run.id, Stage.PROVISIONAL, run.mission)
        noise, model = disturbances.load_noise(db, run.id), disturbances.load_noise_model(db, run.id)
        iterations = sum(len(each.updates_uas) for each in instrument.load_passes(db, run.id, Stage.PROVISIONAL))
    run.mission = run.mission.with_noise(noise).with_noise_model(
        model if run.settings.weights.uses_noise_model else None
    )
    criteria = AcceptanceOptions(**dict(run.settings.preliminary))
    summary = PreliminarySolved.of(
        solve_sources(run, Stage.PRELIMINARY, solution, criteria, candidates),
        only_candidates=candidates is not None,
        instrument_from=start.origin,
        provisional_iterations=iterations,
        attitude_noise_mas=float(np.median(noise.bins["noise_al"])) if len(noise.bins) else 0.0,
        bad_intervals=len(noise.left_out_ns),
        largest_error_scale=float(max(model.cells["scale_al"], default=1.0)),
        largest_shared_noise_mas=float(max(model.cells["shared_al"], default=0.0)),
        set_aside=stretches_in_words(run.mission),
    )
    return Outcome(summary)


def _provisional_solution(run: Run, start: InstrumentSolution, candidates: Placed | None) -> NoiseFound:
    with run.writing() as db:
        if sources.solved_shards(db, run.id, Stage.INITIAL):
            # An earlier release began this, and its checkpoint is of other primaries.
            sources.delete_solutions(db, run.id, Stage.INITIAL)
            instrument.forget_passes(db, run.id, Stage.PROVISIONAL)
    with run.scratch() as scratch:
        problem = problem_of(run, Stage.PROVISIONAL, choose_provisionally(run, candidates, scratch), start, scratch)
        (solver, state, _), ending = solved(run, problem)
        if not ending.converged:
            # The later steps would build on it, and fail for reasons that hide this one.
            raise SolutionError(convergence_check(Stage.PROVISIONAL, ending).finding)
        run.progress(Step.PRELIMINARY.heading, 0, None, "noise")
        return find_weights(solver, state, problem.n_observations)


def _starting_point(run: Run) -> Start:
    nominal = run.mission.nominal_solution()
    if found := as_delivered(run.mission, run.settings):
        return Start(nominal, "the delivery, which is calibrated already", found)
    if run.record.previous_id is None:
        return Start(nominal)
    with run.catalogue.connect() as db:
        previous = runs.find_run(db, run.record.previous_id)
        if not instrument.has_instrument(db, previous.id, Stage.PRIMARY):
            return Start(nominal, f"a provisional solution, as run {previous.id} has been pruned")
        if (other := runs.kind_of_run(previous)) is not run.kind:
            return Start(nominal, f"a provisional solution, as run {previous.id} is of {other.holds}")
        seals.require_none(previous.id, start_damage(db, run.store, previous.id))
        earlier = Earlier(
            previous.id,
            inputs.load_kept(db, run.store, previous.id),
            its_mission := inputs.load_mission(db, run.store, previous.id),
            instrument.load_instrument(db, previous.id, Stage.PRIMARY, its_mission),
            Settings.stored(previous.settings),
        )
        return run.kind.warm_start(earlier, inputs.load_kept(db, run.store, run.id), run.mission, run.settings)
