"""Step 6: recover the attitude and calibration of the excluded intervals."""

from functools import partial

from sqlalchemy import Connection

from agis.parallel.workers import side_by_side
from agis.solver.regeneration import Regenerator
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ..models.records import disturbances, instrument, sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import Regenerated, Skipped
from .support.context import Run
from .support.passes import iterate
from .support.shards import loaders
from .support.step import Outcome, step


@step(Step.REGENERATE)
def regenerate_attitude_and_calibration(run: Run) -> Outcome:
    """Solve the attitude and calibration of the excluded intervals, with the sources fixed."""
    if not (run.mission.is_excluded_segment.any() or len(run.mission.noise.left_out_ns)):
        return Outcome(Skipped(skipped="the delivery excludes no interval"))
    with run.catalogue.connect() as db:
        records, solutions = sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.FINAL)
        is_primary = sources.load_selection(db, run.id, records["source_id"]).is_primary
        primary = instrument.load_instrument(db, run.id, Stage.PRIMARY)
    trusted = is_primary & (solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
    parts = list(zip(loaders(run, records), run.by_shard(trusted), run.by_shard(solutions), strict=True))
    counts = side_by_side(lambda part: part[0].count_excluded(part[1]), parts, run.workers.local_threads)
    if not any(counts):
        return Outcome(Skipped(skipped="no primary source was observed in an excluded interval"))

    observed = [
        partial(shard.excluded, keep, own) for (shard, keep, own), count in zip(parts, counts, strict=True) if count
    ]
    solver = Regenerator(
        run.mission, primary, observed, sum(counts), run.settings, run.division_for(run.mission, sum(counts))
    )
    solution, ending = iterate(run, Step.REGENERATE, Stage.REGENERATED, solver.run_pass, primary)
    noise = solver.noise(solution)

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.REGENERATED, run.mission, solution)
        disturbances.save_noise(db, run.id, Stage.REGENERATED, noise)

    return Outcome(Regenerated(**ending._asdict(), observations=sum(counts), parameters=int(solver.free.sum())), save)
