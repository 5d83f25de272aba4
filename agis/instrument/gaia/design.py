"""Gaia's astrometric field, and how a `transit_id` places a transit on it."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from agis.constants import ns_of_obmt
from agis.instrument.focal_plane import LINE, FocalPlane
from agis.instrument.gaia.scanning_law import SOLAR_ASPECT_ANGLE_DEG
from agis.instrument.manifest import Instrument

ROWS, STRIPS = 7, 9
MIDDLE_ROW = 4  # row 1 lies at positive ζ
MISSING_CCD = (4, 9)
MU_RANGE = (13.5, 1979.5)
PIXEL_AC_ARCSEC = 0.1768
STRIP_INTERVAL_S = 4.86
ROW_PITCH_ARCSEC = 356.5
FIELD_OFFSET_ARCSEC = 221.0
_ON_BOARD_TICK_NS = 204_800


class Placement(NamedTuple):
    fov: np.ndarray  # +1 in the preceding field
    row: np.ndarray
    time_ns: np.ndarray  # the on-board time as TCB, which is that of AF1 to about two seconds

    @classmethod
    def of(cls, transit_id: np.ndarray) -> "Placement":
        ticks = (transit_id >> 17) & (2**42 - 1)
        return cls(1 - 2 * ((transit_id >> 15) & 1), (transit_id >> 12) & 7, ns_of_obmt(0) + ticks * _ON_BOARD_TICK_NS)

    def transit_id(self, pixel: np.ndarray) -> np.ndarray:
        """The last twelve bits are the across-scan `pixel` of the detection."""
        ticks = (self.time_ns - ns_of_obmt(0)) // _ON_BOARD_TICK_NS
        return ticks << 17 | (self.fov < 0).astype(np.int64) << 15 | self.row.astype(np.int64) << 12 | pixel


def gaia_instrument(scale: float = 1.0) -> Instrument:
    return Instrument(
        basic_angle=106.5,
        solar_aspect_angle=SOLAR_ASPECT_ANGLE_DEG,
        scale=scale,
        mu_range=MU_RANGE,
        stitch_edges=tuple(121.5 + 250 * k for k in range(8)),
    )


def ungated_eta_arcsec(strip: int) -> float:
    return 721.0 + (5 - strip) * 291.4


def row_centre_arcsec(fov: np.ndarray | int, row: np.ndarray | int) -> np.ndarray | float:
    return (MIDDLE_ROW - row) * ROW_PITCH_ARCSEC - fov * FIELD_OFFSET_ARCSEC


def pixel_column(fov: np.ndarray, row: np.ndarray, zeta_deg: np.ndarray) -> np.ndarray:
    return np.mean(MU_RANGE) + (3600 * zeta_deg - row_centre_arcsec(fov, row)) / PIXEL_AC_ARCSEC


@cache
def ungated_focal_plane() -> FocalPlane:
    """Return one line for each CCD. Epoch astrometry is already reduced for the gates' own lines."""
    half_width_arcsec = np.ptp(MU_RANGE) / 2 * PIXEL_AC_ARCSEC * np.array([-1, 1])
    lines = [
        (
            fov,
            row,
            strip,
            0,
            ungated_eta_arcsec(strip) / 3600,
            *(row_centre_arcsec(fov, row) + half_width_arcsec) / 3600,
            0,
        )
        for fov, row, strip in product((-1, 1), range(1, ROWS + 1), range(1, STRIPS + 1))
        if (row, strip) != MISSING_CCD
    ]
    return FocalPlane.of(np.array(lines, dtype=LINE))
