"""Gaia's scanning law from the start of its data to 2017-02-08, with the spin slowed for a scaled mission."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_DAY, NS_PER_S, TIME_ORIGIN_JD

SOLAR_ASPECT_ANGLE_DEG = 45.0
SPIN_RATE_RAD_PER_S = 2.906967072617e-4 * (1 - 1.550519768e-8)  # per second of TCB
_OBLIQUITY_RAD = np.radians(23.4392808)
_XI = np.radians(SOLAR_ASPECT_ANGLE_DEG)
_PRECESSION_SPEED = 4.2207450
_J2000_JD = 2451545.0


def ns_of_jd(jd_tcb: float) -> int:
    return round((jd_tcb - TIME_ORIGIN_JD) * 86_400_000) * 1_000_000


PHASE_ORIGIN_NS = ns_of_jd(2456536.5)
NOMINAL_LAW_START_NS = ns_of_jd(2456892.5)
PHASE_RESET_NS = ns_of_jd(2456925.98283)
LAW_END_NS = ns_of_jd(2457792.5)


class _Law(NamedTuple):
    """From `start_ns`, ν and the part of Ω that is not the spin; they hold still in ecliptic-pole scanning."""

    start_ns: int
    nu_rad: float
    omega_rad: float
    precesses: bool


_ECLIPTIC_POLES = _Law(PHASE_ORIGIN_NS, np.pi, 5.36694226, precesses=False)
_FIRST_NOMINAL = _Law(NOMINAL_LAW_START_NS, np.pi, 5.36694226, precesses=True)
_SECOND_NOMINAL = _Law(PHASE_ORIGIN_NS, np.radians(52.66), np.radians(339.0), precesses=True)


def sun_longitude_rad(time_ns: np.ndarray) -> np.ndarray:
    """Return λ of the nominal Sun."""
    days = time_ns / NS_PER_DAY + (TIME_ORIGIN_JD - _J2000_JD)
    anomaly, e = np.radians(357.529 + 0.98560020 * days), 0.01671
    mean_longitude = np.radians(280.4665 - 20.49122 / 3600 + 0.98560903 * days)
    return mean_longitude + 2 * e * np.sin(anomaly) + 1.25 * e**2 * np.sin(2 * anomaly)


def _rates_by_longitude(_: float, phases: np.ndarray) -> list[float]:
    nu = phases[0]
    nu_rate = (np.sqrt(_PRECESSION_SPEED**2 - np.cos(nu) ** 2) + np.cos(_XI) * np.sin(nu)) / np.sin(_XI)
    return [nu_rate, -nu_rate * np.cos(_XI) - np.sin(_XI) * np.sin(nu)]


@cache
def _phases_by_longitude(law: _Law) -> OdeSolution:
    span = sun_longitude_rad(np.array([law.start_ns, LAW_END_NS + NS_PER_DAY]))
    start = [law.nu_rad, law.omega_rad]
    return solve_ivp(_rates_by_longitude, span, start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-13).sol


def scan_phases_rad(time_ns: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the precession phase ν and the spin phase Ω."""
    longitude = sun_longitude_rad(time_ns)
    phases = np.empty((2, len(time_ns)))
    which = np.searchsorted([NOMINAL_LAW_START_NS, PHASE_RESET_NS], time_ns, side="right")
    for number, law in enumerate((_ECLIPTIC_POLES, _FIRST_NOMINAL, _SECOND_NOMINAL)):
        during = which == number
        phases[:, during] = [[law.nu_rad], [law.omega_rad]]
        if law.precesses and during.any():
            phases[:, during] = _phases_by_longitude(law)(longitude[during])
    spun_rad = SPIN_RATE_RAD_PER_S * np.sqrt(scale) * ((time_ns - PHASE_ORIGIN_NS) / NS_PER_S)
    return phases[0], phases[1] + spun_rad


def nominal_attitude(time_ns: np.ndarray, scale: float) -> Rotation:
    """Return the rotation from the scanning frame to ICRS."""
    nu, omega = scan_phases_rad(time_ns, scale)
    to_ecliptic = Rotation.from_euler("X", _OBLIQUITY_RAD)
    to_sun = Rotation.from_euler("ZX", np.c_[sun_longitude_rad(time_ns), nu - np.pi / 2])
    return to_ecliptic * to_sun * Rotation.from_euler("YZ", np.c_[np.full_like(omega, np.pi / 2 - _XI), omega])
