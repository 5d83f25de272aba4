"""Finding stretches of time in which one CCD, or one row of CCDs, is off.

Each CCD and each row gives a series of mean pulls in time bins. A stretch is the run of bins that most favours an
offset over none. What all rows of a field have in common is no fault of one, and is left to the search.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.noise_model import STRETCH
from agis.solver.scrutiny.fitted import Fitted

_TRANSITS_PER_BIN, _MOST_BINS = 40, 4096
# The smallest offset that is looked for, in σ, and the logarithm of the odds that a stretch must reach.
_OFFSET_SIGMA, _LOG_ODDS = 0.8, 25.0
_COUNT, _PULL, _SQUARE, _SHARPNESS = range(4)


class Stretch(NamedTuple):
    ccds: np.ndarray
    first_bin: int
    stop_bin: int
    mean_pull: float
    offset_mas: float


def time_edges_ns(mission: Mission, n_transits: int) -> np.ndarray:
    n_rows = mission.focal_plane.row_of_line.max() + 1
    n_bins = int(np.clip(n_transits // (n_rows * _TRANSITS_PER_BIN), 1, _MOST_BINS))
    start_ns, end_ns = mission.span_ns[0]
    return start_ns + (end_ns - start_ns) // n_bins * np.arange(n_bins + 1)


def series_sums(fitted: Fitted, edges_ns: np.ndarray) -> np.ndarray:
    """Return (sum, series, time bin). The series are the rows and then the CCDs."""
    plane, n_bins = fitted.mission.focal_plane, len(edges_ns) - 1
    n_rows, time_bin = plane.row_of_line.max() + 1, np.searchsorted(edges_ns[1:-1], fitted.first.time_ns, side="right")
    cells = (
        plane.row_of_line[fitted.first.line] * n_bins + time_bin,
        (n_rows + plane.ccd_of_line)[fitted.shard.observations.line] * n_bins + fitted.transits[0].per_row(time_bin),
    )
    sums = np.zeros((4, (n_rows + len(plane.ccds)) * n_bins))
    for cell, (pull, sharpness) in zip(cells, fitted.pulls(with_set_aside=True), strict=True):
        for own, values in zip(sums, (None, pull, pull * pull, sharpness), strict=True):
            own += np.bincount(cell, values, len(own))
    return sums.reshape(4, -1, n_bins)


def find_stretches(mission: Mission, sums: np.ndarray) -> list[Stretch]:
    plane = mission.focal_plane
    row_of_ccd = plane.row_of_line[np.unique(plane.ccd_of_line, return_index=True)[1]]
    n_rows, pulls = row_of_ccd.max() + 1, sums[_PULL].copy()
    fov_of_row = plane.ccds["fov"][np.unique(row_of_ccd, return_index=True)[1]]
    for fov in np.unique(fov_of_row):
        (own,) = np.nonzero(fov_of_row == fov)
        if len(own) > 2:
            pulls[own] -= sums[_COUNT, own] * np.median(pulls[own] / np.maximum(sums[_COUNT, own], 1), axis=0)

    found = []
    for part in (slice(n_rows), slice(n_rows, None)):
        # A spell of noise raises the pulls of all series at once, and is no fault of any one.
        usual = max(sums[_SQUARE, part].sum() / max(sums[_COUNT, part].sum(), 1), 1.0)
        sigma = np.sqrt(np.maximum(np.median(sums[_SQUARE, part] / np.maximum(sums[_COUNT, part], 1), axis=0), usual))
        for series in range(len(pulls))[part]:
            ccds = np.flatnonzero(row_of_ccd == series) if series < n_rows else np.array([series - n_rows])
            for first, stop in _runs(pulls[series] / sigma, sums[_COUNT, series]):
                count, pull, _, sharpness = sums[:, series, first:stop].sum(axis=1)
                found.append(Stretch(ccds, first, stop, abs(pull) / count, pull / sharpness))
    return found


def _runs(pulls: np.ndarray, counts: np.ndarray) -> Iterator[tuple[int, int]]:
    for sign in (1, -1):
        log_odds = _OFFSET_SIGMA * (sign * pulls - _OFFSET_SIGMA / 2 * counts)
        while True:
            so_far = np.r_[0, np.cumsum(log_odds)]
            gain = so_far - np.minimum.accumulate(so_far)
            if gain.max() < _LOG_ODDS:
                break
            stop = int(gain.argmax())
            first = stop - int(so_far[stop::-1].argmin())
            log_odds[first:stop] = -gain.max()
            yield first, stop


def share_of(stretches: list[Stretch], sums: np.ndarray, n_ccds: int) -> float:
    """Return the share of the observations that lie in the stretches."""
    counts = sums[_COUNT, -n_ccds:]
    marked = np.zeros(counts.shape, dtype=bool)
    for each in stretches:
        marked[each.ccds, each.first_bin : each.stop_bin] = True
    return float(counts[marked].sum() / max(counts.sum(), 1))


def as_records(mission: Mission, stretches: list[Stretch], edges_ns: np.ndarray) -> np.ndarray:
    """Return STRETCH records, one for each CCD. Each takes in the bins beside it, where it may begin and end."""
    last, records = len(edges_ns) - 1, {}
    for each in stretches:
        span_ns = edges_ns[max(each.first_bin - 1, 0)], edges_ns[min(each.stop_bin + 1, last)]
        for ccd in mission.focal_plane.ccds[each.ccds][["fov", "ccd_row", "ccd_strip"]].tolist():
            records[*ccd, *span_ns] = each.offset_mas
    return np.array([(*key, offset_mas) for key, offset_mas in sorted(records.items())], STRETCH)
