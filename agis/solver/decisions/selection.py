"""The choice of primary sources (Lindegren et al. 2018, Sect. 4.2, step 3)."""

from typing import NamedTuple

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.errors import SolutionError
from agis.instrument.base_mission import BaseMission
from agis.numerics.groups import rank_within
from agis.numerics.statistics import uniform_hash
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import sky_cell
from agis.solver.global_solution.quasars import NOT_A_QUASAR, Anchors, find_quasars, require_enough
from agis.solver.sources.solutions import FIVE_PARAMETERS

_MAGNITUDE_BINS = 4
_COLOUR_BINS = 3
_PRIMARIES_PER_SKY_CELL = 4 * _MAGNITUDE_BINS * _COLOUR_BINS


class Selection(NamedTuple):
    is_primary: np.ndarray
    anchors: Anchors


def select_primaries(
    mission: BaseMission,
    sources: np.ndarray,
    solutions: np.ndarray,
    vlbi: np.ndarray,
    agn: np.ndarray,
    options: SolutionOptions,
    provisional: bool,
) -> Selection:
    """Choose among SOURCE records by their SOLUTION records, and add the quasars.

    Before the provisional solution the errors mostly tell of the instrument, so only the coverage
    of a source is judged.
    """
    if provisional:
        sound = solutions["visibility_periods_used"] >= options.preliminary.min_visibility_periods
    else:
        sound = solutions["astrometric_params_solved"] == FIVE_PARAMETERS
    is_imported, has_colour = mission.manifest.holds_epochs, np.isfinite(sources["nu_eff"])
    # Criterion (i). Epoch astrometry without colours has no chromaticity to solve, and needs none.
    usable = sound & (has_colour | (is_imported and not has_colour[sound].any()))
    if usable.sum() < options.selection.min_primaries:
        raise SolutionError(
            f"Too few sources for a primary solution: {usable.sum()} of {len(sources)} have a colour "
            f"and enough observations (selection.min_primaries is {options.selection.min_primaries})."
        )
    anchors = find_quasars(solutions, usable, vlbi, agn, options.quasars, filtered=not provisional)
    if not is_imported:
        require_enough(anchors, options.quasars)
    is_primary = anchors.object_type != NOT_A_QUASAR
    wanted = max(round(options.selection.primaries * mission.manifest.instrument.scale), 1)
    if is_imported and provisional:
        wanted = min(wanted, options.epochs.sample_sources)
    usable &= ~is_held_out(sources["source_id"], options.selection.held_out_share)
    is_primary[usable] |= balanced_choice(sources[usable], solutions[usable], wanted)
    _require_dense_enough(mission, solutions[is_primary], options)
    return Selection(is_primary, anchors)


def is_held_out(source_id: np.ndarray, share: float) -> np.ndarray:
    """Pick sources by a hash of their identifiers, so that every run of a delivery holds out the same."""
    return uniform_hash(source_id) < share


def balanced_choice(sources: np.ndarray, solutions: np.ndarray, wanted: int) -> np.ndarray:
    """Mark `wanted` sources by criteria (ii) to (iv), or all if there are no more.

    Window classes take turns; within a class so do sky cells, and within a cell the bins of magnitude
    and colour. Each bin offers its sources in order of astrometric weight.
    """
    weight = solutions["astrometric_weight_al"] * solutions["astrometric_n_good_obs_al"]
    window_class = solutions["window_class"].astype(np.int64)

    def quantile_bin(values: np.ndarray, n_bins: int) -> np.ndarray:
        return n_bins * rank_within(window_class, values) // np.bincount(window_class)[window_class]

    cell = sky_cell(solutions, wanted // (WINDOW_CLASSES * _PRIMARIES_PER_SKY_CELL)) * WINDOW_CLASSES + window_class
    fine_bin = cell * _MAGNITUDE_BINS + quantile_bin(sources["phot_g_mean_mag"], _MAGNITUDE_BINS)
    fine_bin = fine_bin * _COLOUR_BINS + quantile_bin(sources["nu_eff"], _COLOUR_BINS)
    tie_break = 0.5 / (1 + weight)
    turn = np.zeros(len(sources))
    for group in (fine_bin, cell, window_class, np.zeros_like(cell)):
        turn = rank_within(group, -(turn + tie_break))
    return turn < wanted


def _require_dense_enough(mission: BaseMission, primaries: np.ndarray, options: SolutionOptions) -> None:
    n_knots = mission.knots.n_intervals[~mission.is_excluded_segment].sum()
    density = primaries["astrometric_matched_observations"].sum() / n_knots
    if density < options.selection.min_transits_per_knot:
        raise SolutionError(
            f"Too few sources to solve the attitude: {len(primaries)} primaries give {density:.1f} transits per "
            f"knot interval (selection.min_transits_per_knot is {options.selection.min_transits_per_knot:g}). "
            "Bring more sources, or lengthen attitude.knot_interval_s."
        )
