"""Step 4, and the primary solution that step 2 makes provisionally."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.instrument.base_mission import InstrumentSolution
from agis.parallel.division import Division
from agis.sky.coordinates import astrometry_of
from agis.solver.corrections.findings import Findings
from agis.solver.corrections.halves import Half
from agis.solver.corrections.verdicts import Verdict
from agis.solver.decisions.selection import Selection, is_held_out
from agis.solver.global_solution.passes import Convergence
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.sources.solutions import FIVE_PARAMETERS
from agis.solver.surveying import find_faults, predict_held_out

from ..models.records import instrument, sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import CentroidsSolved, EpochsSolved, PrimarySolved
from .corrections import chosen_corrections
from .support.context import Run
from .support.passes import iterate
from .support.shards import loaders
from .support.step import Outcome, step

_MOST_HELD_OUT = 3000


class Posed(NamedTuple):
    solver: PrimarySolver
    state: PrimaryState
    verdicts: list[Verdict]  # on the corrections to epoch astrometry


class Problem(NamedTuple):
    """What a primary solution starts from: SOURCE and SOLUTION records of all sources, and an instrument."""

    run: Run
    stage: Stage
    records: np.ndarray
    solutions: np.ndarray
    selection: Selection
    start: InstrumentSolution

    def of_sources(self, chosen: np.ndarray, division: Division) -> tuple[PrimarySolver, PrimaryState]:
        run = self.run
        shards = zip(loaders(run, self.records), run.by_shard(chosen), strict=True)
        parts = [(shard, keep) for shard, keep in shards if keep.any()]
        solver = PrimarySolver(
            mission=run.mission,
            shards=[partial(shard.regular, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=self.selection.anchors.take(chosen),
            options=run.settings,
            division=division,
            provisional=self.stage == Stage.PROVISIONAL,
        )
        return solver, PrimaryState(self.start, astrometry_of(self.solutions[chosen]))

    def posed(self) -> Posed:
        """For epoch astrometry, this chooses the corrections to solve for."""
        run, is_primary = self.run, self.selection.is_primary
        solver, state = self.of_sources(is_primary, run.division)
        if not run.mission.manifest.holds_epochs:
            return Posed(solver, state, [])

        def half_of(chosen: np.ndarray) -> Half:
            halved = run.division._replace(budget=run.division.budget.share(2))
            return PrimarySolver.half(*self.of_sources(chosen, halved))

        given = self.records, self.solutions, is_primary
        prior, verdicts = chosen_corrections(run, self.stage.step, self.stage, *given, half_of)
        return Posed(replace(solver, prior=prior), state, verdicts)

    def solved(self) -> tuple[Posed, Convergence]:
        posed = self.posed()
        state, ending = iterate(self.run, self.stage.step, self.stage, posed.solver.run_pass, posed.state)
        return posed._replace(state=state), ending


def inputs_of_step_4(run: Run) -> Problem:
    with run.catalogue.connect() as db:
        records, solutions = (sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.PRELIMINARY))
        selection = sources.load_selection(db, run.id, records["source_id"])
        start = instrument.load_instrument(db, run.id, Stage.PROVISIONAL)
    return Problem(run, Stage.PRIMARY, records, solutions, selection, start)


@step(Step.PRIMARY)
def primary_solution(run: Run) -> Outcome:
    """Solve the primaries, attitude, calibration and global parameters together, on the quasars' frame."""
    problem = inputs_of_step_4(run)
    (solver, state, verdicts), ending = problem.solved()
    figures = ending._asdict() | PrimarySolved.figures_of(state.errors)
    if ending.converged and run.settings.gate.held_out_checks:
        figures |= _scrutiny(problem, solver, state)
    if solver.prior is None:
        summary: PrimarySolved = CentroidsSolved(**figures, **_frame_figures(state, run))
    else:
        findings = Findings(verdicts, state.tie, run.mission.knots.usual_interval_s)
        n_free = int(np.sum(~solver.prior.is_frozen))
        summary = EpochsSolved(**figures, **findings.as_figures(), instrument_parameters=n_free)

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.PRIMARY, run.mission, state.instrument, state.global_error_mas)

    return Outcome(summary, save)


def _scrutiny(problem: Problem, solver: PrimarySolver, state: PrimaryState) -> dict[str, Any]:
    run, records = problem.run, problem.records
    run.progress(Step.PRIMARY.heading, 0, None, "search of the residuals")
    patterns, frame = find_faults(solver, state)
    figures = {"patterns": patterns} | {f"bright_{name}": value for name, value in frame._asdict().items()}
    held_out = is_held_out(records["source_id"], run.settings.selection.held_out_share) & np.isfinite(records["nu_eff"])
    held_out &= ~problem.selection.is_primary & (problem.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
    held_out[np.flatnonzero(held_out)[_MOST_HELD_OUT:]] = False
    if held_out.any():
        others, before = problem.of_sources(held_out, run.division)
        figures["held_out_stars"] = predict_held_out(others, before._replace(instrument=state.instrument))
    return figures


def _frame_figures(state: PrimaryState, run: Run) -> dict[str, Any]:
    orientation, spin = state.alignment
    glide = {
        "acceleration_mas_per_year": spin.rotation[3:].tolist(),
        "acceleration_error_mas_per_year": spin.error[3:].tolist(),
    }
    return {
        "instrument_parameters": run.mission.n_parameters,
        "frame_orientation_mas": state.instrument.frame.orientation_mas.tolist(),
        "frame_spin_mas_per_year": state.instrument.frame.spin_mas_per_year.tolist(),
        "orientation_error_mas": orientation.error.tolist(),
        "spin_error_mas_per_year": spin.error[:3].tolist(),
        "quasars_in_orientation": int(orientation.used.sum()),
        "quasars_in_spin": int(spin.used.sum()),
        **(glide if run.settings.quasars.acceleration else {}),
    }
