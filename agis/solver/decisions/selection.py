"""The choice of primary sources (Lindegren et al. 2018, Sect. 4.2, step 3).

The sky is gone through batch by batch. A source that is not among the best so far never will be, so only the
best and the possible quasars are held.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from agis.constants import RAD_PER_MAS, WINDOW_CLASSES
from agis.errors import SolutionError
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics.groups import rank_within, run_starts
from agis.numerics.statistics import uniform_hash
from agis.settings.solution import QuasarOptions, SolutionOptions
from agis.sky.coordinates import PARAMETERS, directions, sky_cell
from agis.solver.decisions.acceptance import visibility_periods
from agis.solver.global_solution.quasars import NOT_A_QUASAR, Anchors, find_quasars, has_enough, require_enough
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS, SOLUTION

_BINS = {"phot_g_mean_mag": 4, "nu_eff": 3}
_PRIMARIES_PER_SKY_CELL = 48  # four for each bin
# A shortlist is cut once it is this long, and twice as long as the last cut left it.
_SHORTLIST = 60_000
# Fewer would leave the calibration of rare gates to chance.
_FEWEST_PROVISIONAL = 20_000
# If too few start positions match a quasar, they are taken to be rough, and the radius grows by this factor.
_FOR_ROUGH_POSITIONS = 10


class Selection(NamedTuple):
    primaries: Placed
    anchors: Anchors


class NearQuasars:
    """Marks the positions that could match a listed quasar. Positions that no fit has given may be rough."""

    def __init__(self, lists: tuple[np.ndarray, np.ndarray], options: QuasarOptions, are_rough: bool) -> None:
        widening = _FOR_ROUGH_POSITIONS if are_rough else 1
        self.reach_arcsec = max(options.vlbi_radius_arcsec, options.agn_radius_arcsec * widening)
        self._tree = KDTree(np.concatenate(list(map(directions, lists))))

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        reach_rad = 1.001 * 1000 * RAD_PER_MAS * self.reach_arcsec
        return np.isfinite(self._tree.query(directions(positions), distance_upper_bound=reach_rad)[0])


def coverage(shard: Shard, mission: Mission, gap_days: float) -> np.ndarray:
    """Return SOLUTION records with the start values, and with what selection can know without a fit."""
    n_sources, observations = len(shard.sources), shard.observations
    (starts,) = np.nonzero(run_starts(observations.source, observations.transit_id))
    is_regular = mission.timeline.is_regular(observations.time_ns[starts])
    first, n_obs = observations.take(starts[is_regular]), np.diff(starts, append=len(observations.source))[is_regular]
    solutions = np.zeros(n_sources, SOLUTION)
    for name in ("source_id", *PARAMETERS):
        solutions[name] = np.nan_to_num(shard.sources[name])
    solutions["visibility_periods_used"] = visibility_periods(first.source, first.time_ns, n_sources, gap_days)
    solutions["astrometric_matched_observations"] = np.bincount(first.source, minlength=n_sources)
    counts = np.bincount(first.source, n_obs, n_sources)
    solutions["astrometric_n_obs_al"] = solutions["astrometric_n_good_obs_al"] = counts
    weight = np.bincount(first.source, n_obs / np.square(first.error_al_mas, dtype=np.float64), n_sources)
    solutions["astrometric_weight_al"] = weight / np.maximum(counts, 1)
    tally = np.bincount(WINDOW_CLASSES * first.source + first.window_class, n_obs, WINDOW_CLASSES * n_sources)
    solutions["window_class"] = tally.reshape(n_sources, WINDOW_CLASSES).argmax(axis=1)
    return solutions


def wanted_primaries(mission: Mission, options: SolutionOptions) -> int:
    return max(round(options.selection.primaries * mission.manifest.instrument.scale), 1)


def wanted_provisionally(mission: Mission, options: SolutionOptions, transits_per_source: float) -> int:
    if sample_size := mission.sample_size(options):
        return min(wanted_primaries(mission, options), sample_size)
    n_transits = options.selection.provisional_transits_per_knot * _n_knots(mission)
    return min(
        wanted_primaries(mission, options), max(round(n_transits / max(transits_per_source, 1e-3)), _FEWEST_PROVISIONAL)
    )


def select_primaries(
    mission: Mission,
    batches: Iterable[Placed],
    quasar_lists: tuple[np.ndarray, np.ndarray],
    options: SolutionOptions,
    wanted: int,
    provisional: bool,
) -> Selection:
    """Choose `wanted` sources, and add the quasars of the VLBI and the AGN list.

    The first batches must be a fair sample of the sky. The solutions for a provisional choice are those of `coverage`.
    """
    (vlbi, agn), quasars = quasar_lists, options.quasars
    near_quasars = NearQuasars(quasar_lists, quasars, are_rough=provisional)
    shortlist = _Shortlist(wanted, near_quasars, options)
    n_sources, n_usable, any_colour = 0, 0, False
    for batch in batches:
        if provisional:
            sound = batch.solutions["visibility_periods_used"] >= options.preliminary.min_visibility_periods
        else:
            sound = batch.solutions["astrometric_params_solved"] == FIVE_PARAMETERS
        # Criterion (i). A delivery without chromaticity can do without any colours.
        has_colour = np.isfinite(batch.sources["nu_eff"])
        if not any_colour and (any_colour := bool(has_colour[sound].any())):
            shortlist.clear()
            n_usable = 0
        usable = sound & (has_colour | (not mission.is_chromatic and not any_colour))
        n_sources, n_usable = n_sources + len(usable), n_usable + int(usable.sum())
        shortlist.add(batch.take(usable))
    if n_usable < options.selection.min_primaries:
        raise SolutionError(
            f"Too few sources for a primary solution: {n_usable} of {n_sources} have a colour "
            f"and enough observations (selection.min_primaries is {options.selection.min_primaries})."
        )

    held, is_chosen = shortlist.cut()
    anchors = find_quasars(held.solutions, vlbi, agn, quasars, filtered=not provisional)
    if provisional and not (mission.is_reduced or has_enough(anchors, quasars)):
        wider = quasars.model_copy(update={"agn_radius_arcsec": near_quasars.reach_arcsec})
        anchors = find_quasars(held.solutions, vlbi, agn, wider, filtered=False)
    if not mission.is_reduced:
        require_enough(anchors, quasars)
    is_primary = is_chosen | (anchors.object_type != NOT_A_QUASAR)
    _require_dense_enough(mission, held.solutions[is_primary], options)
    return Selection(held.take(is_primary), anchors.take(is_primary))


class _Shortlist:
    """The best sources so far, and all that lie within reach of a listed quasar."""

    def __init__(self, wanted: int, near_quasars: NearQuasars, options: SolutionOptions) -> None:
        self._wanted, self._held_out_share = wanted, options.selection.held_out_share
        self._near_quasars = near_quasars
        self.clear()

    def clear(self) -> None:
        self._parts, self._longest = list[Placed](), max(_SHORTLIST, 2 * self._wanted)
        self._edges: dict[str, np.ndarray] | None = None

    def add(self, batch: Placed) -> None:
        self._parts.append(batch)
        if sum(len(part.place) for part in self._parts) > self._longest:
            self._longest = max(self._longest, 2 * len(self.cut()[1]))

    def cut(self) -> tuple[Placed, np.ndarray]:
        """Drop what can no longer be a primary. Returns the rest, and which of them are among the best."""
        held, self._parts = Placed.joined(self._parts), []
        is_chosen = ~is_held_out(held.sources["source_id"], self._held_out_share)
        if is_chosen.sum() > self._wanted:
            sources, solutions = held.sources[is_chosen], held.solutions[is_chosen]
            self._edges = self._edges or bin_edges(sources, solutions)
            is_chosen[is_chosen] = balanced_choice(sources, solutions, self._wanted, self._edges)
        stays, (others,) = is_chosen.copy(), np.nonzero(~is_chosen)
        stays[others] = self._near_quasars(held.solutions[others])
        self._parts = [held.take(stays)]
        return self._parts[0], is_chosen[stays]


def is_held_out(source_id: np.ndarray, share: float) -> np.ndarray:
    """Pick sources by a hash of their identifiers, so that every run of a delivery holds out the same."""
    return uniform_hash(source_id) < share


def bin_edges(sources: np.ndarray, solutions: np.ndarray) -> dict[str, np.ndarray]:
    """Return, as (window class, edge), the magnitudes and the colours that part these sources into equal bins."""
    edges = {name: np.zeros((WINDOW_CLASSES, n_bins - 1)) for name, n_bins in _BINS.items()}
    for window_class in np.unique(solutions["window_class"]):
        for name, n_bins in _BINS.items():
            values = np.sort(sources[name][solutions["window_class"] == window_class])
            edges[name][window_class] = values[np.arange(1, n_bins) * len(values) // n_bins]
    return edges


def balanced_choice(
    sources: np.ndarray, solutions: np.ndarray, wanted: int, edges: dict[str, np.ndarray] | None = None
) -> np.ndarray:
    """Mark `wanted` sources by criteria (ii) to (iv), or all if there are no more.

    Window classes take turns; within a class so do sky cells, and within a cell the bins of magnitude
    and colour. Each bin draws its sources by lot, with chances in proportion to their astrometric weight.
    The heaviest alone would crowd where the scans are densest, and leave the attitude elsewhere unobserved.
    """
    weight = solutions["astrometric_weight_al"] * solutions["astrometric_n_good_obs_al"]
    window_class = solutions["window_class"].astype(np.int64)
    cell = sky_cell(solutions, wanted // (WINDOW_CLASSES * _PRIMARIES_PER_SKY_CELL)) * WINDOW_CLASSES + window_class
    fine_bin = cell
    for name, own in (edges or bin_edges(sources, solutions)).items():
        fine_bin = fine_bin * _BINS[name] + np.sum(sources[name][:, None] >= own[window_class], axis=1)
    # Of exponential waits whose rates are the weights, each is the shortest with its share of the weight.
    wait = -np.log(uniform_hash(~sources["source_id"]))
    tie_break = 0.5 * wait / (wait + weight)
    turn = np.zeros(len(sources))
    for group in (fine_bin, cell, window_class, np.zeros_like(cell)):
        turn = rank_within(group, -(turn + tie_break))
    return turn < wanted


def _n_knots(mission: Mission) -> int:
    return int(mission.knots.n_intervals[~mission.is_excluded_segment].sum())


def _require_dense_enough(mission: Mission, primaries: np.ndarray, options: SolutionOptions) -> None:
    density = primaries["astrometric_matched_observations"].sum() / _n_knots(mission)
    if density < options.selection.min_transits_per_knot:
        raise SolutionError(
            f"Too few sources to solve the attitude: {len(primaries)} primaries give {density:.1f} transits per "
            f"knot interval (selection.min_transits_per_knot is {options.selection.min_transits_per_knot:g}). "
            "Bring more sources, or lengthen attitude.knot_interval_s."
        )
