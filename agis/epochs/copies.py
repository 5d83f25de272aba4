"""Finding a source whose observations are there twice, although the two copies differ in their last digits."""

import numpy as np

from agis.epochs.observations import Epochs, Fact

# Gaia's CCDs follow each other by 4.85 s, and a Julian date with five decimals is good to 0.4 s.
_SAME_TIME_YEARS = 1.5 / (365.25 * 86_400)
_SAME_VALUE_IN_ERRORS = 0.02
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
    with np.errstate(invalid="ignore"):
        moment = np.cumsum(np.diff(own.years, prepend=-np.inf) >= _SAME_TIME_YEARS)
        order = np.lexsort((own.position_mas, moment))
        is_twin = np.diff(moment) == 0
        has_own_times = np.bincount(moment).max() <= 2
        # Where each CCD has a time of its own, two files cannot both have one moment, whatever their values.
        if not (has_own_times and facts["low"][Fact.FILE] < facts["high"][Fact.FILE]):
            for values in (own.position_mas[order], own.error_mas[order]):
                is_twin &= np.abs(np.diff(values)) < _SAME_VALUE_IN_ERRORS * own.error_mas[order][1:]
    return is_twin.sum() >= max(_FEWEST_TWINS, 0 if has_own_times else _LEAST_SHARE_OF_TWINS * len(moment))
