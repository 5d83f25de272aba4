"""Gaia's scanning law from 2014-07-25 to 2025-01-15, with the spin slowed for a scaled mission.

The segments' phases are those that reproduce ESA's forecasts of transits (GOST).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_DAY, NS_PER_S, TIME_ORIGIN_JD
from agis.errors import InputError

SOLAR_ASPECT_ANGLE_DEG = 45.0
SPIN_RATE_RAD_PER_S = 2.906967072617e-4 * (1 - 1.550519768e-8)  # per second of TCB
_OBLIQUITY_RAD = np.radians(23.4392808)
_XI = np.radians(SOLAR_ASPECT_ANGLE_DEG)
_PRECESSION_SPEED = 4.2207450
_J2000_JD = 2451545.0
_SPARE_NS = NS_PER_DAY


def ns_of_jd(jd_tcb: float) -> int:
    return round((jd_tcb - TIME_ORIGIN_JD) * 86_400_000) * 1_000_000


PHASE_ORIGIN_NS = ns_of_jd(2456536.5)
NOMINAL_LAW_START_NS = ns_of_jd(2456892.5)
LAW_END_NS = ns_of_jd(2460690.7615)


class _Segment(NamedTuple):
    """The law from `start_ns` on. At `origin_ns` it has this ν, and this part of Ω that is not the spin."""

    start_ns: int
    origin_ns: int
    nu_rad: float
    omega_rad: float
    precession: int  # +1 forward, −1 reversed, and 0 in ecliptic-pole scanning, where both phases hold still


def _restarted(start_jd: float, nu_deg: float, omega_deg: float, precession: int) -> _Segment:
    return _Segment(ns_of_jd(start_jd), PHASE_ORIGIN_NS, np.radians(nu_deg), np.radians(omega_deg), precession)


_SEGMENTS = (
    _Segment(PHASE_ORIGIN_NS, PHASE_ORIGIN_NS, np.pi, 5.36694226, precession=0),
    _Segment(NOMINAL_LAW_START_NS, NOMINAL_LAW_START_NS, np.pi, 5.36694226, precession=1),
    _restarted(2456925.984004, 52.66, 339.0, precession=1),
    _restarted(2457793.258457, 52.66, 256.5, precession=1),
    _restarted(2458681.471294, 270.65, 178.09, precession=-1),
    _restarted(2459060.096112, 204.64, 245.72, precession=1),
)
_STARTS_NS = np.array([segment.start_ns for segment in _SEGMENTS])
# The attitude jumps at these times, so nothing may be interpolated across them.
PHASE_RESETS_NS = _STARTS_NS[2:]


def sun_longitude_rad(time_ns: np.ndarray) -> np.ndarray:
    """Return λ of the nominal Sun."""
    days = time_ns / NS_PER_DAY + (TIME_ORIGIN_JD - _J2000_JD)
    anomaly, e = np.radians(357.529 + 0.98560020 * days), 0.01671
    mean_longitude = np.radians(280.4665 - 20.49122 / 3600 + 0.98560903 * days)
    return mean_longitude + 2 * e * np.sin(anomaly) + 1.25 * e**2 * np.sin(2 * anomaly)


def _rates_by_longitude(_: float, phases: np.ndarray, precession: int) -> list[float]:
    nu = phases[0]
    nu_rate = (precession * np.sqrt(_PRECESSION_SPEED**2 - np.cos(nu) ** 2) + np.cos(_XI) * np.sin(nu)) / np.sin(_XI)
    return [nu_rate, -nu_rate * np.cos(_XI) - np.sin(_XI) * np.sin(nu)]


@cache
def _phases_by_longitude(number: int) -> OdeSolution:
    segment, end_ns = _SEGMENTS[number], np.r_[_STARTS_NS, LAW_END_NS][number + 1]
    return solve_ivp(
        _rates_by_longitude,
        sun_longitude_rad(np.array([segment.origin_ns, end_ns + _SPARE_NS])),
        [segment.nu_rad, segment.omega_rad],
        "DOP853",
        dense_output=True,
        args=(segment.precession,),
        rtol=1e-13,
        atol=1e-13,
    ).sol


def scan_phases_rad(time_ns: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the precession phase ν and the spin phase Ω."""
    if np.any(time_ns > LAW_END_NS + _SPARE_NS):
        raise InputError("The scanning law ends on 2025-01-15, when Gaia stopped observing.")
    longitude = sun_longitude_rad(time_ns)
    phases = np.empty((2, len(time_ns)))
    which = np.searchsorted(_STARTS_NS[1:], time_ns, side="right")
    for number, segment in enumerate(_SEGMENTS):
        during = which == number
        phases[:, during] = [[segment.nu_rad], [segment.omega_rad]]
        if segment.precession and during.any():
            phases[:, during] = _phases_by_longitude(number)(longitude[during])
    spun_rad = SPIN_RATE_RAD_PER_S * np.sqrt(scale) * ((time_ns - PHASE_ORIGIN_NS) / NS_PER_S)
    return phases[0], phases[1] + spun_rad


def nominal_attitude(time_ns: np.ndarray, scale: float) -> Rotation:
    """Return the rotation from the scanning frame to ICRS."""
    nu, omega = scan_phases_rad(time_ns, scale)
    to_ecliptic = Rotation.from_euler("X", _OBLIQUITY_RAD)
    to_sun = Rotation.from_euler("ZX", np.c_[sun_longitude_rad(time_ns), nu - np.pi / 2])
    return to_ecliptic * to_sun * Rotation.from_euler("YZ", np.c_[np.full_like(omega, np.pi / 2 - _XI), omega])
