"""The rates of one stretch of time as a series, and the splines that can be fitted to it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from agis.constants import NS_PER_S
from agis.numerics import spline
from agis.numerics.groups import run_starts
from agis.numerics.kernel import kernel, unsigned
from agis.numerics.spline import ORDER, KnotPlace, Knots, spline_weights

# With fewer rates in a bin, a median would lose more than it guards against, and they stay as they are.
_FEWEST_FOR_A_MEDIAN = 5


def binned_medians(rates: np.ndarray, bin_ns: float) -> np.ndarray:
    """Return RATE records in order of time, with those of a crowded bin replaced by weighted medians.

    Each gate and each half of the sources has bins of its own.
    """
    rates = rates.take(np.argsort(rates["time_ns"], kind="stable"))
    time_bin = np.cumsum(run_starts((rates["time_ns"] - rates["time_ns"][:1]) // max(round(bin_ns), 1))) - 1
    (busy,) = np.nonzero(np.bincount(time_bin)[time_bin] >= _FEWEST_FOR_A_MEDIAN)
    keys = rates["half"][busy], rates["exposure_s"][busy], time_bin[busy]
    order = np.lexsort((rates["turn_mas"][busy], *keys))
    group = np.cumsum(run_starts(*(key[order] for key in keys))) - 1
    is_crowded = np.bincount(group)[group] >= _FEWEST_FOR_A_MEDIAN
    members, (starts,) = busy[order][is_crowded], np.nonzero(run_starts(group[is_crowded]))
    if not len(members):
        return rates
    weight = 1 / rates["variance_mas2"][members].astype(np.float64)
    running, total = np.cumsum(weight), np.add.reduceat(weight, starts)
    medians = members[np.searchsorted(running, running[starts] - weight[starts] + total / 2)]
    rates["variance_mas2"][medians] = np.pi / 2 / total
    return np.delete(rates, np.setdiff1d(members, medians))


class TurnSpline(NamedTuple):
    """A spline of the angle, seen through its change between the two times of each rate."""

    first: int  # the coefficient of the whole spline that is number 0 here
    size: int
    before: KnotPlace
    after: KnotPlace

    @classmethod
    def of(cls, knots: Knots, rates: np.ndarray, scale: float) -> "TurnSpline":
        half_step_ns = (rates["half_step_s"] * (NS_PER_S / scale)).astype(np.int64)
        before, after = (knots.locate(rates["time_ns"] + sign * half_step_ns) for sign in (-1, 1))
        first = int(min(before.first.min(), after.first.min()))
        before, after = (KnotPlace(each.first - first, each.fraction) for each in (before, after))
        return cls(first, int(max(before.first.max(), after.first.max())) + ORDER, before, after)

    def turns_mas(self, coefficients_mas: np.ndarray) -> np.ndarray:
        column = coefficients_mas.reshape(-1, 1)
        return (spline.evaluate(self.after, column) - spline.evaluate(self.before, column)).ravel()

    def normal_equations(self, turn_mas: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the band, as (coefficient, distance to a later one), and the right-hand side."""
        width = ORDER + int(np.abs(self.after.first - self.before.first).max())
        band, right_side = np.zeros((self.size + width, width)), np.zeros(self.size + width)
        _add_normal_equations(self.before, self.after, turn_mas, weight, band, right_side, np.empty(width))
        return band, right_side

    def solve(self, band: np.ndarray, right_side: np.ndarray, prior_mas: float) -> np.ndarray:
        regular = band.T.copy(order="F")
        regular[0] += prior_mas**-2 + 1e-10 * regular[0]
        return solveh_banded(regular, right_side, overwrite_ab=True, lower=True, check_finite=False)[: self.size]


@kernel
def _add_normal_equations(
    before: KnotPlace,
    after: KnotPlace,
    turn_mas: np.ndarray,
    weight: np.ndarray,
    band: np.ndarray,
    right_side: np.ndarray,
    row: np.ndarray,
) -> None:
    for i in range(len(weight)):
        first = min(before.first[i], after.first[i])
        early, late = spline_weights(before.fraction[i]), spline_weights(after.fraction[i])
        for j in range(len(row)):
            row[j] = 0.0
        for j in range(ORDER):
            row[unsigned(before.first[i] - first + j)] -= early[j]
            row[unsigned(after.first[i] - first + j)] += late[j]
        for j in range(len(row)):
            weighted, at = weight[i] * row[j], unsigned(first + j)
            right_side[at] += weighted * turn_mas[i]
            for distance in range(len(row) - j):
                band[at, unsigned(distance)] += weighted * row[unsigned(j + distance)]
