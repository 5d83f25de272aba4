"""The frame rotator: the rigid rotation that separates a catalogue from the quasars' frame.

A rotation here turns the sources, not the axes: Δα* = north · e and Δδ = −east · e.
"""

from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.sky.coordinates import DEC, PMDEC, PMRA, RA, Positions, corrected, middle_of, triad

_MEDIAN_OF_RAYLEIGH = np.sqrt(2 * np.log(2))
_ROUNDS, _SETTLED_SIGMA = 40, 1e-4


class Frame(NamedTuple):
    """A small rotation about the ICRS axes at the reference epoch, and its rate."""

    orientation_mas: np.ndarray
    spin_mas_per_year: np.ndarray

    @classmethod
    def identity(cls) -> "Frame":
        return cls(np.zeros(3), np.zeros(3))

    def then(self, other: "Frame") -> "Frame":
        return Frame(self.orientation_mas + other.orientation_mas, self.spin_mas_per_year + other.spin_mas_per_year)

    def turn(self, astrometry: np.ndarray) -> np.ndarray:
        """Return the sources' parameters after this rotation."""
        return corrected(astrometry, self.change_mas(astrometry))

    def change_mas(self, astrometry: np.ndarray) -> np.ndarray:
        design = rotation_design(astrometry)
        correction = np.zeros_like(astrometry)
        correction[:, [RA, DEC]] = design @ self.orientation_mas
        correction[:, [PMRA, PMDEC]] = design @ self.spin_mas_per_year
        return correction


class RotationFit(NamedTuple):
    rotation: np.ndarray
    error: np.ndarray
    used: np.ndarray


def rotation_design(astrometry: np.ndarray, glide: bool = False) -> np.ndarray:
    """Return the derivatives of (Δα*, Δδ) by the rotation, as (source, 2, 3), and with `glide` by that too."""
    east, north, _ = triad(astrometry[:, RA], astrometry[:, DEC])
    return np.stack([np.c_[north, east], np.c_[-east, north]] if glide else [north, -east], axis=1)


def patch_axes(positions: Positions) -> np.ndarray:
    """Return the axes of the turns that move a patch of sky east, north, and about its own middle."""
    east, north, outward = triad(*middle_of(positions))
    return np.r_[north, -east, outward]


def fit_rotation(
    astrometry: np.ndarray,
    offsets: np.ndarray,
    covariance: np.ndarray,
    clip: float,
    glide: bool = False,
    axes: np.ndarray | None = None,
) -> RotationFit:
    """Fit a rotation to (Δα*, Δδ) offsets or proper motions, leaving out those beyond `clip` sigma.

    Interlopers are often bright stars, whose tiny errors would rule a weighted fit. So the fit
    starts from no rotation with all errors swamped by a common floor, which is then halved away.
    With `glide`, three more values follow: a drift of all sources towards one point, as an acceleration causes.
    With `axes`, the rotation is about those rows in place of the ICRS axes.
    """
    design = rotation_design(astrometry, glide) if axes is None else rotation_design(astrometry) @ axes.T
    rotation = np.zeros(design.shape[2])
    augmented = np.concatenate([design, offsets[:, :, None]], axis=2)
    floor, least_error = float(np.median(np.hypot(*offsets.T))), np.sqrt(covariance[:, [0, 1], [0, 1]].min())
    for _ in range(_ROUNDS):
        white = _whitened(augmented, covariance, floor)
        white_design, white_offsets = white[:, :, :-1], white[:, :, -1]
        distance = np.hypot(*(white_offsets - white_design @ rotation).T)
        scatter = max(float(np.median(distance)) / _MEDIAN_OF_RAYLEIGH, 1.0)
        # A taper, not a cut: a source near the limit must not make the frame flicker between passes.
        weight = np.clip(clip + 0.5 - distance / scatter, 0, 1)
        rows = (np.sqrt(weight)[:, None, None] * white).reshape(-1, white.shape[2])
        products = rows.T @ rows
        normal = products[:-1, :-1]
        if np.linalg.cond(normal) > 1e10:
            raise SolutionError("The quasars lie too close together on the sky to fix the frame.")
        before, rotation = rotation, np.linalg.solve(normal, products[:-1, -1])
        if not floor and (rotation - before) @ normal @ (rotation - before) < _SETTLED_SIGMA**2:
            break
        floor = floor / 2 if floor > least_error / 2 else 0.0
    return RotationFit(rotation, scatter * np.sqrt(np.diag(np.linalg.inv(normal))), weight > 0.5)


def _whitened(rows: np.ndarray, covariance: np.ndarray, floor: float) -> np.ndarray:
    """Divide each source's two rows by the Cholesky factor of its covariance, with a common floor added."""
    first_mas2 = covariance[:, 0, :1] + floor**2
    slope = covariance[:, 0, 1:] / first_mas2
    second_mas2 = covariance[:, 1, 1:] + floor**2 - slope * covariance[:, 0, 1:]
    return np.stack(
        [rows[:, 0] / np.sqrt(first_mas2), (rows[:, 1] - slope * rows[:, 0]) / np.sqrt(second_mas2)], axis=1
    )
