"""Gathering a shard's observations into bundles, and placing those on the focal plane and on the knots."""

from typing import NamedTuple

import numpy as np

from agis.instrument.bundles import ACROSS_BUNDLE, BUNDLE, Breaks, bundle_bounds
from agis.instrument.mission import Mission
from agis.instrument.observations import Observations

# Even a bundle of one observation needs some length, for its across-scan rate.
_SHORTEST_REACH_NS = 1_000_000


class Timing(NamedTuple):
    """Per bundle."""

    middle_ns: np.ndarray
    reach_ns: np.ndarray
    knot_place: np.ndarray
    knot_slope: np.ndarray


class Bundled(NamedTuple):
    """The records lack what depends on the source and on the flight."""

    bounds: np.ndarray  # bundle i has the observations from bounds[i] up to bounds[i + 1]
    first: Observations
    timing: Timing
    bundles: np.ndarray
    across: np.ndarray


def bundled(mission: Mission, observations: Observations) -> Bundled:
    knots, plane = mission.knots, mission.focal_plane
    breaks = Breaks(
        np.union1d(mission.calibration.breaks_ns, knots.segments_ns[:, 0]),
        mission.calibration.mu_breaks,
        int(2 * knots.interval_ns[knots.n_intervals > 3].min(initial=2.0**60)) - 1,
    )
    bounds, n_early = bundle_bounds(observations, plane, breaks)
    first, counts = observations.take(bounds[:-1]), np.diff(bounds)
    half_ns = (observations.time_ns[bounds[1:] - 1] - first.time_ns) // 2
    middle_ns, reach_ns = first.time_ns + half_ns, np.maximum(half_ns + 1, _SHORTEST_REACH_NS)
    knot, fraction = knots.locate(first.time_ns)
    interval_ns = knots.interval_ns[np.searchsorted(knots.offsets, knot, side="right") - 1]
    timing = Timing(middle_ns, reach_ns, fraction + half_ns / interval_ns, reach_ns / interval_ns)

    slot, has_across = plane.slot_of_line[first.line], ~np.isnan(first.error_ac_mas)
    bundles, across = np.zeros(len(counts), BUNDLE), np.zeros(has_across.sum(), ACROSS_BUNDLE)
    bundles["start"], bundles["first_slot"], bundles["stop_slot"] = bounds[:-1] - slot, slot, slot + counts
    bundles["late_slot"] = slot + n_early
    bundles["row"], bundles["gated_row"] = plane.row_of_line[first.line], plane.gated_row_of_line[first.line]
    bundles["knot"], bundles["across"] = knot, np.where(has_across, np.cumsum(has_across) - 1, -1)
    across["start"] = np.cumsum(counts[has_across]) - (counts + slot)[has_across]
    return Bundled(bounds, first, timing, bundles, across)
