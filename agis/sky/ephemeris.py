"""The bodies that bend starlight, from ERFA's built-in ephemeris: nothing is downloaded."""

from typing import NamedTuple

import erfa
import numpy as np

from agis.constants import NS_PER_DAY, SUN_SCHWARZSCHILD_RADIUS_AU, TIME_ORIGIN_JD

# Name, ERFA's planet number, and the Sun's mass over that of the body with its moons (IAU 2009).
# Light from outside meets them roughly in this order.
BODIES = (
    ("Neptune", 8, 19_412.26),
    ("Uranus", 7, 22_902.98),
    ("Saturn", 6, 3_497.9018),
    ("Jupiter", 5, 1_047.348644),
    ("Mars", 4, 3_098_703.59),
    ("Sun", 0, 1.0),
    ("Mercury", 1, 6_023_600.0),
    ("Venus", 2, 408_523.719),
    ("Earth", 3, 328_900.56),
)
SUN = [name for name, _, _ in BODIES].index("Sun")

# Moving a body in a straight line for half this step misplaces it by under 0.1 µas of deflection.
_STEP_NS = NS_PER_DAY // 8


class SolarSystem(NamedTuple):
    """Barycentric positions (au) and velocities (au/day) on an even grid of times."""

    start_ns: int
    step_ns: int
    states: np.ndarray  # (time, body, 6)
    schwarzschild_radius_au: np.ndarray


def tdb_days(time_ns: np.ndarray) -> np.ndarray:
    """Return TDB days since the time origin, for times in TCB."""
    whole, part = erfa.tcbtdb(TIME_ORIGIN_JD, time_ns / NS_PER_DAY)
    return (whole - TIME_ORIGIN_JD) + part


def body_states(time_ns: np.ndarray) -> np.ndarray:
    """Return the barycentric state of every body at each time, as (time, body, 6)."""
    days = tdb_days(time_ns)

    def flat(state: np.ndarray) -> np.ndarray:
        return np.c_[state["p"], state["v"]]

    earth_from_sun, earth = map(flat, erfa.epv00(TIME_ORIGIN_JD, days))
    sun = earth - earth_from_sun
    known = {"Sun": sun, "Earth": earth}
    states = [
        known[name] if name in known else sun + flat(erfa.plan94(TIME_ORIGIN_JD, days, number))
        for name, number, _ in BODIES
    ]
    return np.stack(states, axis=1)


def solar_system(start_ns: int, end_ns: int) -> SolarSystem:
    """Tabulate the bodies over a span of time."""
    grid_ns = np.arange(start_ns, end_ns + 2 * _STEP_NS, _STEP_NS)
    radius_au = SUN_SCHWARZSCHILD_RADIUS_AU / np.array([ratio for _, _, ratio in BODIES])
    return SolarSystem(int(start_ns), _STEP_NS, body_states(grid_ns), radius_au)
