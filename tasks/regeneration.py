"""Step 6: recover the attitude and calibration of the excluded intervals."""

import numpy as np
from sqlalchemy import Connection

from agis.instrument.manifest import Timeline
from agis.kinds.summaries import Regenerated, Skipped
from agis.numerics import intervals
from agis.solver.regeneration import Regenerator
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ..models.records import disturbances, instrument
from ..models.schema.steps import Stage, Step
from .support.context import Run
from .support.passes import iterate
from .support.source_batches import final_primaries
from .support.step import Outcome, step

_LEAST_SHARE_OF_TIME = 0.05


@step(Step.REGENERATE)
def regenerate_attitude_and_calibration(run: Run) -> Outcome:
    """Solve the attitude and calibration of the excluded intervals, with the sources fixed."""
    if not (run.mission.is_excluded_segment.any() or len(run.mission.noise.left_out_ns)):
        return Outcome(Skipped(skipped="the delivery excludes no interval"))
    primaries = final_primaries(run)
    trusted = primaries.take(primaries.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
    with run.catalogue.connect() as db:
        primary = instrument.load_instrument(db, run.id, Stage.PRIMARY, run.mission)
    with run.scratch() as scratch:
        share = intervals.duration_ns(run.mission.timeline.excluded_ns) / intervals.duration_ns(run.mission.span_ns)
        size = round(run.settings.storage.sources_per_shard / float(np.clip(share, _LEAST_SHARE_OF_TIME, 1)))
        shards = run.gatherer(scratch).gather(trusted, Timeline.is_excluded, size)
        if not (n_observations := sum(shard.n_observations for shard in shards)):
            return Outcome(Skipped(skipped="no primary source was observed in an excluded interval"))
        division = run.division_for(run.mission, n_observations)
        solver = Regenerator.of(run.mission, primary, shards, trusted.solutions, run.settings, division)
        solution, ending = iterate(run, Step.REGENERATE, Stage.REGENERATED, solver.run_pass, primary)
        noise = solver.noise(solution)

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.REGENERATED, run.mission, solution)
        disturbances.save_noise(db, run.id, Stage.REGENERATED, noise)

    return Outcome(
        Regenerated(**ending._asdict(), observations=n_observations, parameters=int(solver.free.sum())), save
    )
