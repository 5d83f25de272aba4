"""Step 2, and the instrument that it needs: a previous run's, or a provisional solution (Sect. 4.1)."""

from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.noise_model import NoiseModel
from agis.settings.file import Settings
from agis.solver.decisions.gate import convergence_check
from agis.solver.global_solution.carry_over import carried_over
from agis.solver.scrutiny.remedies import stretches_in_words
from agis.solver.surveying import Weights, find_weights

from ..models.integrity.soundness import start_damage
from ..models.records import disturbances, inputs, instrument, runs, seals, sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import PreliminarySolved
from .primary import Problem
from .secondary import solve_all_sources
from .selection import choose_provisionally
from .support.context import Run
from .support.step import Outcome, step

# A previous attitude still serves if no more than this share of the observations fall where it had none.
_UNCOVERED_SHARE = 1e-3


class _Start(NamedTuple):
    solution: InstrumentSolution
    origin: str
    weights: Weights | None = None  # given if the solution is good enough as it is


@step(Step.PRELIMINARY)
def preliminary_secondary_solutions(run: Run) -> Outcome:
    """Solve every source, pseudo-colour first, with a provisional or a previous instrument."""
    start = _starting_point(run)
    with run.catalogue.connect() as db:
        is_stored = instrument.has_instrument(db, run.id, Stage.PROVISIONAL)
    if not is_stored:
        solution, noise, model = start.weights or _provisional_solution(run, start.solution)
        with run.writing() as db, run.watch.changing(db, Step.PRELIMINARY):
            instrument.save_instrument(db, run.id, Stage.PROVISIONAL, run.mission, solution)
            disturbances.save_noise(db, run.id, Stage.PROVISIONAL, noise)
            disturbances.save_noise_model(db, run.id, model or NoiseModel())

    with run.catalogue.connect() as db:
        solution, noise = instrument.load_instrument(db, run.id, Stage.PROVISIONAL), disturbances.load_noise(db, run.id)
        model = disturbances.load_noise_model(db, run.id)
        iterations = sum(len(each.updates_uas) for each in instrument.load_passes(db, run.id, Stage.PROVISIONAL))
    run.mission = run.mission.with_noise(noise).with_noise_model(
        model if run.settings.weights.uses_noise_model else None
    )
    summary = PreliminarySolved.of(
        solve_all_sources(run, Step.PRELIMINARY, solution, Stage.PRELIMINARY, start=None),
        instrument_from=start.origin,
        provisional_iterations=iterations,
        attitude_noise_mas=float(np.median(noise.bins["noise_al"])) if len(noise.bins) else 0.0,
        bad_intervals=len(noise.left_out_ns),
        largest_error_scale=float(max(model.cells["scale_al"], default=1.0)),
        largest_shared_noise_mas=float(max(model.cells["shared_al"], default=0.0)),
        set_aside=stretches_in_words(run.mission),
    )
    return Outcome(summary)


def _provisional_solution(run: Run, start: InstrumentSolution) -> Weights:
    with run.writing() as db:
        if sources.solved_shards(db, run.id, Stage.INITIAL):
            # An earlier release began this, and its checkpoint is of other primaries.
            sources.delete_solutions(db, run.id, Stage.INITIAL)
            instrument.forget_passes(db, run.id, Stage.PROVISIONAL)
    with run.scratch() as scratch:
        problem = Problem.of(run, Stage.PROVISIONAL, choose_provisionally(run), start, scratch)
        (solver, state, _), ending = problem.solved()
        if not ending.converged:
            # The later steps would build on it, and fail for reasons that hide this one.
            raise SolutionError(convergence_check(Stage.PROVISIONAL, ending).finding)
        run.progress(Step.PRELIMINARY.heading, 0, None, "noise")
        return find_weights(solver, state, problem.n_observations)


def _starting_point(run: Run) -> _Start:
    """Take over the previous run's instrument: as it is if it covers this delivery, and else as a start."""
    nominal = run.mission.nominal_solution()
    if run.record.previous_id is None:
        return _Start(nominal, "a provisional solution")
    if not isinstance(run.mission, Mission):
        return _Start(nominal, "a provisional solution, as corrections to epoch astrometry are always judged afresh")
    with run.catalogue.connect() as db:
        previous = runs.find_run(db, run.record.previous_id)
        if not instrument.has_instrument(db, previous.id, Stage.PRIMARY):
            return _Start(nominal, f"a provisional solution, as run {previous.id} has been pruned")
        seals.require_none(previous.id, start_damage(db, run.store, previous.id))
        tables, mission = inputs.stored_tables(db, previous.id), inputs.load_mission(db, run.store, previous.id)
        solution = instrument.load_instrument(db, previous.id, Stage.PRIMARY)
    if not isinstance(mission, Mission):
        return _Start(nominal, f"a provisional solution, as run {previous.id} is of epoch astrometry")
    if run.mission.has_parameters_of(mission) and Settings.stored(previous.settings).weights == run.settings.weights:
        before, now = (run.store.get(each["coverage"])["observations"] for each in (tables, run.stored_tables))
        if np.sum(now[before == 0]) <= _UNCOVERED_SHARE * np.sum(now):
            return _Start(solution, f"run {previous.id}", Weights(solution, mission.noise, mission.noise_model))
    if start := carried_over(mission, solution, run.mission):
        return _Start(start, f"a provisional solution that started from run {previous.id}")
    return _Start(nominal, f"a provisional solution, as run {previous.id} is of another instrument or epoch")
