"""The search of the residuals for what the model lacks.

Each dimension divides the observations into cells, once coarsely and once for every CCD. The sum of a cell's weighted
residuals, squared and divided by the sum of their squares, is about 1 by chance, whatever the noise really is. So the
total over the cells is a χ². The fit has taken some of the noise out, which errs on the side of no alarm.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from agis.instrument.mission import Mission
from agis.instrument.spin import PHASE_STEPS
from agis.solver.scrutiny.fitted import Fitted

FALSE_ALARM_RATE = 0.01  # per run, over all dimensions
# Successive transits of a binary are not quite independent.
_MARGIN = 1.05
# What a further cell must explain, in χ², to be preferred.
_PRICE_OF_A_CELL = 1.2
# Other effects partly take up a missing offset, and then show patterns of their own. So offsets are named first.
_LEAD_OF_OFFSETS = 6.0
_WHOLE_PLANE, _EACH_FIELD, _EACH_CCD = range(3)
_NU_EFF_RANGE_PER_UM, _G_RANGE_MAG = (1.2, 1.9), (6.0, 21.0)
_MOST_GATES = 16


class _Partition(NamedTuple):
    dimension: str
    axes: dict[str, int]  # the number of bins in each quantity
    grain: int


_PARTITIONS = (
    _Partition("time", {"time": 48}, _EACH_CCD),
    _Partition("field", {"time": 24}, _EACH_FIELD),
    _Partition("field", {"time": 384}, _EACH_FIELD),
    _Partition("CCD", {}, _EACH_CCD),
    _Partition("column", {"column": 64}, _WHOLE_PLANE),
    _Partition("column", {"column": 32}, _EACH_CCD),
    _Partition("colour", {"colour": 14}, _EACH_FIELD),
    _Partition("colour", {"colour": 14}, _EACH_CCD),
    _Partition("magnitude", {"magnitude": 30}, _EACH_FIELD),
    _Partition("magnitude", {"magnitude": 30}, _EACH_CCD),
    _Partition("gate", {"gate": _MOST_GATES, "time": 24}, _EACH_FIELD),
    _Partition("gate", {"gate": _MOST_GATES, "time": 6}, _EACH_CCD),
    _Partition("spin phase", {"phase": 96}, _EACH_FIELD),
    _Partition("spin phase", {"phase": 48}, _EACH_CCD),
)
DIMENSIONS = tuple(dict.fromkeys(each.dimension for each in _PARTITIONS))


class Pattern(NamedTuple):
    """What the residuals show in one dimension."""

    dimension: str
    chi2: float
    cells: int
    is_alarm: bool
    size_mas: float  # its weighted RMS
    variance_share: float  # of the transits' means


def _fractions(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return where each transit lies in each quantity, from 0 to 1."""
    mission, first, bundles = fitted.mission, fitted.first, fitted.equations.instrument.bundles
    sources, plane, (start_ns, end_ns) = fitted.shard.sources[first.source], mission.focal_plane, mission.span_ns[0]
    starts = fitted.transits[0].starts
    bundle = np.searchsorted(bundles["start"] + bundles["first_slot"], starts[:-1], side="right") - 1
    gates = fitted.shard.columns.get("gates")
    gate = np.searchsorted(plane.gates, plane.lines["gate"])[first.line] if gates is None else gates[starts[:-1]]
    return {
        "time": (first.time_ns - start_ns) / (end_ns - start_ns),
        "column": mission.calibration.mu_fraction(fitted.shard.observations.mu[(starts[:-1] + starts[1:]) // 2]),
        "colour": np.interp(sources["nu_eff"], _NU_EFF_RANGE_PER_UM, (0, 1)),
        "magnitude": np.interp(sources["phot_g_mean_mag"], _G_RANGE_MAG, (0, 1)),
        "gate": (gate + 0.5) / _MOST_GATES,
        "phase": bundles["spin_phase"][bundle, 0] / PHASE_STEPS % 1,
    }


def _n_cells(partition: _Partition, mission: Mission) -> tuple[int, int]:
    """Return the number of cells for the transits' means, and for the observations about them."""
    plane, n_bins = mission.focal_plane, int(np.prod(list(partition.axes.values())))
    if partition.grain == _EACH_CCD:
        return n_bins * (plane.row_of_line.max() + 1), n_bins * len(plane.ccds)
    return (2 * n_bins, 0) if partition.grain == _EACH_FIELD else (n_bins, n_bins)


def _bin_of(fraction: np.ndarray, count: int) -> np.ndarray:
    return np.clip(np.nan_to_num(fraction) * count, 0, count - 1).astype(np.intp)


def cell_sums(fitted: Fitted) -> np.ndarray:
    """Return the sums of weighted residuals, of their squares and of weights, and counts, for all cells in turn."""
    plane, fractions, line = fitted.mission.focal_plane, _fractions(fitted), fitted.shard.observations.line
    (means, n_means), (insides, _) = (
        (((weighted := pull * sharpness), weighted * weighted, sharpness * sharpness), np.sum(sharpness > 0))
        for pull, sharpness in fitted.pulls(with_set_aside=False)
    )
    places = {
        _WHOLE_PLANE: 0,
        _EACH_FIELD: plane.lines["fov"][fitted.first.line] > 0,
        _EACH_CCD: plane.row_of_line[fitted.first.line],
    }
    ccd, parts = plane.ccd_of_line[line], [np.full((3, 1), n_means)]
    column = fitted.mission.calibration.mu_fraction(fitted.shard.observations.mu)
    for partition in _PARTITIONS:
        index, n_bins = np.zeros(len(means[0]), np.intp), 1
        for name, count in partition.axes.items():
            index, n_bins = index * count + _bin_of(fractions[name], count), n_bins * count
        n_of_means, n_of_insides = _n_cells(partition, fitted.mission)
        parts.append(np.array([np.bincount(places[partition.grain] * n_bins + index, x, n_of_means) for x in means]))
        if n_of_insides:
            # Only the column changes within a transit.
            cell = _bin_of(column, n_bins) if "column" in partition.axes else fitted.transits[0].per_row(index)
            cell = cell + (ccd * n_bins if partition.grain == _EACH_CCD else 0)
            parts.append(np.array([np.bincount(cell, x, n_of_insides) for x in insides]))
    return np.hstack(parts)


def find_patterns(mission: Mission, sums: np.ndarray) -> list[Pattern]:
    """Return one for each dimension: alarms first, led by the one that explains most."""
    n_transits, start, patterns = sums[0, 0], 1, []
    for partition in _PARTITIONS:
        n_of_means, n_of_insides = _n_cells(partition, mission)
        total, squares, weight = sums[:, start : start + n_of_means + n_of_insides]
        start += n_of_means + n_of_insides
        is_filled, is_mean = squares > 0, np.arange(len(total)) < n_of_means
        each = total**2 / np.where(is_filled, squares, 1)
        chi2, cells = float(each.sum()), int(is_filled.sum())
        is_alarm = bool(special.chdtrc(cells, chi2 / _MARGIN) < FALSE_ALARM_RATE / len(_PARTITIONS))
        excess = (total**2 - squares) / np.where(weight > 0, weight, 1)
        size_mas2 = sum(
            max(excess[own].sum() / weight[own].sum(), 0) for own in (is_mean, ~is_mean) if weight[own].any()
        )
        share = max(float(np.sum((each - is_filled)[is_mean]) / max(n_transits, 1)), 0.0)
        patterns.append(Pattern(partition.dimension, chi2, cells, is_alarm, float(np.sqrt(size_mas2)), share))
    return _ranked(patterns)


def _ranked(patterns: list[Pattern]) -> list[Pattern]:
    def merit(each: Pattern) -> tuple[bool, float]:
        if not each.is_alarm:
            return False, each.chi2 / max(each.cells, 1)
        return True, (each.chi2 - _PRICE_OF_A_CELL * each.cells) * (_LEAD_OF_OFFSETS if each.dimension == "CCD" else 1)

    best: dict[str, Pattern] = {}
    for pattern in sorted(patterns, key=merit, reverse=True):
        best.setdefault(pattern.dimension, pattern)
    return list(best.values())
