"""Step 2, and the instrument that it needs: the delivery's, a previous run's, or a provisional solution (Sect. 4.1)."""

from collections.abc import Iterator

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.noise_model import NoiseModel
from agis.kinds.kind import Earlier, Start
from agis.kinds.summaries import PreliminarySolved
from agis.settings.file import Settings
from agis.settings.solution import AcceptanceOptions
from agis.solver.decisions.candidates import CandidateLot, wanted_candidates
from agis.solver.decisions.selection import NearQuasars
from agis.solver.gathering import Gatherer
from agis.solver.scrutiny.remedies import stretches_in_words
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.placed import Placed
from agis.solver.surveying import NoiseFound, as_delivered
from agis.steps.provisional import provisional_solution

from ..models.integrity.soundness import start_damage
from ..models.records import disturbances, inputs, instrument, runs, seals, sources
from ..models.schema.steps import Stage, Step
from .products import Preliminary, Preprocessed
from .secondary import solve_sources
from .support.bench import bench_for
from .support.context import Run
from .support.step import Outcome, step


@step(Step.PRELIMINARY, Preliminary)
def preliminary_secondary_solutions(run: Run, delivery: Preprocessed) -> Outcome:
    """Solve the sources that could be primaries, pseudo-colour first, with a provisional or a previous instrument."""
    start, candidates, own = _starting_point(run, delivery.mission), _candidates(run, delivery), Preliminary(run)
    if not own.read(instrument.has_instrument, Stage.PROVISIONAL):
        solution, noise, model = start.found or _provisional_solution(run, delivery, start.solution, candidates)
        with run.writing() as db, run.watch.changing(db, Step.PRELIMINARY):
            instrument.save_instrument(db, run.id, Stage.PROVISIONAL, delivery.mission, solution)
            disturbances.save_noise(db, run.id, Stage.PROVISIONAL, noise)
            disturbances.save_noise_model(db, run.id, model or NoiseModel())

    criteria = AcceptanceOptions(**dict(run.settings.preliminary))
    solver = SecondarySolver(own.mission, own.instrument, criteria, run.settings.weights.dof_bug)
    noise, cells = own.mission.noise, (own.mission.noise_model or NoiseModel()).cells
    summary = PreliminarySolved.of(
        solve_sources(Stage.PRELIMINARY, solver, delivery.sources, candidates),
        only_candidates=candidates is not None,
        instrument_from=start.origin,
        provisional_iterations=sum(
            len(each.updates_uas) for each in own.read(instrument.load_passes, Stage.PROVISIONAL)
        ),
        attitude_noise_mas=float(np.median(noise.bins["noise_al"])) if len(noise.bins) else 0.0,
        bad_intervals=len(noise.left_out_ns),
        largest_error_scale=float(max(cells["scale_al"], default=1.0)),
        largest_shared_noise_mas=float(max(cells["shared_al"], default=0.0)),
        set_aside=stretches_in_words(own.mission),
    )
    return Outcome(summary)


def _candidates(run: Run, delivery: Preprocessed) -> Placed | None:
    """Return the sources to solve, or None for all. A resumed run draws again, and draws the same."""
    settings, n_sources = run.settings, run.sky.n_sources
    if (wanted := wanted_candidates(delivery.mission, settings, n_sources)) is None:
        return None
    near_quasars = NearQuasars(delivery.quasar_lists, settings.quasars, are_rough=True)
    run.progress(Step.PRELIMINARY.heading, 0, None, "choice of candidates")
    lot = CandidateLot(wanted, n_sources, near_quasars, settings.selection.held_out_share)
    candidates = lot.draw(delivery.sources.of_batches)
    # Steps 2, 4 and 6 read only these sources, and would otherwise go through every shard six times.
    with run.workers_for_the_disk() as workers:
        gatherer = Gatherer(run.sky, delivery.mission, workers, run.copy_store)
        run.sky = run.sky._replace(extract=gatherer.extract(candidates, settings.storage.sources_per_shard))
    return candidates


def _provisional_solution(
    run: Run, delivery: Preprocessed, start: InstrumentSolution, candidates: Placed | None
) -> NoiseFound:
    with run.writing() as db:
        if sources.solved_shards(db, run.id, Stage.INITIAL):
            # An earlier release began this, and its checkpoint is of other primaries.
            sources.delete_solutions(db, run.id, Stage.INITIAL)
            instrument.forget_passes(db, run.id, Stage.PROVISIONAL)
    with bench_for(run, Stage.PROVISIONAL, delivery.mission) as bench:
        return provisional_solution(bench, _in_parts(run, delivery, candidates), delivery.quasar_lists, start)


def _in_parts(run: Run, delivery: Preprocessed, candidates: Placed | None) -> Iterator[Placed]:
    if candidates is None:
        return (part for batch in delivery.sources.batches() for part in batch.by_shard())
    size = run.settings.storage.sources_per_shard
    return (candidates.take(slice(first, first + size)) for first in range(0, len(candidates.place), size))


def _starting_point(run: Run, mission: Mission) -> Start:
    nominal = mission.nominal_solution()
    if found := as_delivered(mission, run.settings):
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
        return run.kind.warm_start(earlier, inputs.load_kept(db, run.store, run.id), mission, run.settings)
