"""What the observations' errors really are: a scale for the stated ones, and a part that a transit's CCDs share."""

from typing import NamedTuple

import numpy as np

from agis.instrument.focal_plane import FocalPlane
from agis.instrument.observations import Observations
from agis.numerics import intervals

# A cell holds from its magnitude and its time until the next cell's. Shared noise is in mas.
NOISE_CELL = np.dtype(
    [("from_g_mag", np.float64), ("start_tcb", np.int64)]
    + [(name, np.float64) for name in ("scale_al", "shared_al", "scale_ac", "shared_ac")]
)
STRETCH = np.dtype(
    [(name, np.int16) for name in ("fov", "ccd_row", "ccd_strip")]
    + [("start_tcb", np.int64), ("end_tcb", np.int64), ("offset_al", np.float64)]
)


class NoiseModel(NamedTuple):
    """NOISE_CELL records, a full grid by magnitude and then time, and the STRETCH records that are set aside."""

    cells: np.ndarray = np.empty(0, NOISE_CELL)
    set_aside: np.ndarray = np.empty(0, STRETCH)

    def at(self, column: str, g_mag: np.ndarray, source: np.ndarray, time_ns: np.ndarray) -> np.ndarray | float:
        """Return a column's value for each observation. A source of unknown magnitude counts as the faintest."""
        values = self.cells[column]
        if not len(values) or (values == values[0]).all():
            return float(values[0] if len(values) else column.startswith("scale"))
        magnitudes, starts_ns = (np.unique(self.cells[name]) for name in ("from_g_mag", "start_tcb"))
        table, band = values.reshape(len(magnitudes), -1), np.searchsorted(magnitudes[1:], g_mag, side="right")
        if (table == table[:, :1]).all():
            return table[band, 0][source]
        return table[band[source], np.searchsorted(starts_ns[1:], time_ns, side="right")]

    def is_set_aside(self, plane: FocalPlane, observations: Observations) -> np.ndarray:
        marked, key = np.zeros(len(observations.line), dtype=bool), ["fov", "ccd_row", "ccd_strip"]
        ccd = plane.ccd_of_line[observations.line]
        for own_key in np.unique(self.set_aside[key]):
            own = self.set_aside[self.set_aside[key] == own_key]
            (rows,) = np.nonzero(ccd == plane.ccd_of_line[plane.lines[key].astype(own_key.dtype) == own_key][0])
            spans_ns = intervals.merged(own[["start_tcb", "end_tcb"]].tolist())
            marked[rows] = intervals.contains(spans_ns, observations.time_ns[rows])
        return marked
