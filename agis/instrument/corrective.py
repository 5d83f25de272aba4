"""The corrective attitude (Lindegren et al. 2018, Sect. 3.2): what is too fast for the attitude's spline.

It is a turn about the spin axis, in mas: the micro-clanks, each averaged over an observation's exposure,
and a spline with short knot intervals for the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel, read_only
from agis.numerics.search import edges_up_to
from agis.numerics.spline import Knots

CLANK = np.dtype([("time_tcb", np.int64), ("amplitude", np.float64), ("amplitude_error", np.float64)])
HIT = np.dtype([("start_tcb", np.int64), ("end_tcb", np.int64), ("peak_rate", np.float64)])
# Clanks add up like a random walk. Their course over this many seconds at scale 1 is left to the solved
# spline, which follows it to 0.01 µas, so that the corrective attitude stays small.
_TREND_INTERVAL_S = 900


class Curve(NamedTuple):
    knots: Knots
    coefficients_mas: np.ndarray

    def values_mas(self, time_ns: np.ndarray) -> np.ndarray:
        return self.knots.values(self.coefficients_mas, time_ns)


class _Staircase(NamedTuple):
    time_ns: np.ndarray
    level_mas: np.ndarray  # before each step, and after the last


@dataclass(frozen=True)
class CorrectiveAttitude:
    clanks: np.ndarray  # CLANK records, in order of time
    hits: np.ndarray  # HIT records, in order of time
    rest: Curve | None
    _staircase: _Staircase
    _trend: Curve | None

    @classmethod
    def of(cls, clanks: np.ndarray, hits: np.ndarray, rest: Curve | None, scale: float) -> "CorrectiveAttitude":
        staircase = _Staircase(clanks["time_tcb"].copy(), np.r_[0, np.cumsum(clanks["amplitude"])])
        trend = None
        if len(clanks):
            interval_ns = round(_TREND_INTERVAL_S / scale * 1e9)
            # Level for three intervals at either end, so that it joins smoothly to what lies beyond.
            knots = Knots.spaced(staircase.time_ns[None, [0, -1]] + np.array([-3, 3]) * interval_ns, interval_ns)
            trend = Curve(knots, staircase.level_mas[np.searchsorted(staircase.time_ns, knots.centre_ns)])
        return cls(clanks, hits, rest, staircase, trend)

    @classmethod
    def none(cls) -> "CorrectiveAttitude":
        return cls.of(np.empty(0, CLANK), np.empty(0, HIT), None, 1.0)

    @property
    def is_zero(self) -> bool:
        return self._trend is None and self.rest is None

    @property
    def hit_spans_ns(self) -> np.ndarray:
        return np.c_[self.hits["start_tcb"], self.hits["end_tcb"]]

    def equals(self, other: "CorrectiveAttitude") -> bool:
        mine, theirs = (each.rest.coefficients_mas if each.rest else () for each in (self, other))
        return np.array_equal(self.clanks, other.clanks) and np.array_equal(mine, theirs)

    def angle_mas(self, time_ns: np.ndarray, exposure_ns: np.ndarray) -> np.ndarray:
        """Return the effective turn for exposures with their middles at the given times."""
        angle_mas = self.rest.values_mas(time_ns) if self.rest else np.zeros(len(time_ns))
        if self._trend:
            angle_mas -= self._trend.values_mas(time_ns)
            _add_staircase(self._staircase, read_only(time_ns), exposure_ns, angle_mas)
        return angle_mas


@inlined
def exposed_share(since_step: float, exposure: float) -> float:
    """Return how much of an exposure lies after a step, given the time from the step to its middle."""
    return min(max(0.5 + since_step / max(exposure, 1e-9), 0.0), 1.0)


@kernel
def _add_staircase(stairs: _Staircase, time_ns: np.ndarray, exposure_ns: np.ndarray, out: np.ndarray) -> None:
    before = 0
    for i in range(len(out)):
        half_ns = np.int64(exposure_ns[i] / 2)
        before = edges_up_to(stairs.time_ns, time_ns[i] - half_ns, before)
        out[i] += stairs.level_mas[before]
        for step in range(before, len(stairs.time_ns)):
            if stairs.time_ns[step] > time_ns[i] + half_ns:
                break
            height_mas = stairs.level_mas[step + 1] - stairs.level_mas[step]
            out[i] += height_mas * exposed_share(time_ns[i] - stairs.time_ns[step], exposure_ns[i])
