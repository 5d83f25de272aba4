"""Step 4, and the primary solution that step 2 makes provisionally."""

from dataclasses import replace
from functools import partial

import numpy as np
from sqlalchemy import Connection

from agis.instrument.base_mission import InstrumentSolution
from agis.parallel.division import Division
from agis.sky.coordinates import astrometry_of
from agis.solver.corrections.findings import Findings
from agis.solver.corrections.halves import Half
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.passes import Convergence
from agis.solver.primary import PrimarySolver, PrimaryState

from ..models.records import instrument, sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import CentroidsSolved, EpochsSolved, Iterated
from .corrections import chosen_corrections
from .support.context import Run
from .support.passes import iterate
from .support.shards import loaders
from .support.step import Outcome, step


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
) -> tuple[PrimarySolver, PrimaryState, Iterated]:
    provisional = stage == Stage.PROVISIONAL
    during, shards = Step.PRELIMINARY if provisional else Step.PRIMARY, loaders(run, records)

    def solver_of(chosen: np.ndarray, division: Division) -> tuple[PrimarySolver, PrimaryState]:
        parts = [(shard, keep) for shard, keep in zip(shards, run.by_shard(chosen), strict=True) if keep.any()]
        solver = PrimarySolver(
            mission=run.mission,
            shards=[partial(shard.regular, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=selection.anchors.take(chosen),
            options=run.settings,
            division=division,
            provisional=provisional,
        )
        return solver, PrimaryState(start, astrometry_of(solutions[chosen]))

    def half_of(chosen: np.ndarray) -> Half:
        return PrimarySolver.half(*solver_of(chosen, run.division._replace(budget=run.division.budget.share(2))))

    solver, state = solver_of(selection.is_primary, run.division)
    if not run.mission.manifest.holds_epochs:
        state, ending = iterate(run, during, stage, solver.run_pass, state)
        return solver, state, _with_frame(ending, state, run)

    prior, verdicts = chosen_corrections(run, during, stage, records, solutions, selection.is_primary, half_of)
    solver = replace(solver, prior=prior)
    state, ending = iterate(run, during, stage, solver.run_pass, state)
    findings = Findings(verdicts, state.tie, run.mission.knots.usual_interval_s)
    return (
        solver,
        state,
        EpochsSolved(**ending._asdict(), **findings.as_figures(), instrument_parameters=int(np.sum(~prior.is_frozen))),
    )


def _with_frame(ending: Convergence, state: PrimaryState, run: Run) -> CentroidsSolved:
    orientation, spin = state.alignment
    glide = {
        "acceleration_mas_per_year": spin.rotation[3:].tolist(),
        "acceleration_error_mas_per_year": spin.error[3:].tolist(),
    }
    return CentroidsSolved(
        **ending._asdict(),
        instrument_parameters=run.mission.n_parameters,
        frame_orientation_mas=state.instrument.frame.orientation_mas.tolist(),
        frame_spin_mas_per_year=state.instrument.frame.spin_mas_per_year.tolist(),
        orientation_error_mas=orientation.error.tolist(),
        spin_error_mas_per_year=spin.error[:3].tolist(),
        quasars_in_orientation=int(orientation.used.sum()),
        quasars_in_spin=int(spin.used.sum()),
        **(glide if run.settings.quasars.acceleration else {}),
    )
