"""The turn of the bright stars' frame against the faint ones'.

Quasars are faint, and observations of window class 0 have a calibration of their own. So only stars that were
observed both in that class and in another tie the two frames: a turn shows as a misfit between their transits.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.observations import Shard
from agis.numerics.groups import offsets_of, sums_of, take_groups
from agis.sky.coordinates import DEC, PMDEC, PMRA, RA
from agis.sky.frame import rotation_design
from agis.solver.scrutiny.fitted import Fitted

_N_ANGLES = 6  # of orientation, and of spin
_FEWEST_STARS = 5
_LOOSE_WEIGHT = 1e-6


class BrightFrame(NamedTuple):
    """Without stars that tie it, the lists are empty."""

    stars: int  # of window class 0, among those that were searched
    tying_stars: int
    spin_mas_per_year: list[float]
    spin_error_mas_per_year: list[float]


def is_tying(shard: Shard) -> np.ndarray:
    offsets = offsets_of(shard.observations.source, len(shard.sources))
    n_bright = sums_of(offsets, shard.observations.window_class == 0)
    return (n_bright > 0) & (n_bright < np.diff(offsets))


def tie_sums(fitted: Fitted) -> np.ndarray:
    """Return the normal equations of the turn, with the right side as one more row, and a last row of counts."""
    transits, fit, is_bright = fitted.transits[0], fitted.fits[0], fitted.first.window_class == 0
    n_bright = sums_of(transits.offsets, is_bright)
    ties = fitted.update.solved & (n_bright > 0) & (n_bright < np.diff(transits.offsets))
    sums = np.zeros((_N_ANGLES + 2, _N_ANGLES))
    sums[-1, :2] = np.sum(2 * n_bright > np.diff(transits.offsets)), ties.sum()
    if not ties.any():
        return sums
    offsets, own = take_groups(transits.offsets, ties)
    design = fitted.equations.along.design[:, (transits.starts[:-1] + transits.starts[1:])[own] // 2].T
    turn = np.repeat(rotation_design(fitted.astrometry[ties]), np.diff(offsets), axis=0) * is_bright[own, None, None]
    by_turn = [np.einsum("tk,tkj->tj", design[:, pair], turn) for pair in ([RA, DEC], [PMRA, PMDEC])]
    columns = np.column_stack([design, *by_turn, fit.mean_mas[own]])
    normal = np.add.reduceat(fit.weight[own, None, None] * columns[:, :, None] * columns[:, None, :], offsets[:-1])
    absorbed = normal[:, 5:, :5] @ np.linalg.solve(normal[:, :5, :5] + _LOOSE_WEIGHT * np.eye(5), normal[:, :5, 5:])
    sums[:-1] = (normal[:, 5:, 5:] - absorbed).sum(axis=0)[:, :_N_ANGLES]
    return sums


def bright_frame(sums: np.ndarray) -> BrightFrame:
    n_bright, n_tying = map(int, sums[-1, :2])
    if n_tying < _FEWEST_STARS:
        return BrightFrame(n_bright, n_tying, [], [])
    covariance = np.linalg.inv(sums[:_N_ANGLES] + _LOOSE_WEIGHT * np.eye(_N_ANGLES))
    spin, error = (covariance @ sums[_N_ANGLES])[3:], np.sqrt(np.abs(np.diag(covariance)))[3:]
    return BrightFrame(n_bright, n_tying, spin.tolist(), error.tolist())
