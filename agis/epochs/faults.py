"""Values in epoch astrometry that cost their source its solution, and no other."""

import numpy as np

from agis.epochs.checks import look_like_radians
from agis.epochs.observations import EARLIEST_YEARS, LARGEST, LATEST_YEARS, Epochs, Fact
from agis.numerics.groups import rows_of
from agis.numerics.kernel import kernel

_NO_BOUND, _HUGE, _IS_HUGE = np.nan, 1e12, "a value is infinite or absurdly large"
# A field of the observations, the bounds that it must lie strictly between, and what it means if it does not.
_RANGES = (
    ("years", EARLIEST_YEARS, LATEST_YEARS, "column `obs_time_tcb` or its stand-in: a time is outside Gaia's mission"),
    ("error_mas", 0.0, _NO_BOUND, "column `centroid_pos_error_al`: an error is not positive"),
    ("error_mas", _NO_BOUND, _HUGE, f"column `centroid_pos_error_al`: {_IS_HUGE}"),
    ("position_mas", -_HUGE, _HUGE, f"column `centroid_pos_al`: {_IS_HUGE}"),
    ("scan_angle_deg", -_HUGE, _HUGE, f"column `scan_pos_angle`: {_IS_HUGE}"),
    ("parallax_factor", -_HUGE, _HUGE, f"column `parallax_factor_al`: {_IS_HUGE}"),
    ("colour_factor", -_HUGE, _HUGE, f"column `colour_factor_al`: {_IS_HUGE}"),
    # Degrees that were not wrapped are still right. Arcminutes, or degrees converted twice, go far beyond this.
    ("scan_angle_deg", -3600.0, 3600.0, "column `scan_pos_angle`: an angle is beyond ten turns, so its unit is wrong"),
    # The factor cannot exceed Gaia's distance from the barycentre in au.
    ("parallax_factor", -1.1, 1.1, "column `parallax_factor_al`: a value is beyond ±1.1, which no factor can be"),
)
FAULTS = (
    "columns `ra0` and `dec0`: there is more than one origin",
    "column `agis_source_excess_noise`: the model dr4 needs one value of zero or more",
    "column `ra0`, `dec0`, `phot_g_mean_mag` or `radial_velocity`: a value is impossible",
    *(meaning for *_, meaning in _RANGES),
    "column `scan_pos_angle`: the angles lie within ±2π, so they are radians and not degrees",
)


def has_several_origins(facts: np.ndarray) -> np.ndarray:
    """Mark the FACTS records of sources whose rows differ in `ra0` or `dec0`."""
    differs = facts["low"] < facts["high"]
    return differs[:, Fact.RA0] | differs[:, Fact.DEC0]


def is_impossible(facts: np.ndarray, *which: Fact) -> np.ndarray:
    """Mark the FACTS records in which one of these facts is larger than it can be."""
    return (np.fmax(-facts["low"], facts["high"])[:, list(which)] > [LARGEST[fact] for fact in which]).any(axis=1)


def faults_of(epochs: Epochs, needs_excess_noise: bool) -> np.ndarray:
    """Return the place in FAULTS of each source's first fault, or −1."""
    low, high = epochs.facts["low"], epochs.facts["high"]
    differs, is_huge, noise = low < high, (low <= -_HUGE) | (high >= _HUGE), Fact.AGIS_EXCESS_NOISE
    found = [
        has_several_origins(epochs.facts),
        needs_excess_noise & (differs[:, noise] | is_huge[:, noise] | ~(low[:, noise] >= 0)),
        is_impossible(epochs.facts, *LARGEST),
    ]
    for field, least, most, _ in _RANGES:
        is_outside = np.empty(len(low), bool)
        _mark_outside(epochs.offsets, getattr(epochs.ccds, field), least, most, is_outside)
        found.append(is_outside)
    return np.select([*found, _are_in_radians(epochs)], range(len(FAULTS)), -1)


def _are_in_radians(epochs: Epochs) -> np.ndarray:
    first, stop, ccds = epochs.offsets[:-1], epochs.offsets[1:], epochs.ccds
    found, observed = np.zeros(len(first), bool), np.flatnonzero(stop > first)
    # Two angles rule out nearly every source.
    for source in observed[np.abs(ccds.scan_angle_deg[[first[observed], stop[observed] - 1]]).max(axis=0) < 7]:
        own = ccds.rows(slice(first[source], stop[source]))
        found[source] = look_like_radians(own.scan_angle_deg.min(), own.scan_angle_deg.max(), np.ptp(own.years))
    return found


@kernel
def _mark_outside(offsets: np.ndarray, values: np.ndarray, low: float, high: float, out: np.ndarray) -> None:
    for source in range(len(out)):
        outside = 0
        for i in rows_of(offsets, source):
            outside += (values[i] <= low) | (values[i] >= high)
        out[source] = outside > 0
