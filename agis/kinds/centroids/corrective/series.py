"""The rates of one stretch of time as a series, and the splines that can be fitted to it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from agis.constants import NS_PER_S
from agis.numerics import spline
from agis.numerics.groups import run_starts
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.spline import ORDER, KnotPlace, Knots, spline_weights

# With fewer rates in a bin, a median would lose more than it guards against, and they stay as they are.
_FEWEST_FOR_A_MEDIAN = 5


def binned_medians(rates: np.ndarray, bin_ns: float) -> np.ndarray:
    """Return RATE records in order of time, with those of a crowded bin replaced by weighted medians.

    Each gate and each half of the sources has bins of its own.
    """
    rates = rates.take(np.argsort(rates["time_ns"], kind="stable"))
    (starts,) = np.nonzero(run_starts((rates["time_ns"] - rates["time_ns"][:1]) // max(round(bin_ns), 1)))
    counts, stays = np.diff(starts, append=len(rates)), np.ones(len(rates), dtype=bool)
    is_busy = counts >= _FEWEST_FOR_A_MEDIAN
    _keep_medians(rates, starts[is_busy], counts[is_busy], np.empty(counts.max(initial=0), np.int64), stays)
    return rates if stays.all() else rates.compress(stays)


@kernel
def _keep_medians(
    rates: np.ndarray, starts: np.ndarray, counts: np.ndarray, members: np.ndarray, stays: np.ndarray
) -> None:
    for number in range(len(starts)):
        count, first = counts[number], 0
        for i in range(count):
            members[i] = starts[number] + i
        while count - first >= _FEWEST_FOR_A_MEDIAN:
            leader, stop, weight = rates[members[first]], first, 0.0
            for i in range(first, count):
                rate = rates[members[i]]
                if i == first or (rate["half"] == leader["half"] and rate["exposure_s"] == leader["exposure_s"]):
                    members[i], members[stop] = members[stop], members[i]
                    stop, weight = stop + 1, weight + 1.0 / rate["variance_mas2"]
            if stop - first >= _FEWEST_FOR_A_MEDIAN:
                median = _select(rates, members, first, stop, weight / 2)
                for i in range(first, stop):
                    stays[members[i]] = members[i] == median
                rates[median]["variance_mas2"] = np.pi / 2 / weight
            first = stop


@inlined
def _select(rates: np.ndarray, members: np.ndarray, first: int, stop: int, wanted: float) -> int:
    """Return the member at which the weights, in order of the turns, add up to `wanted`. This is quickselect."""
    while True:
        pivot, split, below = members[stop - 1], first, 0.0
        for i in range(first, stop - 1):
            if rates[members[i]]["turn_mas"] < rates[pivot]["turn_mas"]:
                members[i], members[split] = members[split], members[i]
                split, below = split + 1, below + 1.0 / rates[members[split]]["variance_mas2"]
        members[stop - 1], members[split] = members[split], pivot
        with_pivot = below + 1.0 / rates[pivot]["variance_mas2"]
        if below >= wanted and split > first:
            stop = split
        elif with_pivot < wanted and split + 1 < stop:
            first, wanted = split + 1, wanted - with_pivot
        else:
            return pivot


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
