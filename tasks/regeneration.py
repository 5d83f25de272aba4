"""Step 6: recover the attitude and calibration of the excluded intervals."""

from sqlalchemy import Connection

from agis.kinds.summaries import Skipped
from agis.steps.regeneration import regenerate

from ..models.records import disturbances
from ..models.records.instrument import save_instrument
from ..models.schema.steps import Stage, Step
from .products import Final, Instrument, Preliminary, Primaries
from .support.bench import bench_for
from .support.context import Run
from .support.step import Outcome, Product, step


@step(Step.REGENERATE, Product)
def regenerate_attitude_and_calibration(
    run: Run, preliminary: Preliminary, primaries: Primaries, instrument: Instrument, final: Final
) -> Outcome:
    """Solve the attitude and calibration of the excluded intervals, with the sources fixed."""
    mission = preliminary.mission
    if not (mission.is_excluded_segment.any() or len(mission.noise.left_out_ns)):
        return Outcome(Skipped(skipped="the delivery excludes no interval"))
    with bench_for(run, Stage.REGENERATED, mission) as bench:
        made = regenerate(bench, final.solutions.among(primaries.chosen.source_id), instrument.solution)
    if made is None:
        return Outcome(Skipped(skipped="no primary source was observed in an excluded interval"))

    def save(db: Connection) -> None:
        save_instrument(db, run.id, Stage.REGENERATED, mission, made.instrument)
        disturbances.save_noise(db, run.id, Stage.REGENERATED, made.noise)

    return Outcome(made.summary, save)
