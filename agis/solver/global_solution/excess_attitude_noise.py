"""Estimating the excess attitude noise: per time bin, the ε_a at which residuals scatter as their errors say.

Four in five normal residuals lie within 1.28 σ. Each residual needs some least ε_a to do so, and the
estimate is the 80th percentile of these. It is read from histograms, which add up over shards.

Bright stars have noise of their own, which must not be laid on the rest. A noise model has taken it out already.
Without one, where window class 1 needs less than all observations do over the whole mission, every bin's variance is
lowered by the difference.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.constants import RSE_PER_INTERDECILE_RANGE
from agis.instrument.attitude_noise import NOISE_BIN, AttitudeNoise
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics import intervals
from agis.numerics.kernel import kernel, read_only
from agis.numerics.search import edges_up_to
from agis.numerics.spline import Knots
from agis.parallel.tree_sum import summed
from agis.parallel.workers import Workers
from agis.settings.solution import WeightOptions

_OBSERVATIONS_PER_BIN = 1000
# A spline coefficient reaches this many knot intervals beyond an interval that it acts in.
_FEWEST_KNOT_INTERVALS = 3
_SHARE_WITHIN, _SIGMAS_WITHIN = 0.8, 0.5 / RSE_PER_INTERDECILE_RANGE
# Binaries and outliers lie outside without any fault of the attitude.
_SHARE_OF_MISFITS = 0.03
_DOUBT_SIGMA = 3.0
# Level 0 needs no noise; above it, each level doubles the variance.
_LEVELS, _SMALLEST_NOISE_MAS = 40, 0.005
_BAD_OVER_USUAL = 5.0
_FEWEST_IN_CLASS_1 = 30_000


class Residuals(NamedTuple):
    time_ns: np.ndarray
    residual_mas: np.ndarray
    variance_mas2: np.ndarray
    window_class: np.ndarray


class _Histograms(NamedTuple):
    """A row per bin, and a last one for all of window class 1."""

    along: np.ndarray
    across: np.ndarray


def estimate_noise(
    mission: Mission,
    workers: Workers,
    spans_ns: np.ndarray,
    n_observations: int,
    residuals_of: Callable[..., Iterable[tuple[Residuals, Residuals]]],
    groups: Sequence[Any],
    *shared: Any,
    outlier_share: float = 0.0,
) -> AttitudeNoise:
    """Estimate it in the given spans, from `residuals_of(group, mission, *shared)`: each shard's, in both directions.

    `outlier_share` is what a noise model has found over the whole mission, and is no fault of the attitude.
    """
    length_ns = max(
        intervals.duration_ns(spans_ns) * _OBSERVATIONS_PER_BIN / max(n_observations, 1),
        _FEWEST_KNOT_INTERVALS * mission.knots.interval_ns.max(),
    )
    edges = [_edges_on_knots(mission.knots, start_ns, end_ns, length_ns) for start_ns, end_ns in spans_ns]
    bins = np.zeros(sum(len(each) - 1 for each in edges), NOISE_BIN)
    bins["start_tcb"], bins["end_tcb"] = (
        np.concatenate([each[part] for each in edges]) for part in (np.s_[:-1], np.s_[1:])
    )
    later_starts_ns = bins["start_tcb"][1:].copy()
    counts = summed(workers.fetch(_histograms, groups, later_starts_ns, residuals_of, mission, *shared))
    bins["noise_al"], bins["noise_ac"] = (
        _shared_noise_mas(each) if mission.noise_model is None else _noise_mas(each[:-1], outlier_share, SLOTS)
        for each in counts
    )
    return AttitudeNoise(bins)


def _edges_on_knots(knots: Knots, start_ns: int, end_ns: int, length_ns: float) -> np.ndarray:
    """A bin that is left out must end on knots, or the data beside it would barely touch a coefficient inside."""
    segment = np.searchsorted(knots.segments_ns[:, 0], start_ns, side="right") - 1
    n_intervals = max(round((end_ns - start_ns) / knots.interval_ns[segment]), 1)
    steps = np.round(np.linspace(0, n_intervals, max(int((end_ns - start_ns) / length_ns), 1) + 1))
    return np.r_[start_ns + (steps[:-1] / n_intervals * (end_ns - start_ns)).astype(np.int64), end_ns]


def with_bad_intervals(noise: AttitudeNoise, options: WeightOptions) -> AttitudeNoise:
    """Mark the bins that are far worse than most, and their neighbours, whose knots they share."""
    bins = noise.bins.copy()
    is_bad = bins["noise_al"] > max(options.bad_interval_mas, _BAD_OVER_USUAL * float(np.median(bins["noise_al"])))
    touches = bins["end_tcb"][:-1] == bins["start_tcb"][1:]
    bins["left_out"] = is_bad | np.r_[False, is_bad[:-1] & touches] | np.r_[is_bad[1:] & touches, False]
    return AttitudeNoise(bins)


def along_and_across(
    shard: Shard, residual_mas: Sequence[np.ndarray], variance_mas2: Sequence[np.ndarray]
) -> tuple[Residuals, Residuals]:
    time_ns, window_class, measured = (
        shard.observations.time_ns,
        shard.observations.window_class,
        shard.observations.across_rows,
    )
    return (
        Residuals(time_ns, residual_mas[0], variance_mas2[0], window_class),
        Residuals(time_ns[measured], residual_mas[1], variance_mas2[1], window_class[measured]),
    )


def _histograms(group: Any, edges_ns: np.ndarray, residuals_of: Callable[..., Iterable], *shared: Any) -> _Histograms:
    counts = _Histograms(*np.zeros((2, len(edges_ns) + 2, _LEVELS), np.int64))
    for both in residuals_of(group, *shared):
        for residuals, own in zip(both, counts, strict=True):
            _tally(Residuals(*map(read_only, residuals)), edges_ns, own)
    return counts


@kernel
def _tally(residuals: Residuals, edges_ns: np.ndarray, counts: np.ndarray) -> None:
    place = 0
    for i in range(len(residuals.time_ns)):
        place = edges_up_to(edges_ns, residuals.time_ns[i], place)
        needed = (
            (residuals.residual_mas[i] / _SIGMAS_WITHIN) ** 2 - residuals.variance_mas2[i]
        ) / _SMALLEST_NOISE_MAS**2
        level = int(min(math.log2(needed) + 1, _LEVELS - 1)) if needed >= 1 else 0
        counts[place, level] += 1
        counts[len(counts) - 1, level] += residuals.window_class[i] == 1


def _shared_noise_mas(counts: np.ndarray) -> np.ndarray:
    of_all, of_class_1 = _noise_mas(np.array([counts[:-1].sum(axis=0), counts[-1]]))
    surplus_mas2 = max(of_all**2 - of_class_1**2, 0) if counts[-1].sum() >= _FEWEST_IN_CLASS_1 else 0
    return np.sqrt(np.maximum(_noise_mas(counts[:-1]) ** 2 - surplus_mas2, 0))


def _noise_mas(counts: np.ndarray, outlier_share: float = 0.0, together: int = 1) -> np.ndarray:
    """Return the 80th percentile, faded out to zero where chance alone could have raised it.

    `together` is the number of observations that err as one.
    """
    cumulative = np.cumsum(counts, axis=1)
    n, rows = cumulative[:, -1], np.arange(len(counts))

    def percentile(share: np.ndarray | float) -> np.ndarray:
        level = np.sum(cumulative < (share * n)[:, None], axis=1)
        beyond = (cumulative[rows, level] - share * n) / np.maximum(counts[rows, level], 1)
        return np.where(level > 0, _SMALLEST_NOISE_MAS * 2 ** ((level - beyond) / 2), 0)

    within = _SHARE_WITHIN * (1 - outlier_share)
    doubt = _SHARE_OF_MISFITS + _DOUBT_SIGMA * np.sqrt(within * (1 - within) * together / np.maximum(n, 1))
    return np.minimum(percentile(within), 2 * percentile(np.maximum(within - doubt, 0.5 * (1 - outlier_share))))
