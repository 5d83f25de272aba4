"""Step 6: recover the attitude and calibration of the excluded intervals."""

from functools import partial

from agis.solver.regeneration import Regenerator
from agis.solver.solutions import FIVE_PARAMETERS

from ..models import instrument, sources
from ..models.steps import Stage, Step
from .context import Run
from .passes import iterate
from .shards import loaders
from .step import Outcome, step


@step(Step.REGENERATE)
def regenerate_attitude_and_calibration(run: Run) -> Outcome:
    """Solve the attitude and calibration of the excluded intervals, with the sources fixed."""
    if not run.mission.is_excluded_segment.any():
        return Outcome({"skipped": "the delivery excludes no interval"})
    with run.catalogue.connect() as db:
        records, solutions = sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.FINAL)
        is_primary = sources.load_selection(db, run.id, records["source_id"]).is_primary
        primary = instrument.load_instrument(db, run.id, Stage.PRIMARY)
    trusted = is_primary & (solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
    parts = zip(loaders(run, records), run.by_shard(trusted), run.by_shard(solutions), strict=True)
    shards = [partial(shard.excluded, keep, own) for shard, keep, own in parts]
    counts = [len(load().shard.observations.source) for load in shards]
    if not any(counts):
        return Outcome({"skipped": "no primary source was observed in an excluded interval"})

    observed = [load for load, count in zip(shards, counts, strict=True) if count]
    solver = Regenerator(run.mission, primary, observed, run.settings, run.workers)
    solution, summary = iterate(run, Step.REGENERATE, Stage.REGENERATED, solver.run_pass, primary)
    return Outcome(
        summary | {"observations": sum(counts), "parameters": int(solver.free.sum())},
        lambda db: instrument.save_instrument(db, run.id, Stage.REGENERATED, run.mission, solution),
    )
