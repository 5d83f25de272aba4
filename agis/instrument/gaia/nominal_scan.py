"""The spin phase, the spin axis and the Sun's strength under the scanning law, from a table that is quick to read.

Corrections of under a milliarcsecond depend on them, so a part in 10,000 is ample.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_DAY, NS_PER_S
from agis.instrument.gaia.scanning_law import (
    LAW_END_NS,
    PHASE_ORIGIN_NS,
    PHASE_RESETS_NS,
    SPIN_RATE_RAD_PER_S,
    nominal_attitude,
    scan_phases_rad,
    sun_longitude_rad,
)
from agis.instrument.spin import SunGeometry
from agis.numerics.search import count_edges_up_to

_STEP_NS = NS_PER_DAY // 12
_RESET_NODES_NS = np.sort(np.r_[PHASE_RESETS_NS, PHASE_RESETS_NS - NS_PER_S // 1000])
_RESET_NODES_S = (_RESET_NODES_NS - PHASE_ORIGIN_NS) / NS_PER_S
# The Earth's orbit, made 1% larger for L2.
_SEMI_LATUS_AU, _ECCENTRICITY, _PERIHELION_RAD = 1.0097, 0.01671, np.radians(283.2)


class _Table(NamedTuple):
    seconds: np.ndarray
    sun: np.ndarray  # the phase less the steady spin, and the irradiance
    spin_axis: np.ndarray


def _seconds(time_ns: np.ndarray) -> np.ndarray:
    return (time_ns - PHASE_ORIGIN_NS) / NS_PER_S


@cache
def _table() -> _Table:
    time_ns = np.arange(PHASE_ORIGIN_NS, LAW_END_NS + _STEP_NS, _STEP_NS)
    time_ns = np.union1d(time_ns, _RESET_NODES_NS)
    distance_au = _SEMI_LATUS_AU / (1 + _ECCENTRICITY * np.cos(sun_longitude_rad(time_ns) - _PERIHELION_RAD))
    return _Table(
        _seconds(time_ns),
        np.array([scan_phases_rad(time_ns, 1.0)[1] - SPIN_RATE_RAD_PER_S * _seconds(time_ns), distance_au**-2]),
        nominal_attitude(time_ns, 1.0).apply([0, 0, 1]).T.copy(),
    )


def _interpolated(values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    nodes = _table().seconds
    # Each reset adds two nodes to the even ones, and counting them is far quicker than a search.
    even = np.floor(seconds / (_STEP_NS / NS_PER_S)).astype(np.int64)
    before = np.clip(even + count_edges_up_to(_RESET_NODES_S, seconds), 0, len(nodes) - 2)
    early, late = values.take(before, axis=-1), values.take(before + 1, axis=-1)
    return early + (late - early) * ((seconds - nodes[before]) / (nodes[before + 1] - nodes[before]))


def sun_geometry(time_ns: np.ndarray) -> SunGeometry:
    """Return the phase from −π to π."""
    table, seconds = _table(), _seconds(time_ns)
    rest_rad, irradiance = _interpolated(table.sun, seconds)
    return SunGeometry((rest_rad + SPIN_RATE_RAD_PER_S * seconds + np.pi) % (2 * np.pi) - np.pi, irradiance)


def spin_axis(time_ns: np.ndarray) -> np.ndarray:
    """Return its direction in ICRS, as (3, time)."""
    return _interpolated(_table().spin_axis, _seconds(time_ns))
