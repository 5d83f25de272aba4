"""Two surveys of the primaries' residuals: for the noise after the provisional solution, for faults after the last."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Shard
from agis.settings.solution import SolutionOptions
from agis.solver.equations.linearising import linearise, variances_mas2
from agis.solver.equations.weighing import weigher_of
from agis.solver.global_solution.excess_attitude_noise import (
    Residuals,
    along_and_across,
    estimate_noise,
    with_bad_intervals,
)
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.scrutiny import noise_estimate, stretches
from agis.solver.scrutiny.bright_frame import BrightFrame, bright_frame, is_tying, tie_sums
from agis.solver.scrutiny.fitted import Item, PostFit, Primaries, Surveyed
from agis.solver.scrutiny.held_out_stars import HeldOutBand, by_band, star_scatters
from agis.solver.scrutiny.search import Pattern, cell_sums, find_patterns

_MOST_REFITS, _PASSES_PER_REFIT = 3, 2
# A stretch bends the solution, and so makes weaker ones beside it. Those wait for the next round.
_WEAKEST_OF_A_ROUND = 0.5
# These have nearly a million transits, in which a pattern shows long before it holds a thousandth of the variance.
_SEARCHED_SOURCES = 32_000


class NoiseFound(NamedTuple):
    """An instrument, and what the later steps weigh the observations with."""

    instrument: InstrumentSolution
    noise: AttitudeNoise
    model: NoiseModel | None


class Faults(NamedTuple):
    patterns: list[Pattern]
    bright_frame: BrightFrame


def as_delivered(mission: Mission, options: SolutionOptions) -> NoiseFound | None:
    """Return the delivery's own instrument, if it is nearly right and no weights are to be estimated from a better."""
    estimates_weights = options.weights.uses_noise_model or options.weights.attitude_noise
    if mission.is_reduced and not (estimates_weights or options.epochs.provisional_solution):
        return NoiseFound(mission.nominal_solution(), AttitudeNoise.none(), None)
    return None


def _primaries(solver: PrimarySolver, state: PrimaryState) -> Primaries:
    return Primaries(solver.mission, solver.division, solver.items(state), state.instrument)


def find_weights(solver: PrimarySolver, state: PrimaryState, n_observations: int) -> NoiseFound:
    """Estimate all that the settings ask for, from a provisional solution that was made with the stated errors."""
    mission, options, workers = solver.mission, solver.options.weights, solver.division.workers
    noise, outlier_share, surveyed = AttitudeNoise.none(), 0.0, None
    if mission.noise_model is not None:
        mission, state, outlier_share, surveyed = _with_noise_model(solver, state, n_observations // SLOTS)
    if options.attitude_noise:
        groups, shared = solver.division.groups_of(solver.items(state)), (state.instrument, options.dof_bug)
        surveyed = surveyed or workers.keep(_by_papers_weights, groups, mission, *shared)
        spans_ns = mission.knots.segments_ns[~mission.is_excluded_segment]
        noise = estimate_noise(
            mission, workers, spans_ns, n_observations, _weighed_anew, surveyed, outlier_share=outlier_share
        )
        noise = with_bad_intervals(noise, options)
    return NoiseFound(state.instrument, noise, mission.noise_model)


def _by_papers_weights(
    items: Sequence[Item], mission: Mission, instrument: InstrumentSolution, dof_bug: bool
) -> Surveyed:
    post_fits = []
    for load, astrometry in items:
        shard = load(mission)
        rows = linearise(mission, instrument, shard, astrometry, shard.sources["nu_eff"]).both_ways
        post_fits.append(PostFit.of(load, weigher_of(mission, dof_bug).fit(shard, rows).update))
    return Surveyed([], post_fits)


def _weighed_anew(surveyed: Surveyed, mission: Mission) -> Iterator[tuple[Residuals, Residuals]]:
    """Set a survey's residuals against the variances that it led to. A second fit would barely change them."""
    for load, *residual_mas in surveyed.post_fits:
        shard = load(mission)
        variance_mas2 = variances_mas2(mission, shard, shard.observations.across_rows)
        for own, shared_mas2 in zip(variance_mas2, weigher_of(mission).shared_variances_mas2(shard), strict=True):
            own += shared_mas2
        yield along_and_across(shard, [each.astype(np.float64) for each in residual_mas], variance_mas2)


def _with_noise_model(
    solver: PrimarySolver, state: PrimaryState, n_transits: int
) -> tuple[Mission, PrimaryState, float, Sequence[Any]]:
    mission, options = solver.mission, solver.options
    edges_ns, model = stretches.time_edges_ns(mission, n_transits), NoiseModel()
    measures = (
        partial(noise_estimate.sample_transits, stride=1 + n_transits // noise_estimate.SAMPLED_TRANSITS),
        partial(stretches.series_sums, edges_ns=edges_ns),
    )
    for refits in range(_MOST_REFITS + 1):
        (samples, sums), surveyed = _primaries(solver, state).surveyed(*measures)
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
    return mission.with_noise_model(model._replace(cells=cells)), state, outlier_share, surveyed


def find_faults(solver: PrimarySolver, state: PrimaryState) -> Faults:
    most = solver.mission.sample_size(solver.options) or _SEARCHED_SOURCES
    sample = partial(_searched, stride=-(-len(state.astrometry) // most))
    cells, tie = _primaries(solver, state)._replace(sample=sample).totals(cell_sums, tie_sums)
    return Faults(find_patterns(solver.mission, cells), bright_frame(tie))


def _searched(shard: Shard, stride: int) -> np.ndarray:
    return (np.arange(len(shard.sources)) % stride == 0) | is_tying(shard)


def predict_held_out(solver: PrimarySolver, state: PrimaryState) -> list[HeldOutBand]:
    """`solver` is one for the held-out stars, and `state` has the instrument that the primaries gave."""
    return by_band(*_primaries(solver, state).totals(star_scatters))
