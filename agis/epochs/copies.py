"""Finding a source whose observations are there twice, although the two copies differ in their last digits."""

import numpy as np

from agis.epochs.observations import EARLIEST_YEARS, LATEST_YEARS, Epochs, Fact

# Gaia's CCDs follow each other by 4.85 s, and a Julian date with five decimals is good to 0.4 s.
_SAME_TIME_YEARS = 1.5 / (365.25 * 86_400)
_SAME_POSITION_IN_ERRORS, _SAME_ERROR_IN_ERRORS = 0.02, 0.006
_FEWEST_TWINS = 4
# Where all of a transit's CCDs have one time, about 5% of them have a twin by chance.
_LEAST_SHARE_OF_TWINS = 0.25


def source_with_copies(epochs: Epochs) -> int:
    """Return the place of such a source, or −1. The observations must be in order of time."""
    years, offsets = epochs.ccds.years, epochs.offsets
    with np.errstate(invalid="ignore"):
        (close,) = np.nonzero(np.abs(years[1:] - years[:-1]) < _SAME_TIME_YEARS)
    suspects, counts = np.unique(np.searchsorted(offsets, close + 1, side="right") - 1, return_counts=True)
    return next((int(source) for source in suspects[counts >= _FEWEST_TWINS] if _has_copies(epochs, source)), -1)


def _has_copies(epochs: Epochs, source: int) -> bool:
    own, facts = epochs.ccds.rows(slice(*epochs.offsets[source : source + 2])), epochs.facts[source]
    if not (own.years[0] > EARLIEST_YEARS and own.years[-1] < LATEST_YEARS):
        return False  # it gets a `reason` for that
    moment = np.cumsum(np.diff(own.years, prepend=-np.inf) >= _SAME_TIME_YEARS)
    is_twin, has_own_times = np.diff(moment) == 0, np.bincount(moment).max() <= 2
    # Where each CCD has a time of its own, two files cannot both have one moment, whatever their values.
    if not (has_own_times and facts["low"][Fact.FILE] < facts["high"][Fact.FILE]):
        own = own.rows(np.lexsort((own.position_mas, moment)))
        with np.errstate(invalid="ignore"):
            is_twin &= np.abs(np.diff(own.position_mas)) < _SAME_POSITION_IN_ERRORS * own.error_mas[1:]
            is_twin &= np.abs(np.diff(own.error_mas)) < _SAME_ERROR_IN_ERRORS * own.error_mas[1:]
    # Three or more alike are the CCDs of a simulation without noise.
    n_pairs = np.sum(is_twin & ~np.r_[False, is_twin[:-1]] & ~np.r_[is_twin[1:], False])
    return bool(n_pairs >= max(_FEWEST_TWINS, 0 if has_own_times else _LEAST_SHARE_OF_TWINS * len(moment)))
