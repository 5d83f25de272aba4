"""Gaia's real orbit and its list of data gaps, for the simulator and for forecasts."""

from pathlib import Path

import erfa
import numpy as np
from scipy.interpolate import make_interp_spline

from agis.constants import NS_PER_DAY, TIME_ORIGIN_JD, ns_of_obmt
from agis.errors import InputError
from agis.formats.kinds import format_of
from agis.formats.reading import read_plain_table, read_table
from agis.kinds.centroids.delivery import ORBIT_UNITS, Samples, orbit_samples, require_barycentric
from agis.kinds.centroids.tables import LONGEST_ORBIT_STEP_DAYS

_SPARE_DAYS = 20
_LAST_REVOLUTION = 20_000


def read_orbit(path: Path, start_ns: int, end_ns: int) -> Samples:
    """Read a delivery's `orbit` table, or plain lines of JD (TDB) and barycentric x, y, z in au."""
    if format_of(path):
        time_ns, states = orbit_samples(read_table(path, ("time_tcb", *ORBIT_UNITS)))
    else:
        time_ns, states = _plain_orbit(path)
    near = np.abs(time_ns - (start_ns + end_ns) // 2) < (end_ns - start_ns) // 2 + _SPARE_DAYS * NS_PER_DAY
    time_ns, states = time_ns[near], states[near]
    covers = len(time_ns) > 5 and time_ns[0] <= start_ns and time_ns[-1] >= end_ns
    if not covers or np.diff(time_ns).max() > LONGEST_ORBIT_STEP_DAYS * NS_PER_DAY:
        first, last = (TIME_ORIGIN_JD + each / NS_PER_DAY for each in (start_ns, end_ns))
        raise InputError(
            f"{path}: the orbit must cover JD {first:.1f} to {last:.1f}, in steps of {LONGEST_ORBIT_STEP_DAYS} "
            "days or less."
        )
    if states.shape[1] == 3:
        days = (time_ns - time_ns[0]) / NS_PER_DAY
        states = np.c_[states, make_interp_spline(days, states, k=5)(days, nu=1)]
    return Samples(time_ns, states)


def _plain_orbit(path: Path) -> Samples:
    table = read_plain_table(path, ("jd", "x", "y", "z"))
    jd, position_au = table.floats("jd"), np.column_stack([table.floats(name) for name in "xyz"])
    table.require("jd", np.abs(jd - TIME_ORIGIN_JD) < 25_000, "is not a Julian date")
    table.require("jd", np.diff(jd, prepend=0) > 0, "is not later than the one before")
    require_barycentric(table, position_au)
    whole, part = erfa.tdbtcb(TIME_ORIGIN_JD, jd - TIME_ORIGIN_JD)
    return Samples(np.round((whole - TIME_ORIGIN_JD + part) * NS_PER_DAY).astype(np.int64), position_au)


def read_gaps(path: Path) -> np.ndarray:
    """Read a table with `start` and `end` in revolutions of on-board mission time, as ESA publishes it."""
    table = read_table(path, ("start", "end"))
    start, end = table.floats("start"), table.floats("end")
    for name, values in (("start", start), ("end", end)):
        table.require(name, (values > 0) & (values < _LAST_REVOLUTION), "is not a time in revolutions (OBMT)")
    table.require("end", end >= start, "is before its `start`")
    gaps_ns = np.array([[ns_of_obmt(a), ns_of_obmt(b)] for a, b in zip(start, end, strict=True)], np.int64).reshape(
        -1, 2
    )
    return gaps_ns[gaps_ns[:, 1] > gaps_ns[:, 0]]
