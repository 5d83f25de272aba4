"""Where each observed source lies in the scanning frame, in float64, a bundle at a time.

A source's proper direction and partials change slowly. They are computed at three anchors, the places −1, 0 and +1 of
a bundle, and a parabola gives them in between, to 0.001 µas. The attitude is computed for every observation.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import AC_RATE_UNIT_MAS_PER_S, MAS_PER_RAD, NS_PER_S, NS_PER_YEAR
from agis.instrument.attitude import Quaternion, turned
from agis.instrument.basic_angle import periodic_part_mas
from agis.instrument.bundles import Bundle, put_values, values_of
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import InstrumentSolution
from agis.instrument.observations import Observations
from agis.instrument.rows import BUNDLE_COEFFICIENTS, knot_weights_at
from agis.instrument.spin import PHASE_STEPS
from agis.kinds.centroids.flight import Flight
from agis.numerics.kernel import inlined, kernel, read_only, signed, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    fused,
    lane,
    lane_numbers,
    load_first,
    narrowed,
    prefetch,
    store,
    store_first,
)
from agis.numerics.track import Stretch, Track, four_components, prefetch_nodes
from agis.numerics.vectors import Vector, dot, moved, rotated, scaled, vector_at
from agis.sky.ephemeris import SolarSystem
from agis.sky.source_model import Motions, Observer, proper_direction, source_partials
from agis.solver.equations.bundling import Timing, bundled

# The last CCD shares four lanes with the three anchors. The others have eight lanes to themselves.
_LAST_SLOT, _FOUR = SLOTS - 1, 4
_START, _MIDDLE, _END = 1, 2, 3
# Only the transits of a mission at a small scale last longer than twice this, and they get no parabola.
_LONGEST_REACH_NS = 1800 * NS_PER_S
_BUNDLES_AHEAD, _NODES_OF_A_BUNDLE = 2, 5


class Pointing(NamedTuple):
    """Columns are observations; those of `across_partials` are the ones with an across-scan measurement."""

    bounds: np.ndarray  # bundle i has the observations from bounds[i] up to bounds[i + 1]
    first: Observations  # of each bundle
    bundles: np.ndarray
    across: np.ndarray
    place: np.ndarray
    beyond_line_rad: np.ndarray  # φ less its line's nominal φ, without the corrective attitude; exact up to 3°
    sin_zeta: np.ndarray
    periodic_widening_mas: np.ndarray
    along_partials: np.ndarray
    across_partials: np.ndarray

    @property
    def zeta_rad(self) -> np.ndarray:
        return np.arcsin(self.sin_zeta)


class _Given(NamedTuple):
    motions: Motions
    orbit: Track
    bodies: SolarSystem
    start_attitude: Track
    angles_mas: np.ndarray
    frame: np.ndarray  # the orientation, and the spin
    fourier_mas: np.ndarray
    line_axes: np.ndarray  # (gated row, 2, lane): cos φ and sin φ
    attitude_nodes: np.ndarray  # per bundle: guesses at the node before it
    orbit_nodes: np.ndarray


def pointing(mission: Flight, solution: InstrumentSolution, motions: Motions, observations: Observations) -> Pointing:
    bounds, first, timing, bundles, across = bundled(mission, observations)
    n, n_across = len(observations.source), np.diff(bounds)[bundles["across"] >= 0].sum()
    partials = np.empty((5, n)), np.empty((5, n_across))
    out = Pointing(bounds, first, bundles, across, np.empty(n), np.empty(n), np.empty(n), np.empty(n), *partials)
    phi_rad, start_ns = np.radians(mission.nominal_phi_deg), timing.middle_ns - timing.reach_ns
    flight = _Given(
        motions,
        mission.orbit,
        mission.bodies,
        mission.start_attitude,
        mission.parts(solution.parameters_mas).attitude,
        np.array(solution.frame),
        mission.basic_angle.fourier_mas,
        mission.focal_plane.lanes_by_gated_row(np.c_[np.cos(phi_rad), np.sin(phi_rad)], np.float64),
        mission.start_attitude.nodes_before(start_ns),
        mission.orbit.nodes_before(start_ns),
    )
    _point(flight, timing, read_only(observations.time_ns), out)
    return out


@inlined
def _observer(flight: _Given, timing: Timing, index: int, place: Lanes) -> Observer:
    stretch = Stretch(timing.middle_ns[index], timing.reach_ns[index], flight.orbit_nodes[index])
    offset_ns = place * stretch.reach_ns
    x, y, z, _ = four_components(flight.orbit, 0, stretch, offset_ns)
    _, vx, vy, vz = four_components(flight.orbit, 2, stretch, offset_ns)
    return Observer(stretch.middle_ns, offset_ns, (x, y, z), (vx, vy, vz))


@inlined
def _years(flight: _Given, timing: Timing, index: int, place: Lanes) -> Lanes:
    since_epoch_ns = timing.middle_ns[index] - flight.motions.epoch_ns
    return fused(place, timing.reach_ns[index], since_epoch_ns) * (1 / NS_PER_YEAR)


@inlined
def _attitude(flight: _Given, timing: Timing, index: int, knot: int, place: Lanes) -> Quaternion:
    stretch = Stretch(timing.middle_ns[index], timing.reach_ns[index], flight.attitude_nodes[index])
    x, y, z, w = four_components(flight.start_attitude, 0, stretch, place * stretch.reach_ns)
    weights = knot_weights_at(fused(place, timing.knot_slope[index], timing.knot_place[index]))
    on_board_mas = scaled(weights[0], vector_at(flight.angles_mas, unsigned(knot), 0))
    for j in range(1, BUNDLE_COEFFICIENTS):
        # Those beyond the spline's end have no weight.
        coefficient = unsigned(min(knot + j, len(flight.angles_mas) - 1))
        on_board_mas = moved(on_board_mas, weights[j], vector_at(flight.angles_mas, coefficient, 0))
    years = _years(flight, timing, index, place)
    in_sky_mas = moved(vector_at(flight.frame, 0, 0), years, vector_at(flight.frame, 1, 0))
    return turned(((x, y, z), w), in_sky_mas, on_board_mas)


@inlined
def _parabola(start: float, middle: float, end: float) -> Vector:
    return middle, (end - start) / 2, (end + start) / 2 - middle


@inlined
def _through_anchors(values: Lanes) -> Vector:
    return _parabola(lane(values, _START), lane(values, _MIDDLE), lane(values, _END))


@inlined
def _between(values: Lanes, place: Lanes) -> Lanes:
    middle, slope, curvature = _through_anchors(values)
    return fused(fused(place, curvature, slope), place, middle)


@inlined
def _vector_between(vector: Vector, place: Lanes) -> Vector:
    return _between(vector[0], place), _between(vector[1], place), _between(vector[2], place)


@inlined
def _keep_partials(partials: tuple, place: Lanes, bundle: Bundle, record: Bundle, out: np.ndarray) -> None:
    for k in range(len(partials)):
        put_values(bundle, out, k * out.shape[1] + record["start"], _between(partials[k], place))
        own = record["partials"][k]
        own[0], own[1], own[2] = _through_anchors(partials[k])


@inlined
def _keep_sun(sun: Vector, bundle: Bundle) -> None:
    x, y, steps_per_rad = lane(sun[0], _MIDDLE), lane(sun[1], _MIDDLE), PHASE_STEPS / math.tau
    sine = (sun[0] * y - sun[1] * x) / math.sqrt((x * x + y * y) * fused(sun[0], sun[0], sun[1] * sun[1]))
    _, slope, curvature = _through_anchors(_small_arcsine(sine) * steps_per_rad)
    # The table starts at −π, and a whole turn more keeps the phase positive.
    phase = bundle["spin_phase"]
    phase[0], phase[1], phase[2] = math.atan2(-y, x) * steps_per_rad + 1.5 * PHASE_STEPS, slope, curvature
    bundle["irradiance"] = 1 / lane(dot(sun, sun), _MIDDLE)


@inlined
def _small_arcsine(sine: Lanes) -> Lanes:
    square = sine * sine
    return fused(fused(fused(fused(square, 35 / 1152, 5 / 112), square, 3 / 40), square, 1 / 6) * square, sine, sine)


@inlined
def _beyond_line_rad(seen: Vector, cos: Lanes, sin: Lanes) -> Lanes:
    x, y, _ = seen
    return _small_arcsine(fused(y, cos, -x * sin) / math.sqrt(fused(x, x, y * y)))


@inlined
def _put(bundle: Bundle, out: np.ndarray, early: Lanes, last: Lanes) -> None:
    store(out, bundle["start"], bundle["first_slot"], bundle["stop_slot"], early)
    if bundle["stop_slot"] == SLOTS:
        store_first(out, bundle["start"] + _LAST_SLOT, 1, last)


@inlined
def _by_phi(attitude: Quaternion, seen: Vector) -> Vector:
    """Return the derivative of φ by the proper direction."""
    x, y, _ = seen
    return rotated(attitude[0], attitude[1], scaled(1 / (x * x + y * y), (-y, x, 0.0 * x)))


@inlined
def _by_zeta(attitude: Quaternion, seen: Vector) -> Vector:
    x, y, z = seen
    cos2_zeta = x * x + y * y
    return rotated(attitude[0], attitude[1], scaled(1 / math.sqrt(cos2_zeta), (-z * x, -z * y, cos2_zeta)))


@inlined
def _keep_derivatives(
    flight: _Given, index: int, observer: Observer, attitude: Quaternion, seen: Vector, out: Pointing
) -> None:
    """The lanes are those of the anchors."""
    bundle, source, (x, y, z) = out.bundles[index], out.first.source[index], seen
    place, cos2_zeta, tan_zeta = values_of(bundle, out.place, bundle["start"]), x * x + y * y, bundle["tan_zeta"]
    tan_zeta[0], tan_zeta[1], tan_zeta[2] = _through_anchors(z / math.sqrt(cos2_zeta))
    per_unit_rate = MAS_PER_RAD * NS_PER_S / AC_RATE_UNIT_MAS_PER_S / lane(observer.offset_ns, _END)
    bundle["ac_rate_scale"] = lane(cos2_zeta, _MIDDLE) * per_unit_rate
    partials = source_partials(flight.motions, source, observer, _by_phi(attitude, seen))
    _keep_partials(partials, place, bundle, bundle, out.along_partials)
    if bundle["across"] >= 0:
        partials = source_partials(flight.motions, source, observer, _by_zeta(attitude, seen))
        _keep_partials(partials, place, bundle, out.across[bundle["across"]], out.across_partials)


@inlined
def _put_exact_partials(
    flight: _Given, index: int, observer: Observer, attitude: Quaternion, seen: Vector, out: Pointing
) -> None:
    """The lanes are those of all CCDs but the last, which lies on an anchor."""
    bundle, source = out.bundles[index], out.first.source[index]
    for is_across in range(1 + (bundle["across"] >= 0)):
        gradient = _by_zeta(attitude, seen) if is_across else _by_phi(attitude, seen)
        rows = out.across_partials if is_across else out.along_partials
        start = out.across[bundle["across"]]["start"] if is_across else bundle["start"]
        for k, values in enumerate(source_partials(flight.motions, source, observer, gradient)):
            store(rows, k * rows.shape[1] + start, bundle["first_slot"], bundle["stop_slot"], values)


@inlined
def _prefetch_flight(flight: _Given, timing: Timing, bundles: np.ndarray, index: int) -> None:
    bodies, later = flight.bodies, min(index + _BUNDLES_AHEAD, len(bundles) - 1)
    prefetch_nodes(flight.start_attitude, flight.attitude_nodes[later], _NODES_OF_A_BUNDLE)
    prefetch_nodes(flight.orbit, flight.orbit_nodes[later], 2)
    for start in range(0, 3 * BUNDLE_COEFFICIENTS, 8):
        prefetch(flight.angles_mas, 3 * bundles[later]["knot"] + start)
    node, size = int((timing.middle_ns[later] - bodies.start_ns) / bodies.step_ns + 0.5), bodies.states[0].size
    for start in range(0, size + 7, 8):
        prefetch(bodies.states, node * size + start)


@kernel
def _point(flight: _Given, timing: Timing, time_ns: np.ndarray, out: Pointing) -> None:
    for index in range(len(out.bundles)):
        bundle, middle_ns, reach_ns = out.bundles[index], timing.middle_ns[index], timing.reach_ns[index]
        for i in range(
            unsigned(bundle["start"] + bundle["first_slot"]), unsigned(bundle["start"] + bundle["stop_slot"])
        ):
            out.place[i] = (time_ns[i] - middle_ns) / reach_ns
        bundle["years"], bundle["half_years"] = (
            (middle_ns - flight.motions.epoch_ns) / NS_PER_YEAR,
            reach_ns / NS_PER_YEAR,
        )
        bundle["knot_place"][0], bundle["knot_place"][1] = timing.knot_place[index], timing.knot_slope[index]
    numbers = narrowed(lane_numbers(), 0, _FOUR)
    anchors = (numbers - _MIDDLE) * (numbers > 0)

    for index in range(len(out.bundles)):
        _prefetch_flight(flight, timing, out.bundles, index)
        bundle = out.bundles[index]
        place = values_of(bundle, out.place, bundle["start"])
        early, last = narrowed(place, 0, _LAST_SLOT), narrowed(place, _LAST_SLOT, _FOUR) + anchors

        observer = _observer(flight, timing, index, last)
        direction, to_sun = proper_direction(flight.motions, out.first.source[index], observer, flight.bodies)
        attitude = axis_part, scalar_part = _attitude(flight, timing, index, bundle["knot"], last)
        last_seen, last_sun = rotated(axis_part, -scalar_part, direction), rotated(axis_part, -scalar_part, to_sun)
        _keep_sun(last_sun, bundle)
        _keep_derivatives(flight, index, observer, attitude, last_seen, out)

        early_attitude = early_axis, early_scalar = _attitude(flight, timing, index, bundle["knot"], early)
        if timing.reach_ns[index] <= _LONGEST_REACH_NS:
            seen = rotated(early_axis, -early_scalar, _vector_between(direction, early))
        else:
            early_observer = _observer(flight, timing, index, early)
            exact, _ = proper_direction(flight.motions, out.first.source[index], early_observer, flight.bodies)
            seen = rotated(early_axis, -early_scalar, exact)
            _put_exact_partials(flight, index, early_observer, early_attitude, seen, out)
        sun = rotated(early_axis, -early_scalar, _vector_between(to_sun, early))
        row = signed(bundle["gated_row"]) * (2 * WIDTH)
        cos, sin = load_first(flight.line_axes, row, WIDTH), load_first(flight.line_axes, row + WIDTH, WIDTH)
        _put(
            bundle,
            out.beyond_line_rad,
            _beyond_line_rad(seen, narrowed(cos, 0, _LAST_SLOT), narrowed(sin, 0, _LAST_SLOT)),
            _beyond_line_rad(last_seen, lane(cos, _LAST_SLOT), lane(sin, _LAST_SLOT)),
        )
        _put(bundle, out.sin_zeta, seen[2], last_seen[2])
        _put(
            bundle,
            out.periodic_widening_mas,
            periodic_part_mas(flight.fourier_mas, _years(flight, timing, index, early), sun),
            periodic_part_mas(flight.fourier_mas, _years(flight, timing, index, last), last_sun),
        )
