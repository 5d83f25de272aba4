"""Transit means. A transit's CCDs come within a minute, so to an orbit they are one measurement."""

from typing import NamedTuple

import numpy as np

from agis.epochs.equations import transits_of
from agis.epochs.observations import Epochs
from agis.numerics.kernel import kernel
from agis.numerics.lanes import load, total
from agis.numerics.trigonometry import sin_cos
from agis.solver.sources.transit_means import Inside, Transits, judge_observations
from agis.solver.sources.transit_update import DOUBT_SIGMA


class Means(NamedTuple):
    """Source i has the transits from offsets[i] up to offsets[i + 1], in order of time."""

    offsets: np.ndarray
    years: np.ndarray  # from the reference epoch
    sin: np.ndarray  # of the scan angle
    cos: np.ndarray
    parallax_factor: np.ndarray
    residual_mas: np.ndarray  # from a single star's path; the models fit what is to be added to that
    variance_mas2: np.ndarray  # without what the CCDs share


class Averaged(NamedTuple):
    means: Means
    transits: Transits
    downweight: np.ndarray  # of each CCD observation, judged by the others of its transit


def averaged(epochs: Epochs, residual_mas: np.ndarray, epoch_years: float) -> Averaged:
    """Average the residuals of each transit, without its outliers. `epoch_years` counts from DR4's reference epoch.

    A source whose CCDs scatter by more than their errors has those scaled up.
    """
    transits, ccds = transits_of(epochs), epochs.ccds
    n_transits, longest = len(transits.shared_mas2), np.diff(epochs.offsets).max(initial=0)
    variance_mas2 = np.square(ccds.error_mas, dtype=float)
    inside = Inside(transits, residual_mas, variance_mas2, *np.zeros((2, n_transits)), *np.empty((2, longest + 1)))
    out = Averaged(Means(transits.offsets, *np.empty((6, n_transits))), transits, np.empty(len(residual_mas)))
    _average(inside, ccds.years - epoch_years, np.array(ccds.scan_angle_deg), np.array(ccds.parallax_factor), out)
    return out


@kernel
def _average(inside: Inside, years: np.ndarray, angle_deg: np.ndarray, factor: np.ndarray, out: Averaged) -> None:
    means, starts = out.means, inside.transits.starts
    for source in range(len(means.offsets) - 1):
        judge_observations(inside, source, DOUBT_SIGMA)
        origin = starts[means.offsets[source]]
        for transit in range(means.offsets[source], means.offsets[source + 1]):
            first, count = starts[transit], starts[transit + 1] - starts[transit]
            weight = load(inside.downweight, first - origin, 0, count)
            weight = weight / max(load(inside.variance_mas2, first, 0, count), 1e-300)
            weight = weight * (1 / total(weight))
            sin, cos = sin_cos(load(angle_deg, first, 0, count))
            means.years[transit] = total(weight * load(years, first, 0, count))
            means.sin[transit], means.cos[transit] = total(weight * sin), total(weight * cos)
            means.parallax_factor[transit] = total(weight * load(factor, first, 0, count))
            means.residual_mas[transit] = inside.mean_mas[transit]
            means.variance_mas2[transit] = 1 / inside.weight_sum[transit]
            for row in range(first, first + count):
                out.downweight[row] = inside.downweight[row - origin]
