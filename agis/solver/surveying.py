"""Two surveys of the primaries' residuals: for the noise after the provisional solution, for faults after the last."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.base_mission import BaseMission, InstrumentSolution
from agis.instrument.focal_plane import SLOTS
from agis.instrument.noise_model import NoiseModel
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.scrutiny import noise_estimate, stretches
from agis.solver.scrutiny.bright_frame import BrightFrame, bright_frame, tie_sums
from agis.solver.scrutiny.fitted import Primaries
from agis.solver.scrutiny.held_out_stars import HeldOutBand, by_band, star_scatters
from agis.solver.scrutiny.search import Pattern, cell_sums, find_patterns

_MOST_REFITS, _PASSES_PER_REFIT = 3, 2
# A stretch bends the solution, and so makes weaker ones beside it. Those wait for the next round.
_WEAKEST_OF_A_ROUND = 0.5


class Weights(NamedTuple):
    """An instrument, and what the later steps weigh the observations with."""

    instrument: InstrumentSolution
    noise: AttitudeNoise
    model: NoiseModel | None

    def given_to(self, mission: BaseMission) -> BaseMission:
        return mission.with_noise(self.noise).with_noise_model(self.model)


class Faults(NamedTuple):
    patterns: list[Pattern]
    bright_frame: BrightFrame


def _primaries(solver: PrimarySolver, state: PrimaryState) -> Primaries:
    return Primaries(solver.mission, solver.division, solver.items(state), state.instrument)


def find_weights(solver: PrimarySolver, state: PrimaryState, n_observations: int) -> Weights:
    """Estimate all that the settings ask for, from a provisional solution that was made with the stated errors."""
    outlier_share = 0.0
    if solver.mission.noise_model is not None:
        solver, state, outlier_share = _with_noise_model(solver, state, n_observations // SLOTS)
    is_wanted = solver.options.weights.attitude_noise
    noise = solver.attitude_noise(state, n_observations, outlier_share) if is_wanted else AttitudeNoise.none()
    return Weights(state.instrument, noise, solver.mission.noise_model)


def _with_noise_model(
    solver: PrimarySolver, state: PrimaryState, n_transits: int
) -> tuple[PrimarySolver, PrimaryState, float]:
    mission, options = solver.mission, solver.options
    edges_ns, model = stretches.time_edges_ns(mission, n_transits), NoiseModel()
    measures = (
        partial(noise_estimate.sample_transits, stride=1 + n_transits // noise_estimate.SAMPLED_TRANSITS),
        partial(stretches.series_sums, edges_ns=edges_ns),
    )
    for refits in range(_MOST_REFITS + 1):
        samples, sums = _primaries(solver, state).totals(*measures)
        found = stretches.find_stretches(mission, sums)
        if not refits:
            found = [each for each in found if each.mean_pull >= _WEAKEST_OF_A_ROUND * max(x.mean_pull for x in found)]
        if stretches.share_of(found, sums, len(mission.focal_plane.ccds)) > options.weights.max_set_aside_share:
            found = []
        before, model = model, NoiseModel(set_aside=stretches.as_records(mission, found, edges_ns))
        where = ["fov", "ccd_row", "ccd_strip", "start_tcb", "end_tcb"]
        if refits == _MOST_REFITS or np.array_equal(before.set_aside[where], model.set_aside[where]):
            break
        solver = replace(solver, mission=mission.with_noise_model(model))
        for _ in range(_PASSES_PER_REFIT):
            state, _ = solver.run_pass(state, options.solver.simple_iterations + 2, lambda *_: None)
    cells, outlier_share = noise_estimate.estimate_model(samples)
    return replace(solver, mission=mission.with_noise_model(model._replace(cells=cells))), state, outlier_share


def find_faults(solver: PrimarySolver, state: PrimaryState) -> Faults:
    primaries = _primaries(solver, state)
    if solver.mission.manifest.holds_epochs:
        # The sample that judges the corrections is large enough to search too.
        stride = -(-len(state.astrometry) // solver.options.epochs.sample_sources)
        primaries = primaries._replace(items=primaries.items[::stride])
    cells, tie = primaries.totals(cell_sums, tie_sums)
    return Faults(find_patterns(solver.mission, cells), bright_frame(tie))


def predict_held_out(solver: PrimarySolver, state: PrimaryState) -> list[HeldOutBand]:
    """`solver` is one for the held-out stars, and `state` has the instrument that the primaries gave."""
    return by_band(*_primaries(solver, state).totals(star_scatters))
