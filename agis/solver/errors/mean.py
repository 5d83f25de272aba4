"""The mean parallax and proper motion of a group of sources, against the quasars, with all that its errors share.

The result is a linear function of the sources' values: the members' weighted mean, less what the quasars' zero point
and spin give at their place. So its covariance follows from the sources' own and from the draws.
"""

from typing import NamedTuple

import numpy as np

from agis.numerics.statistics import MEDIAN_OF_HALF_NORMAL
from agis.sky.coordinates import PARALLAX
from agis.sky.frame import rotation_design
from agis.solver.errors.joint import Drawn

_MOTION = slice(PARALLAX, None)
_CLIP_SIGMA, _ROUNDS = 4.0, 50


class _LinearFit(NamedTuple):
    gains: np.ndarray  # (unknown, source, value): what each value adds to each unknown
    used: np.ndarray
    dispersion: np.ndarray  # of each of the three values, beyond their errors


class Mean(NamedTuple):
    """Each has the parallax and the two proper motions."""

    value: np.ndarray
    covariance: np.ndarray
    dispersion: np.ndarray
    tie: np.ndarray  # what the quasars have added to `value`
    members_used: np.ndarray
    n_quasars: int


def _robust_fit(design: np.ndarray, values: np.ndarray, variance: np.ndarray, allowed: np.ndarray) -> _LinearFit:
    """Fit (source, value, unknown) with a dispersion for each value. An outlier in one value is left out of all.

    It starts from the median and the plain scatter, so that no precise interloper can lead it astray.
    """
    left = values - np.median(values[allowed], axis=0)
    dispersion2 = (np.median(np.abs(left[allowed]), axis=0) / MEDIAN_OF_HALF_NORMAL) ** 2
    for _ in range(_ROUNDS):
        distance = np.max(np.abs(left) / np.sqrt(variance + dispersion2), axis=1)
        used = allowed & (distance <= max(_CLIP_SIGMA, np.median(distance[allowed])))
        weight = used[:, None] / (variance + dispersion2)
        weighted = weight[..., None] * design
        inverse = np.linalg.pinv(np.einsum("svi,svj->ij", weighted, design), hermitian=True)
        gains = np.einsum("ij,svj->isv", inverse, weighted)
        left, freedom = (
            values - design @ np.einsum("isv,sv->i", gains, values),
            1 - np.einsum("isv,svi->sv", gains, design),
        )
        # A step of Fisher's scoring. It is damped, so that the clipping follows a shrinking dispersion gradually.
        excess = np.sum(weight**2 * left**2 - weight * freedom, axis=0) / np.sum(weight**2, axis=0)
        dispersion2 = np.maximum(dispersion2 + excess, dispersion2 / 2)
    return _LinearFit(gains, used, np.sqrt(np.where(dispersion2 > 1e-6 * variance.min(axis=0), dispersion2, 0)))


def _frame_design(astrometry: np.ndarray, ties_parallax: bool) -> np.ndarray:
    design = np.zeros((len(astrometry), 3, 4))
    design[:, 0, 0], design[:, 1:, 1:] = ties_parallax, rotation_design(astrometry)
    return design


def mean_of(
    astrometry: np.ndarray, drawn: Drawn, members: np.ndarray, quasars: np.ndarray, ties_parallax: bool
) -> Mean:
    """`members` and `quasars` mark the sources that may be used as each. Without quasars, nothing is tied."""
    values, own, shared = astrometry[:, _MOTION], drawn.own[:, _MOTION, _MOTION], drawn.shared_mas[:, _MOTION]
    variance = np.diagonal(own, axis1=1, axis2=2) + np.mean(np.square(shared, dtype=float), axis=2)
    group = _robust_fit(np.broadcast_to(np.eye(3), own.shape), values, variance, members)
    covariance = np.einsum("isv,v,jsv->ij", group.gains, group.dispersion**2, group.gains)
    tie_gains, n_quasars = np.zeros_like(group.gains), 0
    if quasars.any():
        frame = _robust_fit(_frame_design(astrometry, True), values, variance, quasars)
        at_group = np.einsum("isv,svk->ik", group.gains, _frame_design(astrometry, ties_parallax))
        tie_gains, n_quasars = -np.einsum("ik,ksv->isv", at_group, frame.gains), int(frame.used.sum())
        covariance += np.einsum("isv,v,jsv->ij", tie_gains, frame.dispersion**2, tie_gains)
    gains = group.gains + tie_gains
    draws = np.einsum("isv,svd->id", gains, shared)
    covariance += np.einsum("isv,svw,jsw->ij", gains, own, gains) + draws @ draws.T / draws.shape[1]
    value, tie = (np.einsum("isv,sv->i", each, values) for each in (gains, tie_gains))
    return Mean(value, covariance, group.dispersion, tie, group.used, n_quasars)
