"""Where each observed source lies in the scanning frame, exactly and in float64, a bundle at a time."""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import AC_RATE_UNIT_MAS_PER_S, MAS_PER_RAD, NS_PER_S, NS_PER_YEAR
from agis.instrument.attitude import Quaternion, turned
from agis.instrument.basic_angle import periodic_part_mas
from agis.instrument.bundles import Bundle, put_values, values_of
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Observations
from agis.instrument.rows import BUNDLE_COEFFICIENTS
from agis.instrument.spin import PHASE_STEPS
from agis.numerics.kernel import inlined, kernel, read_only
from agis.numerics.lanes import Lanes, double, fused, lane, lane_numbers
from agis.numerics.spline import b_spline
from agis.numerics.track import Track, four_components
from agis.numerics.vectors import Vector, dot, moved, rotated, scaled, vector_at
from agis.sky.ephemeris import SolarSystem
from agis.sky.source_model import Motions, Observer, proper_direction, source_partials
from agis.solver.equations.bundling import Timing, bundled

# Three spare lanes are evaluated at the places −1, 0 and +1, which gives every parabola for nothing.
_START, _MIDDLE, _END = SLOTS, SLOTS + 1, SLOTS + 2


class Pointing(NamedTuple):
    """Columns are observations; those of `across_partials` are the ones with an across-scan measurement."""

    first: Observations  # of each bundle
    bundles: np.ndarray
    across: np.ndarray
    place: np.ndarray
    on_board: np.ndarray  # (3, observation): the proper direction, without the corrective attitude
    periodic_widening_mas: np.ndarray
    along_partials: np.ndarray
    across_partials: np.ndarray

    @property
    def phi_rad(self) -> np.ndarray:
        return np.arctan2(self.on_board[1], self.on_board[0])

    @property
    def zeta_rad(self) -> np.ndarray:
        return np.arcsin(self.on_board[2])


class _Flight(NamedTuple):
    motions: Motions
    orbit: Track
    bodies: SolarSystem
    start_attitude: Track
    angles_mas: np.ndarray
    frame: np.ndarray  # the orientation, and the spin
    fourier_mas: np.ndarray


def pointing(mission: Mission, solution: InstrumentSolution, motions: Motions, observations: Observations) -> Pointing:
    bounds, first, timing, bundles, across = bundled(mission, observations)
    n, n_across = len(observations.source), np.diff(bounds)[bundles["across"] >= 0].sum()
    partials = np.empty((5, n)), np.empty((5, n_across))
    out = Pointing(first, bundles, across, np.empty(n), np.empty((3, n)), np.empty(n), *partials)
    angles_mas = mission.parts(solution.parameters_mas).attitude
    flight = _Flight(
        motions,
        mission.orbit,
        mission.bodies,
        mission.start_attitude,
        angles_mas,
        np.array(solution.frame),
        mission.basic_angle.fourier_mas,
    )
    _point(flight, timing, read_only(observations.time_ns), out)
    return out


@inlined
def _observer(orbit: Track, middle_ns: int, reach_ns: int, offset_ns: Lanes) -> Observer:
    x, y, z, _ = four_components(orbit, 0, middle_ns, reach_ns, offset_ns)
    _, vx, vy, vz = four_components(orbit, 2, middle_ns, reach_ns, offset_ns)
    return Observer(middle_ns, offset_ns, (x, y, z), (vx, vy, vz))


@inlined
def _attitude(flight: _Flight, timing: Timing, index: int, knot: int, place: Lanes, years: Lanes) -> Quaternion:
    reach_ns = timing.reach_ns[index]
    x, y, z, w = four_components(flight.start_attitude, 0, timing.middle_ns[index], reach_ns, place * reach_ns)
    knot_place = fused(place, timing.knot_slope[index], timing.knot_place[index])
    on_board_mas = double(0), double(0), double(0)
    for j in range(min(BUNDLE_COEFFICIENTS, len(flight.angles_mas) - knot)):
        on_board_mas = moved(on_board_mas, b_spline(knot_place + (1 - j)), vector_at(flight.angles_mas, knot + j, 0))
    in_sky_mas = moved(vector_at(flight.frame, 0, 0), years, vector_at(flight.frame, 1, 0))
    return turned(((x, y, z), w), in_sky_mas, on_board_mas)


@inlined
def _fit_parabola(start: float, middle: float, end: float, out: np.ndarray) -> None:
    out[0], out[1], out[2] = middle, (end - start) / 2, (end + start) / 2 - middle


