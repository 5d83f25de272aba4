"""Step 4: the primary solution."""

from sqlalchemy import Connection

from agis.steps.primary import scrutinised, solve_primaries

from ..models.records import instrument
from ..models.schema.steps import Stage, Step
from .products import Instrument, Preliminary, Primaries
from .support.bench import bench_for
from .support.context import Run
from .support.step import Outcome, step


@step(Step.PRIMARY, Instrument)
def primary_solution(run: Run, preliminary: Preliminary, primaries: Primaries) -> Outcome:
    """Solve the primaries, attitude, calibration and global parameters together, on the quasars' frame."""
    selection, held_out = primaries.with_held_out(preliminary.batches())
    with bench_for(run, Stage.PRIMARY, mission := preliminary.mission) as bench:
        solution = solve_primaries(bench, selection, preliminary.instrument)
        summary, state = scrutinised(bench, solution, held_out), solution.solved.state

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.PRIMARY, mission, state.instrument, state.global_error_mas)

    return Outcome(summary, save)
