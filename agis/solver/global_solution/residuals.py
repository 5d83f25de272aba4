"""How well the along-scan observations fit, overall and by magnitude."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from agis.instrument.observations import Shard
from agis.numerics.statistics import robust_scatter
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT, RowFit

_ROWS_PER_STRIDE = 100_000
_MIN_PER_MAGNITUDE = 30


class ResidualSample(NamedTuple):
    """An even sample of one shard's along-scan equations."""

    residual_mas: np.ndarray
    error_mas: np.ndarray
    g_mag: np.ndarray
    is_outlier: np.ndarray

    @classmethod
    def of(cls, shard: Shard, fit: RowFit) -> "ResidualSample":
        # A stride that is coprime to the nine CCDs of a transit.
        observations, some = shard.observations, slice(None, None, 9 * (len(fit.weight) // _ROWS_PER_STRIDE) + 1)
        g_mag = shard.sources["phot_g_mean_mag"][observations.source[some]]
        residual_mas, error_mas = fit.residual_mas[some].astype(np.float32), observations.error_al_mas[some].copy()
        return cls(residual_mas, error_mas, g_mag.astype(np.float32), fit.downweight[some] < OUTLIER_DOWNWEIGHT)


class ResidualStatistics(NamedTuple):
    scatter: float  # the RSE of the residuals over their stated errors
    outlier_share: float
    # Per whole magnitude: its bright edge, the median stated error and the residuals' RSE, in mas.
    by_magnitude: list[dict[str, float]]

    @classmethod
    def of(cls, samples: Iterable[ResidualSample]) -> "ResidualStatistics":
        residual_mas, error_mas, g_mag, is_outlier = (np.concatenate(column) for column in zip(*samples, strict=True))
        whole_mag = np.floor(g_mag)
        by_magnitude = [
            {
                "g_mag": float(g),
                "error_mas": float(np.median(error_mas[rows])),
                "scatter_mas": robust_scatter(residual_mas[rows]),
            }
            for g in np.unique(whole_mag[np.isfinite(whole_mag)])
            if np.sum(rows := whole_mag == g) >= _MIN_PER_MAGNITUDE
        ]
        return cls(robust_scatter(residual_mas / error_mas), float(is_outlier.mean()), by_magnitude)
