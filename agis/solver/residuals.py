"""How well the along-scan observations fit, overall and by magnitude."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from agis.constants import REFERENCE_G_MAG
from agis.numerics.statistics import robust_scatter
from agis.solver.equations import Equations
from agis.solver.source_update import OUTLIER_DOWNWEIGHT, RowFit

_SAMPLED_FROM_ROWS = 100_000
_STRIDE = 10  # coprime to the nine CCDs of a transit
_MIN_PER_MAGNITUDE = 30


class ResidualSample(NamedTuple):
    """An even sample of one shard's along-scan equations."""

    residual_mas: np.ndarray
    error_mas: np.ndarray
    g_mag: np.ndarray
    is_outlier: np.ndarray

    @classmethod
    def of(cls, rows: Equations, fit: RowFit) -> "ResidualSample":
        some = slice(None, None, _STRIDE if len(fit.weight) > _SAMPLED_FROM_ROWS else 1)
        columns = (
            fit.residual_mas[some],
            np.sqrt(rows.source.variance_mas2[some]),
            rows.conditions.magnitude[some] + REFERENCE_G_MAG,
        )
        residual_mas, error_mas, g_mag = (column.astype(np.float32) for column in columns)
        return cls(residual_mas, error_mas, g_mag, fit.downweight[some] < OUTLIER_DOWNWEIGHT)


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
            for g in np.unique(whole_mag)
            if np.sum(rows := whole_mag == g) >= _MIN_PER_MAGNITUDE
        ]
        return cls(robust_scatter(residual_mas / error_mas), float(is_outlier.mean()), by_magnitude)
