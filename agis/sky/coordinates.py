"""Directions on the sky, and small changes to a source's five astrometric parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agis.constants import RAD_PER_MAS

# The columns of an `astrometry` array: degrees, degrees, mas, mas/yr (with cos δ), mas/yr. A
# correction has the same order, with the position as Δα* and Δδ in mas.
PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
RA, DEC, PARALLAX, PMRA, PMDEC = range(5)
_PATCH_RADIUS_DEG = 30.0


# Records, or columns, with `ra` and `dec` in degrees.
Positions = np.ndarray | Mapping[str, np.ndarray]


class Triad(NamedTuple):
    """Unit vectors in ICRS, one row per source."""

    east: np.ndarray
    north: np.ndarray
    outward: np.ndarray


def triad(ra_deg: np.ndarray, dec_deg: np.ndarray) -> Triad:
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    sin_ra, cos_ra, sin_dec, cos_dec = np.sin(ra), np.cos(ra), np.sin(dec), np.cos(dec)
    return Triad(
        east=np.c_[-sin_ra, cos_ra, np.zeros_like(ra)],
        north=np.c_[-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
        outward=np.c_[cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
    )


def directions(positions: Positions) -> np.ndarray:
    """Return the unit vectors of records with `ra` and `dec` in degrees."""
    return triad(positions["ra"], positions["dec"]).outward


def ra_dec_deg(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = direction.T
    # The second wrap catches a tiny negative angle, which the first rounds to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def astrometry_of(records: np.ndarray) -> np.ndarray:
    """Return the five parameters of source records as one array, with zero for what is unknown."""
    return np.nan_to_num(np.column_stack([records[name] for name in PARAMETERS]))


def corrected(astrometry: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Apply corrections. The proper motion is carried along as a vector, so the poles are not special."""
    old = triad(astrometry[:, RA], astrometry[:, DEC])
    shift = correction[:, [RA]] * old.east + correction[:, [DEC]] * old.north
    ra_deg, dec_deg = ra_dec_deg(old.outward + RAD_PER_MAS * shift)
    new = triad(ra_deg, dec_deg)
    total = astrometry + correction
    motion = total[:, [PMRA]] * old.east + total[:, [PMDEC]] * old.north
    pmra, pmdec = np.vecdot(motion, new.east), np.vecdot(motion, new.north)
    return np.c_[ra_deg, dec_deg, total[:, PARALLAX], pmra, pmdec]


def difference(astrometry: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the small corrections that take `reference` to `astrometry`."""
    here, there = (triad(each[:, RA], each[:, DEC]) for each in (reference, astrometry))
    shift = (there.outward - here.outward) / RAD_PER_MAS
    motion = astrometry[:, [PMRA]] * there.east + astrometry[:, [PMDEC]] * there.north
    return np.c_[
        np.vecdot(shift, here.east),
        np.vecdot(shift, here.north),
        astrometry[:, PARALLAX] - reference[:, PARALLAX],
        np.vecdot(motion, here.east) - reference[:, PMRA],
        np.vecdot(motion, here.north) - reference[:, PMDEC],
    ]


def nearest_within(sources: Positions, targets: Positions, radius_arcsec: float) -> np.ndarray:
    """Return for each source the row of the target to which it is the nearest source, or -1."""
    from scipy.spatial import KDTree  # slow to import, and `agis fit` does without

    match = np.full(len(sources["ra"]), -1)
    if len(match) and len(targets["ra"]):
        distance, source = KDTree(directions(sources)).query(directions(targets))
        (near,) = np.nonzero(distance <= 1000 * RAD_PER_MAS * radius_arcsec)
        near = near[np.argsort(distance[near], kind="stable")]
        matched, closest = np.unique(source[near], return_index=True)
        match[matched] = near[closest]
    return match


def middle_of(positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the right ascension and declination of the mean direction, each in an array of one."""
    return ra_dec_deg(np.nansum(directions(positions), axis=0, keepdims=True))


def is_patch(positions: Positions) -> bool:
    """Say whether all known positions lie near their middle."""
    closeness = directions(positions) @ triad(*middle_of(positions)).outward[0]
    return not np.any(closeness <= np.cos(np.radians(_PATCH_RADIUS_DEG)))


def sky_cell(positions: Positions, n_cells: int) -> np.ndarray:
    """Return the index of one of about `n_cells` cells of equal area, numbered band by band."""
    n_bands = max(round(np.sqrt(n_cells / 2)), 1)
    band = np.minimum((np.sin(np.radians(positions["dec"])) + 1) / 2 * n_bands, n_bands - 1).astype(np.int64)
    return band * 2 * n_bands + (positions["ra"] % 360 % 360 / 180 * n_bands).astype(np.int64)
