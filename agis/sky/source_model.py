"""Where a source appears to a moving observer (Lindegren et al. 2012, Sect. 3.2).

The chain is that of ERFA's pmpx, ldn and ab. All vectors are ICRS; distances are in au.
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
from agis.numerics.vectors import Vector, dot, moved, scaled, store, unit, vector_at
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


@inlined
def _barycentric_years(motions: Motions, source: int, time_ns: int, observer: Vector) -> float:
    """Return the time from the reference epoch until the light reaches the barycentre (Rømer delay)."""
    delay_years = dot(vector_at(motions.outward, source, 0), observer) * LIGHT_YEARS_PER_AU
    return (time_ns - motions.epoch_ns) / NS_PER_YEAR + delay_years


@inlined
def _line_of_sight(motions: Motions, source: int, years: float, observer: Vector) -> Vector:
    """Return the vector from observer to source, after space motion and parallax."""
    place = moved(vector_at(motions.outward, source, 0), years, vector_at(motions.velocity_per_year, source, 0))
    return moved(place, -motions.parallax_rad[source], observer)


@inlined
def _body_state(bodies: SolarSystem, body: int, time_ns: int) -> tuple[Vector, Vector]:
    node = (time_ns - bodies.start_ns + bodies.step_ns // 2) // bodies.step_ns
    node = min(max(node, 0), len(bodies.states) - 1)
    days = (time_ns - bodies.start_ns - node * bodies.step_ns) / NS_PER_DAY
    velocity = vector_at(bodies.states[node], body, 3)
    return moved(vector_at(bodies.states[node], body, 0), days, velocity), velocity


@inlined
def _deflected(direction: Vector, from_body: Vector, body_velocity: Vector, radius_au: float) -> Vector:
    """Bend light round one body of the given Schwarzschild radius, placed where the ray passed it."""
    passage_days = min(dot(direction, from_body) / LIGHT_AU_PER_DAY, 0.0)
    from_body = moved(from_body, -passage_days, body_velocity)
    distance_au = math.sqrt(dot(from_body, from_body))
    if distance_au < _INSIDE_BODY_AU:
        return direction
    along_au = dot(direction, from_body)
    bend = radius_au / (distance_au * max(distance_au + along_au, _DEFLECTION_LIMITER * distance_au))
    return moved(direction, bend, moved(from_body, -along_au, direction))


@inlined
def _aberrated(direction: Vector, beta: Vector, sun_potential: float) -> Vector:
    """Lorentz-transform a direction to an observer at velocity `beta` (c) in the potential 2GM/(c²r)."""
    inverse_gamma = math.sqrt(1 - dot(beta, beta))
    along = dot(direction, beta)
    boosted = moved(scaled(inverse_gamma, direction), 1 + along / (1 + inverse_gamma), beta)
    return unit(moved(boosted, sun_potential, moved(beta, -along, direction)))


class Apparent(NamedTuple):
    """Per sighting: the proper direction to the source, and the geometric vector to the Sun (au)."""

    direction: np.ndarray
    to_sun_au: np.ndarray


def apparent(motions: Motions, sightings: Sightings, bodies: SolarSystem) -> Apparent:
    out = Apparent(np.empty((len(sightings.source), 3)), np.empty((len(sightings.source), 3)))
    _fill_apparent(motions, sightings, bodies, out)
    return out


@kernel
def _fill_apparent(motions: Motions, sightings: Sightings, bodies: SolarSystem, out: Apparent) -> None:
    for i in range(len(sightings.source)):
        source, time_ns = sightings.source[i], sightings.time_ns[i]
        observer = vector_at(sightings.observer, i, 0)
        years = _barycentric_years(motions, source, time_ns, observer)
        direction = unit(_line_of_sight(motions, source, years, observer))
        for body in range(len(bodies.schwarzschild_radius_au)):
            position, velocity = _body_state(bodies, body, time_ns)
            from_body = moved(observer, -1.0, position)
            direction = _deflected(direction, from_body, velocity, bodies.schwarzschild_radius_au[body])
            if body == SUN:
                store(out.to_sun_au, i, scaled(-1.0, from_body))
        to_sun = vector_at(out.to_sun_au, i, 0)
        sun_potential = bodies.schwarzschild_radius_au[SUN] / math.sqrt(dot(to_sun, to_sun))
        beta = scaled(1 / LIGHT_AU_PER_DAY, vector_at(sightings.observer, i, 3))
        store(out.direction, i, _aberrated(direction, beta, sun_potential))


def source_partials(motions: Motions, sightings: Sightings, gradient: np.ndarray) -> np.ndarray:
    """Return the derivatives of a measured angle by the five corrections (mas per mas, or per mas/yr).

    `gradient` is the derivative of that angle by the proper direction. The change of the light
    deflection with position, about 1e-7 of the whole, is left out.
    """
    partials = np.empty((len(sightings.source), 5))
    _fill_partials(motions, sightings, gradient, partials)
    return partials


@kernel
def _fill_partials(motions: Motions, sightings: Sightings, gradient: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        source = sightings.source[i]
        observer = vector_at(sightings.observer, i, 0)
        years = _barycentric_years(motions, source, sightings.time_ns[i], observer)
        sight = _line_of_sight(motions, source, years, observer)
        direction = unit(sight)

        # Carry the gradient back through aberration, which magnifies, and the normalisation.
        magnification = 1 / (1 + dot(direction, vector_at(sightings.observer, i, 3)) / LIGHT_AU_PER_DAY)
        pull = vector_at(gradient, i, 0)
        pull = scaled(magnification / dot(sight, direction), moved(pull, -dot(pull, direction), direction))

        east, north = vector_at(motions.east, source, 0), vector_at(motions.north, source, 0)
        velocity = vector_at(motions.velocity_per_year, source, 0)
        outward_pull = dot(pull, vector_at(motions.outward, source, 0))
        recession = 1 + years * motions.radial_au_per_year[source] * motions.parallax_rad[source]
        out[i, RA] = recession * dot(pull, east) - years * outward_pull * dot(velocity, east)
        out[i, DEC] = recession * dot(pull, north) - years * outward_pull * dot(velocity, north)
        out[i, PARALLAX] = years * motions.radial_au_per_year[source] * outward_pull - dot(pull, observer)
        out[i, PMRA] = years * dot(pull, east)
        out[i, PMDEC] = years * dot(pull, north)
