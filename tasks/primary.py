"""Step 4, and the primary solution that step 2 makes provisionally."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.formats.store import ArrayStore
from agis.instrument.base_mission import InstrumentSolution
from agis.instrument.manifest import Timeline
from agis.parallel.division import Division
from agis.sky.coordinates import astrometry_of
from agis.solver.corrections.findings import Findings
from agis.solver.corrections.halves import Half
from agis.solver.corrections.verdicts import Verdict
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.passes import Convergence
from agis.solver.global_solution.quasars import Anchors
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.sources.placed import Placed
from agis.solver.surveying import find_faults, predict_held_out

from ..models.records import instrument
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import CentroidsSolved, EpochsSolved, PrimarySolved
from .corrections import chosen_corrections
from .support.context import Run
from .support.passes import iterate
from .support.regions import load_selected
from .support.shards import Gathered, gather
from .support.step import Outcome, step


class Posed(NamedTuple):
    solver: PrimarySolver
    state: PrimaryState
    verdicts: list[Verdict]  # on the corrections to epoch astrometry


class Problem(NamedTuple):
    """What a primary solution starts from: the primaries, gathered into shards of their own, and an instrument."""

    run: Run
    stage: Stage
    selection: Selection
    shards: list[Gathered]
    start: InstrumentSolution

    @classmethod
    def of(
        cls, run: Run, stage: Stage, selection: Selection, start: InstrumentSolution, scratch: ArrayStore
    ) -> "Problem":
        run.progress(stage.step.heading, 0, None, "gathering the primaries' observations")
        return cls(run, stage, selection, gather(run, scratch, selection.primaries, Timeline.is_regular), start)

    def of_sources(self, chosen: np.ndarray, division: Division) -> tuple[PrimarySolver, PrimaryState]:
        keeps = np.split(chosen, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])
        parts = [(shard, keep) for shard, keep in zip(self.shards, keeps, strict=True) if keep.any()]
        solver = PrimarySolver(
            mission=self.run.mission,
            shards=[partial(shard.load, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=self.selection.anchors.take(chosen),
            options=self.run.settings,
            division=division,
            provisional=self.stage == Stage.PROVISIONAL,
        )
        return solver, PrimaryState(self.start, astrometry_of(self.selection.primaries.solutions)[chosen])

    @property
    def n_observations(self) -> int:
        return sum(shard.n_observations for shard in self.shards)

    def whole(self) -> tuple[PrimarySolver, PrimaryState]:
        everything = np.ones(len(self.selection.primaries.place), dtype=bool)
        return self.of_sources(everything, self.run.division_for(self.run.mission, self.n_observations))

    def posed(self) -> Posed:
        """For epoch astrometry, this chooses the corrections to solve for."""
        solver, state = self.whole()
        if not self.run.mission.manifest.holds_epochs:
            return Posed(solver, state, [])

        def half_of(chosen: np.ndarray) -> Half:
            halved = solver.division._replace(budget=solver.division.budget.share(2))
            return PrimarySolver.half(*self.of_sources(chosen, halved))

        prior, verdicts = chosen_corrections(self.run, self.stage, self.selection.primaries, half_of)
        return Posed(replace(solver, prior=prior), state, verdicts)

    def solved(self) -> tuple[Posed, Convergence]:
        posed = self.posed()
        state, ending = iterate(self.run, self.stage.step, self.stage, posed.solver.run_pass, posed.state)
        return posed._replace(state=state), ending


def inputs_of_step_4(run: Run, scratch: ArrayStore) -> tuple[Problem, Placed]:
    """Also returns the held-out stars."""
    selection, held_out = load_selected(run, Stage.PRELIMINARY)
    with run.catalogue.connect() as db:
        start = instrument.load_instrument(db, run.id, Stage.PROVISIONAL)
    return Problem.of(run, Stage.PRIMARY, selection, start, scratch), held_out


@step(Step.PRIMARY)
def primary_solution(run: Run) -> Outcome:
    """Solve the primaries, attitude, calibration and global parameters together, on the quasars' frame."""
    with run.scratch() as scratch:
        problem, held_out = inputs_of_step_4(run, scratch)
        (solver, state, verdicts), ending = problem.solved()
        figures = ending._asdict() | PrimarySolved.figures_of(state.errors)
        if ending.converged and run.settings.gate.held_out_checks:
            figures |= _scrutiny(run, solver, state, held_out, scratch)
    if solver.prior is None:
        summary: PrimarySolved = CentroidsSolved(**figures, **_frame_figures(state, run))
    else:
        findings = Findings(verdicts, state.tie, run.mission.knots.usual_interval_s)
        n_free = int(np.sum(~solver.prior.is_frozen))
        summary = EpochsSolved(**figures, **findings.as_figures(), instrument_parameters=n_free)

    def save(db: Connection) -> None:
        instrument.save_instrument(db, run.id, Stage.PRIMARY, run.mission, state.instrument, state.global_error_mas)

    return Outcome(summary, save)


def _scrutiny(
    run: Run, solver: PrimarySolver, state: PrimaryState, held_out: Placed, scratch: ArrayStore
) -> dict[str, Any]:
    run.progress(Step.PRIMARY.heading, 0, None, "search of the residuals")
    patterns, frame = find_faults(solver, state)
    figures = {"patterns": patterns} | {f"bright_{name}": value for name, value in frame._asdict().items()}
    if n_held_out := len(held_out.place):
        others = Problem.of(
            run, Stage.PRIMARY, Selection(held_out, Anchors.none(n_held_out)), state.instrument, scratch
        )
        figures["held_out_stars"] = predict_held_out(*others.whole())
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
