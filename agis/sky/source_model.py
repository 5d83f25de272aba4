"""Where a source appears to a moving observer (Lindegren et al. 2012, Sect. 3.2).

The chain is that of ERFA's pmpx, ldn and ab. All vectors are ICRS; distances are in au. The functions
take one sighting, or `Lanes` of sightings of one source that lie within hours of each other.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import (
    AU_PER_YEAR_PER_KM_PER_S,
    LIGHT_AU_PER_DAY,
    LIGHT_YEARS_PER_AU,
    NS_PER_DAY,
    NS_PER_YEAR,
    RAD_PER_MAS,
)
from agis.numerics.kernel import inlined, kernel
from agis.numerics.vectors import Vector, dot, moved, scaled, store_vector, unit, vector_at
from agis.sky.coordinates import DEC, PARALLAX, PMDEC, PMRA, RA, triad
from agis.sky.ephemeris import SUN, SolarSystem

# Within about 8″ of a body's centre, deep inside any disc that matters, the bending is damped.
_DEFLECTION_LIMITER = 3e-10
# An orbit that runs through a body, such as a geocentric one, is not deflected by that body.
_INSIDE_BODY_AU = 1e-4


class Motions(NamedTuple):
    """Sources in uniform space motion, in units of each one's distance at the reference epoch."""

    epoch_ns: int
    east: np.ndarray
    north: np.ndarray
    outward: np.ndarray
    velocity_per_year: np.ndarray
    parallax_rad: np.ndarray
    radial_au_per_year: np.ndarray

    @classmethod
    def of(cls, astrometry: np.ndarray, radial_velocity_km_s: np.ndarray, epoch_ns: int) -> "Motions":
        east, north, outward = triad(astrometry[:, RA], astrometry[:, DEC])
        radial = radial_velocity_km_s * AU_PER_YEAR_PER_KM_PER_S
        radial_mas_per_year = (radial * astrometry[:, PARALLAX])[:, None]
        velocity = astrometry[:, [PMRA]] * east + astrometry[:, [PMDEC]] * north + radial_mas_per_year * outward
        parallax_rad = RAD_PER_MAS * astrometry[:, PARALLAX]
        return cls(epoch_ns, east, north, outward, RAD_PER_MAS * velocity, parallax_rad, radial)


class Sightings(NamedTuple):
    """Which source is seen when, and from where: barycentric position (au) and velocity (au/day)."""

    source: np.ndarray
    time_ns: np.ndarray
    observer: np.ndarray


class Observer(NamedTuple):
    """Where a sighting is made, at `offset_ns` after `time_ns`."""

    time_ns: int
    offset_ns: float
    position_au: Vector
    velocity_au_per_day: Vector


@inlined
def _barycentric_years(motions: Motions, source: int, observer: Observer) -> float:
    """Return the time from the reference epoch until the light reaches the barycentre (Rømer delay)."""
    delay_years = dot(vector_at(motions.outward, source, 0), observer.position_au) * LIGHT_YEARS_PER_AU
    return (observer.offset_ns + (observer.time_ns - motions.epoch_ns)) * (1 / NS_PER_YEAR) + delay_years


@inlined
def _line_of_sight(motions: Motions, source: int, years: float, observer: Vector) -> Vector:
    """Return the vector from observer to source, after space motion and parallax."""
    place = moved(vector_at(motions.outward, source, 0), years, vector_at(motions.velocity_per_year, source, 0))
    return moved(place, -motions.parallax_rad[source], observer)


@inlined
def _from_body(bodies: SolarSystem, body: int, node: int, days: float, observer: Observer) -> Vector:
    position = moved(vector_at(bodies.states[node], body, 0), days, vector_at(bodies.states[node], body, 3))
    return moved(observer.position_au, -1.0, position)


@inlined
def _bend(direction: Vector, from_body: Vector, body_velocity: Vector, radius_au: float) -> tuple[float, Vector]:
    """Return the deflection by a body of this Schwarzschild radius, placed where the ray passed it, in two factors."""
    passage_days = min(dot(direction, from_body) * (1 / LIGHT_AU_PER_DAY), 0.0)
    from_body = moved(from_body, -passage_days, body_velocity)
    distance_au = max(math.sqrt(dot(from_body, from_body)), _INSIDE_BODY_AU)
    along_au = dot(direction, from_body)
    bend = radius_au / (distance_au * max(distance_au + along_au, _DEFLECTION_LIMITER * distance_au))
    return bend * (distance_au > _INSIDE_BODY_AU), moved(from_body, -along_au, direction)


