"""The nominal observation lines of the CCDs."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from agis.errors import InputError
from agis.numerics.lanes import WIDTH, aligned

# A "row" below is up to this many successive strips of one CCD row in one field: what a transit crosses.
SLOTS = 9
LINE_KEY = ("fov", "ccd_row", "ccd_strip", "gate")
LINE = np.dtype(
    [(name, np.int8) for name in LINE_KEY]
    + [(name, np.float64) for name in ("eta", "zeta_at_mu_min", "zeta_at_mu_max", "exposure")]
)


def line_key(fov: np.ndarray, ccd_row: np.ndarray, ccd_strip: np.ndarray | int, gate: np.ndarray | int) -> np.ndarray:
    """Pack the four indices, the last three from 0 to 127, into one sortable number."""
    return (((fov > 0).astype(np.int32) * 128 + ccd_row) * 128 + ccd_strip) * 128 + gate


@lru_cache(maxsize=2)
def _line_after(keys: tuple[int, ...]) -> np.ndarray:
    """Return 1 + the index of the line at every possible key, or 0. It is too large to travel with a focal plane."""
    table = np.zeros(2 * 128**3, np.int32)
    table[list(keys)] = 1 + np.arange(len(keys))
    return table


@dataclass(frozen=True)
class FocalPlane:
    """Records of type LINE, sorted by `line_key`. A "CCD" here is one detector in one field of view."""

    lines: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray) -> "FocalPlane":
        return cls(np.sort(lines, order=list(LINE_KEY)))

    @cached_property
    def _keys(self) -> np.ndarray:
        return line_key(*(self.lines[name] for name in LINE_KEY))

    def line_of(
        self, fov: np.ndarray, ccd_row: np.ndarray, ccd_strip: np.ndarray | int, gate: np.ndarray | int
    ) -> np.ndarray:
        """Return the index of each observation's line, or -1 where there is none."""
        return _line_after(tuple(self._keys.tolist())).take(line_key(fov, ccd_row, ccd_strip, gate)) - 1

    @cached_property
    def ccd_of_line(self) -> np.ndarray:
        return np.unique(self._keys // 128, return_inverse=True)[1]

    @cached_property
    def ccds(self) -> np.ndarray:
        """The first line of each CCD, for its `fov`, `ccd_row` and `ccd_strip`."""
        return self.lines[np.unique(self.ccd_of_line, return_index=True)[1]]

    @cached_property
    def slot_of_line(self) -> np.ndarray:
        return (self.lines["ccd_strip"] - 1) % SLOTS

    @cached_property
    def row_of_line(self) -> np.ndarray:
        return np.unique(self._keys // 128 - self.slot_of_line, return_inverse=True)[1]

    @cached_property
    def gated_row_of_line(self) -> np.ndarray:
        """Number the combinations of a row and a gate."""
        return np.unique(self.row_of_line * 128 + self.lines["gate"], return_inverse=True)[1]

    def by_gated_row(self, per_line: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Arrange values as (gated row, slot, ...), with zero where there is no line."""
        table: np.ndarray = np.zeros((self.gated_row_of_line.max() + 1, SLOTS, *per_line.shape[1:]), dtype)
        table[self.gated_row_of_line, self.slot_of_line] = per_line
        return table

    def lanes_by_gated_row(self, per_line: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Arrange several values per line as (gated row, value, lane)."""
        table = self.by_gated_row(per_line, dtype).transpose(0, 2, 1)
        return aligned(np.pad(table, ((0, 0), (0, 0), (0, WIDTH - SLOTS))))

    @cached_property
    def gates(self) -> np.ndarray:
        return np.unique(self.lines["gate"])

    def zeta_deg(self, line: np.ndarray, mu_fraction: np.ndarray) -> np.ndarray:
        """Return the nominal across-scan angle at a fraction of the way across each CCD."""
        at_min, at_max = self.lines["zeta_at_mu_min"], self.lines["zeta_at_mu_max"]
        return at_min.take(line) + mu_fraction * (at_max - at_min).take(line)

    def lines_of_strips(self, strips: tuple[int, ...]) -> np.ndarray:
        """Mark the lines of the given strips, or all if none is given."""
        if absent := sorted(set(strips) - set(self.lines["ccd_strip"].tolist())):
            raise InputError(f"solver.strips names strip {absent[0]}, which the focal plane does not have.")
        return np.isin(self.lines["ccd_strip"], strips) | (not strips)

    def eta_fraction(self, used_lines: np.ndarray) -> np.ndarray:
        """Return η̃ of every line, from 0 to 1 over those that are used."""
        eta = self.lines["eta"]
        return (eta - eta[used_lines].min()) / (np.ptp(eta[used_lines]) or 1.0)

    def zeta_fraction(self, line: np.ndarray, mu_fraction: np.ndarray) -> np.ndarray:
        """Return ζ̃, from 0 to 1 over the observation's own field."""
        low, width = np.empty(len(self.lines)), np.empty(len(self.lines))
        for fov in np.unique(self.lines["fov"]):
            field = self.lines["fov"] == fov
            edges = np.r_[self.lines["zeta_at_mu_min"][field], self.lines["zeta_at_mu_max"][field]]
            low[field], width[field] = edges.min(), np.ptp(edges)
        return (self.zeta_deg(line, mu_fraction) - low[line]) / width[line]
