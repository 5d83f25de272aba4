"""The excess attitude noise ε_a(t): what the attitude model misses, as a variance added to every observation."""

from typing import NamedTuple

import numpy as np

from agis.numerics import intervals
from agis.numerics.search import count_edges_up_to

NOISE_BIN = np.dtype(
    [
        ("start_tcb", np.int64),
        ("end_tcb", np.int64),
        ("noise_al", np.float64),
        ("noise_ac", np.float64),
        ("left_out", bool),
    ]
)


class AttitudeNoise(NamedTuple):
    """NOISE_BIN records in order of time, in mas. A bin holds from its start until the next one's."""

    bins: np.ndarray

    @classmethod
    def none(cls) -> "AttitudeNoise":
        return cls(np.empty(0, NOISE_BIN))

    @property
    def left_out_ns(self) -> np.ndarray:
        """The badly fitted intervals, which step 6 recovers."""
        bad = self.bins[self.bins["left_out"]]
        return intervals.merged(np.c_[bad["start_tcb"], bad["end_tcb"]].tolist())

    def variance_mas2(self, column: str, time_ns: np.ndarray) -> np.ndarray | float:
        if not self.bins[column].any():
            return 0.0
        return self.bins[column][count_edges_up_to(self.bins["start_tcb"][1:], time_ns)] ** 2