@inlined
def _bent_by(bodies: SolarSystem, first: int, stop: int, moment: tuple[int, float, Observer], ray: Vector) -> Vector:
    """These bodies all bend the same ray, so that none waits for another."""
    direction, (node, days, observer) = ray, moment
    for body in range(first, stop):
        from_body, velocity = _from_body(bodies, body, node, days, observer), vector_at(bodies.states[node], body, 3)
        size, away = _bend(ray, from_body, velocity, bodies.schwarzschild_radius_au[body])
        direction = moved(direction, size, away)
    return direction


@inlined
def _aberrated(direction: Vector, beta: Vector, sun_potential: float) -> Vector:
    """Lorentz-transform a direction to an observer at velocity `beta` (c) in the potential 2GM/(c²r)."""
    inverse_gamma = math.sqrt(1 - dot(beta, beta))
    along = dot(direction, beta)
    boosted = moved(scaled(inverse_gamma, direction), 1 + along / (1 + inverse_gamma), beta)
    return unit(moved(boosted, sun_potential, moved(beta, -along, direction)))


@inlined
def proper_direction(motions: Motions, source: int, observer: Observer, bodies: SolarSystem) -> tuple[Vector, Vector]:
    """Return the direction in which a source is seen, and the geometric vector to the Sun (au)."""
    years = _barycentric_years(motions, source, observer)
    direction = unit(_line_of_sight(motions, source, years, observer.position_au))
    node = (observer.time_ns - bodies.start_ns + bodies.step_ns // 2) // bodies.step_ns
    node = min(max(node, 0), len(bodies.states) - 1)
    days = (observer.offset_ns + (observer.time_ns - bodies.start_ns - node * bodies.step_ns)) * (1 / NS_PER_DAY)
    moment = node, days, observer
    direction = _bent_by(bodies, SUN, SUN + 1, moment, _bent_by(bodies, 0, SUN, moment, direction))
    direction = _bent_by(bodies, SUN + 1, len(bodies.schwarzschild_radius_au), moment, direction)
    to_sun = scaled(-1.0, _from_body(bodies, SUN, node, days, observer))
    sun_potential = bodies.schwarzschild_radius_au[SUN] / math.sqrt(dot(to_sun, to_sun))
    return _aberrated(direction, scaled(1 / LIGHT_AU_PER_DAY, observer.velocity_au_per_day), sun_potential), to_sun


@inlined
def source_partials(motions: Motions, source: int, observer: Observer, gradient: Vector) -> tuple:
    """Return the derivatives of a measured angle by the five corrections (mas per mas, or per mas/yr).

    `gradient` is the derivative of that angle by the proper direction. The change of the light
    deflection with position, about 1e-7 of the whole, is left out.
    """
    years = _barycentric_years(motions, source, observer)
    sight = _line_of_sight(motions, source, years, observer.position_au)
    direction = unit(sight)
    # Carry the gradient back through aberration, which magnifies, and the normalisation.
    shrinking = (1 + dot(direction, observer.velocity_au_per_day) * (1 / LIGHT_AU_PER_DAY)) * dot(sight, direction)
    pull = scaled(1 / shrinking, moved(gradient, -dot(gradient, direction), direction))

    east, north = vector_at(motions.east, source, 0), vector_at(motions.north, source, 0)
    velocity = vector_at(motions.velocity_per_year, source, 0)
    outward_pull = dot(pull, vector_at(motions.outward, source, 0))
    recession = 1 + years * (motions.radial_au_per_year[source] * motions.parallax_rad[source])
    return (
        recession * dot(pull, east) - years * outward_pull * dot(velocity, east),
        recession * dot(pull, north) - years * outward_pull * dot(velocity, north),
        years * motions.radial_au_per_year[source] * outward_pull - dot(pull, observer.position_au),
        years * dot(pull, east),
        years * dot(pull, north),
    )


def proper_directions(motions: Motions, sightings: Sightings, bodies: SolarSystem) -> np.ndarray:
    out = np.empty((len(sightings.source), 3))
    _fill_directions(motions, sightings, bodies, out)
    return out


@kernel
def _fill_directions(motions: Motions, sightings: Sightings, bodies: SolarSystem, out: np.ndarray) -> None:
    for i in range(len(out)):
        state = sightings.observer
        observer = Observer(sightings.time_ns[i], 0.0, vector_at(state, i, 0), vector_at(state, i, 3))
        store_vector(out, i, proper_direction(motions, sightings.source[i], observer, bodies)[0])