@inlined
def _keep_parabola(values: Lanes, out: np.ndarray) -> None:
    _fit_parabola(lane(values, _START), lane(values, _MIDDLE), lane(values, _END), out)


@inlined
def _keep_partials(partials: tuple, bundle: Bundle, record: Bundle, out: np.ndarray) -> None:
    for k in range(len(partials)):
        put_values(bundle, out, k * out.shape[1] + record["start"], partials[k])
        _keep_parabola(partials[k], record["partials"][k])


@inlined
def _phase_steps(sun: Vector, at: int) -> float:
    return math.atan2(-lane(sun[1], at), lane(sun[0], at)) * (PHASE_STEPS / math.tau)


@inlined
def _keep_sun(sun: Vector, bundle: Bundle) -> None:
    middle = _phase_steps(sun, _MIDDLE)
    start, end = _phase_steps(sun, _START), _phase_steps(sun, _END)
    start -= PHASE_STEPS * np.rint((start - middle) / PHASE_STEPS)
    end -= PHASE_STEPS * np.rint((end - middle) / PHASE_STEPS)
    # The table starts at −π, and a whole turn more keeps the phase positive.
    shift = 1.5 * PHASE_STEPS
    _fit_parabola(start + shift, middle + shift, end + shift, bundle["spin_phase"])
    bundle["irradiance"] = 1 / lane(dot(sun, sun), _MIDDLE)


@kernel
def _point(flight: _Flight, timing: Timing, time_ns: np.ndarray, out: Pointing) -> None:
    for index in range(len(out.bundles)):
        start, middle_ns, reach_ns = out.bundles[index]["start"], timing.middle_ns[index], timing.reach_ns[index]
        for i in range(start + out.bundles[index]["first_slot"], start + out.bundles[index]["stop_slot"]):
            out.place[i] = (time_ns[i] - middle_ns) / reach_ns
    anchors = (lane_numbers() - _MIDDLE) * (1.5 > abs(lane_numbers() - _MIDDLE))  # noqa: SIM300

    for index in range(len(out.bundles)):
        bundle, source = out.bundles[index], out.first.source[index]
        start, middle_ns, reach_ns = bundle["start"], timing.middle_ns[index], timing.reach_ns[index]
        place = values_of(bundle, out.place, start) + anchors
        bundle["years"], bundle["half_years"] = (
            (middle_ns - flight.motions.epoch_ns) / NS_PER_YEAR,
            reach_ns / NS_PER_YEAR,
        )
        bundle["knot_place"][0], bundle["knot_place"][1] = timing.knot_place[index], timing.knot_slope[index]
        years = fused(place, reach_ns / NS_PER_YEAR, bundle["years"])

        observer = _observer(flight.orbit, middle_ns, reach_ns, place * reach_ns)
        direction, to_sun = proper_direction(flight.motions, source, observer, flight.bodies)
        axis_part, scalar_part = _attitude(flight, timing, index, bundle["knot"], place, years)
        seen, sun = rotated(axis_part, -scalar_part, direction), rotated(axis_part, -scalar_part, to_sun)
        for k in range(3):
            put_values(bundle, out.on_board, k * len(out.place) + start, seen[k])
        put_values(bundle, out.periodic_widening_mas, start, periodic_part_mas(flight.fourier_mas, years, sun))
        _keep_sun(sun, bundle)

        x, y, z = seen
        cos2_zeta = x * x + y * y
        sec_zeta = 1 / math.sqrt(cos2_zeta)
        _keep_parabola(z * sec_zeta, bundle["tan_zeta"])
        bundle["ac_rate_scale"] = (
            lane(cos2_zeta, _MIDDLE) * (MAS_PER_RAD * NS_PER_S / AC_RATE_UNIT_MAS_PER_S) / reach_ns
        )
        by_phi = rotated(axis_part, scalar_part, scaled(sec_zeta * sec_zeta, (-y, x, double(0))))
        _keep_partials(source_partials(flight.motions, source, observer, by_phi), bundle, bundle, out.along_partials)
        if bundle["across"] >= 0:
            by_zeta = rotated(axis_part, scalar_part, scaled(sec_zeta, (-z * x, -z * y, cos2_zeta)))
            partials = source_partials(flight.motions, source, observer, by_zeta)
            _keep_partials(partials, bundle, out.across[bundle["across"]], out.across_partials)
