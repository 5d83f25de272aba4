"""Bundles: the successive CCD observations of a transit that share their gate, window class and granules.

A bundle is the unit of the kernels, with an observation in each of the first nine lanes. It is mostly a
whole transit. Its `place` runs from −1 at its first observation to +1 at its last, and
whatever changes slowly is kept as a parabola in that place: value, slope and curvature.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.focal_plane import FocalPlane
from agis.instrument.observations import Observations
from agis.numerics.kernel import inlined, kernel, read_only, unsigned
from agis.numerics.lanes import Lanes, fused, load, store
from agis.numerics.search import edges_up_to

_PARTIALS = ("partials", np.float32, (5, 3))  # by the source's five corrections
BUNDLE = np.dtype(
    [
        ("years", np.float64),  # of its middle, from the reference epoch
        ("half_years", np.float32),
        ("start", np.int32),  # the observation that slot 0 would hold
        ("across", np.int32),  # its ACROSS_BUNDLE, or −1
        ("knot", np.int32),  # the first of the six attitude coefficients that can act
        ("knot_place", np.float32, (2,)),  # knot intervals since that one began to act: value and slope
        ("tan_zeta", np.float32, (3,)),
        ("ac_rate_scale", np.float32),  # turns the slope of tan ζ into the factor `ac_rate`
        ("spin_phase", np.float32, (3,)),  # in steps of the spin table
        ("irradiance", np.float32),
        _PARTIALS,
        ("row", np.uint16),
        ("gated_row", np.uint16),
        ("first_slot", np.uint8),
        ("late_slot", np.uint8),  # the first beyond an edge between pixel columns, or else `stop_slot`
        ("stop_slot", np.uint8),
    ],
    align=True,
)
ACROSS_BUNDLE = np.dtype([("start", np.int32), _PARTIALS], align=True)
Bundle = np.void


class Breaks(NamedTuple):
    """The times that a bundle may not reach across, the pixel columns of which it may cross one, and its span."""

    time_ns: np.ndarray
    mu: np.ndarray
    longest_ns: int


def bundle_bounds(observations: Observations, plane: FocalPlane, breaks: Breaks) -> tuple[np.ndarray, np.ndarray]:
    """Return the bundles' offsets among the observations, and how many of each lie before an edge in `mu`."""
    offsets, n_early = np.empty(len(observations.source) + 1, np.int64), np.empty(len(observations.source), np.uint8)
    # Successive slots of one gated row get successive numbers, and no others do.
    sequence = plane.gated_row_of_line * 16 + plane.slot_of_line
    count = _find_bounds(Observations(*map(read_only, observations)), sequence, breaks, offsets, n_early)
    return offsets[: count + 1], n_early[:count]


@kernel
def _find_bounds(
    observations: Observations, sequence: np.ndarray, breaks: Breaks, offsets: np.ndarray, n_early: np.ndarray
) -> int:
    source, transit_id, time_ns, line, window_class, mu, _, error_ac_mas = observations
    count = first = period = column = 0
    while first < len(source):
        period, column = edges_up_to(breaks.time_ns, time_ns[first], period), edges_up_to(breaks.mu, mu[first], column)
        last_ns = time_ns[first] + breaks.longest_ns
        last_ns = min(last_ns, breaks.time_ns[period] - 1) if period < len(breaks.time_ns) else last_ns
        (low, high), stop, late = _between(breaks.mu, column), first + 1, 0
        while stop < len(source):
            i, before = unsigned(stop), unsigned(stop - 1)
            if not (
                (sequence[unsigned(line[i])] == sequence[unsigned(line[before])] + 1)
                & (source[i] == source[before])
                & (transit_id[i] == transit_id[before])
                & (window_class[i] == window_class[before])
                & (np.isnan(error_ac_mas[i]) == np.isnan(error_ac_mas[before]))
                & (time_ns[first] <= time_ns[i] <= last_ns)
            ):
                break
            if mu[i] < low or mu[i] >= high:
                if late:
                    break
                late, (low, high) = stop, _between(breaks.mu, edges_up_to(breaks.mu, mu[i], column))
            stop += 1
        offsets[count], n_early[count] = first, (late if late else stop) - first
        count, first = count + 1, stop
    offsets[count] = len(source)
    return count


@inlined
def _between(edges: np.ndarray, count: int) -> tuple[float, float]:
    """Return the range of the values that have so many edges up to them."""
    return edges[count - 1] if count else -np.inf, edges[count] if count < len(edges) else np.inf


@inlined
def values_of(bundle: Bundle, array: np.ndarray, start: int) -> Lanes:
    """Return a bundle's part of an array with one value per observation; `start` is that of slot 0."""
    return load(array, start, bundle["first_slot"], bundle["stop_slot"])


@inlined
def put_values(bundle: Bundle, array: np.ndarray, start: int, values: Lanes) -> None:
    store(array, start, bundle["first_slot"], bundle["stop_slot"], values)


@inlined
def parabola(coefficients: np.ndarray, place: Lanes) -> Lanes:
    return fused(fused(place, coefficients[2], coefficients[1]), place, coefficients[0])
