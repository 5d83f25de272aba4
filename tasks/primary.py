"""Step 4, and the primary solution that step 2 makes provisionally."""

from functools import partial
from typing import Any

import numpy as np
from sqlalchemy import Connection

from agis.instrument.mission import InstrumentSolution
from agis.sky.coordinates import astrometry_of
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.selection import Selection

from ..models import instrument, sources
from ..models.steps import Stage, Step
from .context import Run
from .passes import iterate
from .shards import loaders
from .step import Outcome, step


@step(Step.PRIMARY)
def primary_solution(run: Run) -> Outcome:
    """Solve the primaries, attitude, calibration and global parameters together, on the quasars' frame."""
    with run.catalogue.connect() as db:
        records, solutions = (sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.PRELIMINARY))
        selection = sources.load_selection(db, run.id, records["source_id"])
        start = instrument.load_instrument(db, run.id, Stage.PROVISIONAL)
    _, state, summary = solve_primaries(run, Stage.PRIMARY, records, solutions, selection, start)

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.PRIMARY, run.mission, state.instrument, state.global_error_mas)

    return Outcome(summary, save)


def solve_primaries(
    run: Run, stage: Stage, records: np.ndarray, solutions: np.ndarray, selection: Selection, start: InstrumentSolution
) -> tuple[PrimarySolver, PrimaryState, dict[str, Any]]:
    provisional = stage == Stage.PROVISIONAL
    chosen = [
        (shard, keep)
        for shard, keep in zip(loaders(run, records), run.by_shard(selection.is_primary), strict=True)
        if keep.any()
    ]
    solver = PrimarySolver(
        mission=run.mission,
        shards=[partial(shard.regular, keep) for shard, keep in chosen],
        shard_sizes=[int(keep.sum()) for _, keep in chosen],
        anchors=selection.anchors.take(selection.is_primary),
        options=run.settings,
        division=run.division,
        provisional=provisional,
    )
    state = PrimaryState(start, astrometry_of(solutions[selection.is_primary]))
    state, summary = iterate(run, Step.PRELIMINARY if provisional else Step.PRIMARY, stage, solver.run_pass, state)
    orientation, spin = state.alignment
    if run.settings.quasars.acceleration:
        summary["acceleration_mas_per_year"] = spin.rotation[3:].tolist()
        summary["acceleration_error_mas_per_year"] = spin.error[3:].tolist()
    return (
        solver,
        state,
        summary
        | {
            "instrument_parameters": run.mission.n_parameters,
            "frame_orientation_mas": state.instrument.frame.orientation_mas.tolist(),
            "frame_spin_mas_per_year": state.instrument.frame.spin_mas_per_year.tolist(),
            "orientation_error_mas": orientation.error.tolist(),
            "spin_error_mas_per_year": spin.error[:3].tolist(),
            "quasars_in_orientation": int(orientation.used.sum()),
            "quasars_in_spin": int(spin.used.sum()),
        },
    )
