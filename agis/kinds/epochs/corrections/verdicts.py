"""What a run found of each effect that it looked for."""

from enum import StrEnum
from typing import NamedTuple


class Outcome(StrEnum):
    KEPT = "kept"
    NOT_FOUND = "not found"  # though one that matters would have been
    UNDETERMINED = "undetermined"  # the data are too few to tell
    LOST = "lost"  # a column that it needs is missing


class Verdict(NamedTuple):
    """Sizes are the weighted RMS over the primaries' observations."""

    effect: str
    outcome: str
    size_mas: float | None = None
    significance: float | None = None  # in σ, on the sources that were held out; None if it was not worth a test
    limit_mas: float | None = None  # about the least size that these data could have shown
    prior_mas: float | None = None
    time_scale_s: float | None = None  # of the attitude's prior
    missing_columns: str | None = None
