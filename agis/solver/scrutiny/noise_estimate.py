"""Estimating the noise model from a sample of transits, fitted with their stated errors.

The scatter inside transits gives the scale of the stated errors. What their means scatter beyond that is shared.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.noise_model import NOISE_CELL
from agis.numerics.groups import sums_of
from agis.numerics.statistics import MEDIAN_OF_HALF_NORMAL, band_edges
from agis.solver.scrutiny.fitted import Fitted
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT

SAMPLED_TRANSITS = 600_000
_TRANSIT = np.dtype(
    [("time_ns", np.int64)]
    + [(name, np.float32) for name in ("g_mag", "chi2", "nu", "square_mas2", "variance_mas2", "n_obs", "n_outliers")]
)
_BAND_MAG, _FEWEST_IN_BAND, _FEWEST_IN_CELL, _MOST_TIMES = 0.5, 2000, 200, 24
_DOUBT_SIGMA = 4.0
# Of the variance. The calibration takes up a third of it where a gate has few stars, and small outliers add a little.
_STATED_ERRORS_HOLD = (0.55, 1.04)
_LEAST_CHANGE = 0.1
_CLIP_SIGMA, _CLIPPED_VARIANCE = 3.0, 0.9733
_GROSS_RATIO = 6.0
_ROUNDS = 12


def sample_transits(fitted: Fitted, stride: int) -> list[tuple[np.ndarray, ...]]:
    """Return some transits' records, along and across scan."""
    observations, both = fitted.shard.observations, []
    row_fits = fitted.update.along, fitted.update.across
    times_ns = observations.time_ns, observations.time_ns[fitted.equations.measured]
    for rows, transits, fit, time_ns in zip(row_fits, fitted.transits, fitted.fits, times_ns, strict=True):
        records, starts = np.empty(len(fit.weight), _TRANSIT), transits.starts
        inflation, kept = transits.per_transit(fit.inflation), np.maximum(fit.downweight, 1e-30)
        records["time_ns"] = time_ns[starts[:-1]]
        records["g_mag"] = transits.per_transit(fitted.shard.sources["phot_g_mean_mag"])
        squares = rows.weight * (rows.residual_mas - transits.per_row(fit.mean_mas)) ** 2
        records["chi2"] = inflation * sums_of(starts, squares) / kept
        records["nu"] = sums_of(starts, rows.downweight) / kept - 1
        records["square_mas2"] = fit.mean_mas**2 / (1 - fit.leverage)
        records["variance_mas2"] = 1 / np.maximum(inflation * fit.weight_sum, 1e-20)
        records["n_obs"], records["n_outliers"] = np.diff(starts), sums_of(starts, rows.downweight < OUTLIER_DOWNWEIGHT)
        records["nu"][fit.downweight < OUTLIER_DOWNWEIGHT] = -1
        both.append(records[transits.per_transit(fitted.update.solved) & (fit.weight_sum > 0)][::stride])
    return [tuple(both)]


class _Noise(NamedTuple):
    scale_squared: float = 1.0
    shared_mas2: float = 0.0


class NoiseEstimate(NamedTuple):
    cells: np.ndarray
    outlier_share: float


def estimate_model(samples: list[tuple[np.ndarray, ...]]) -> NoiseEstimate:
    along, across = (np.concatenate(each) for each in zip(*samples, strict=True))
    outlier_share = float(along["n_outliers"].sum(dtype=np.float64) / max(along["n_obs"].sum(dtype=np.float64), 1))
    along, across = (each[each["nu"] > -0.5] for each in (along, across))
    if len(along) < _FEWEST_IN_CELL:
        return NoiseEstimate(np.empty(0, NOISE_CELL), outlier_share)
    magnitudes = band_edges(along["g_mag"], _BAND_MAG, _FEWEST_IN_BAND)
    n_times = int(np.clip(len(along) // (len(magnitudes) * 3 * _FEWEST_IN_CELL), 1, _MOST_TIMES))
    starts_ns = np.unique(np.sort(along["time_ns"])[np.arange(n_times) * len(along) // n_times])
    cells = np.zeros((len(magnitudes), len(starts_ns)), NOISE_CELL)
    cells["from_g_mag"], cells["start_tcb"] = magnitudes[:, None], starts_ns
    for direction, records in (("al", along), ("ac", across)):
        band = np.searchsorted(magnitudes[1:], records["g_mag"], side="right")
        for index, row in enumerate(cells):
            own = records[band == index]
            usual, time = _noise_of(own, None), np.searchsorted(starts_ns[1:], own["time_ns"], side="right")
            found = np.sqrt([_noise_of(own[time == k], usual) for k in range(len(starts_ns))])
            row[f"scale_{direction}"], row[f"shared_{direction}"] = found.T
    return NoiseEstimate(cells.ravel(), outlier_share)


def _noise_of(records: np.ndarray, usual: _Noise | None) -> _Noise:
    """Keep what is usual, or else the stated errors, unless these transits plainly differ."""
    expected = usual or _Noise()
    if len(records) < _FEWEST_IN_CELL:
        return expected
    low = _STATED_ERRORS_HOLD[0] if expected.scale_squared == 1 else 1 - _LEAST_CHANGE
    high = 1 + _LEAST_CHANGE if usual else _STATED_ERRORS_HOLD[1]
    scale_squared, inside = expected.scale_squared, records[records["nu"] > 0.5]
    if len(inside):
        inside = inside[inside["chi2"] <= _GROSS_RATIO * np.median(inside["chi2"] / inside["nu"]) * inside["nu"]]
        nu = float(inside["nu"].sum())
        ratio = float(inside["chi2"].sum()) / nu / scale_squared
        if not low < ratio < high and abs(ratio - 1) > _DOUBT_SIGMA * np.sqrt(2 / nu):
            scale_squared *= max(ratio, 1e-4)

    variance_mas2 = scale_squared * records["variance_mas2"].astype(np.float64)
    shared_mas2 = _shared_mas2(records["square_mas2"].astype(np.float64), variance_mas2)
    change = (shared_mas2 - expected.shared_mas2) / (np.median(variance_mas2) + expected.shared_mas2)
    is_plain = abs(change) > max(_LEAST_CHANGE, _DOUBT_SIGMA * np.sqrt(2.5 / len(records)))
    return _Noise(scale_squared, shared_mas2 if is_plain else expected.shared_mas2)


def _shared_mas2(square_mas2: np.ndarray, variance_mas2: np.ndarray) -> float:
    """Return the most likely shared variance, without the transits that it leaves beyond 3σ, as a binary's are."""
    shared_mas2 = max(float(np.median(square_mas2) / MEDIAN_OF_HALF_NORMAL**2 - np.median(variance_mas2)), 0.0)
    for _ in range(_ROUNDS):
        total_mas2 = variance_mas2 + shared_mas2
        weight = (square_mas2 < _CLIP_SIGMA**2 * total_mas2) / total_mas2**2
        before = shared_mas2
        shared_mas2 = max(float(weight @ (square_mas2 / _CLIPPED_VARIANCE - variance_mas2) / weight.sum()), 0.0)
        if abs(shared_mas2 - before) <= 1e-2 * shared_mas2:
            break
    return shared_mas2
