"""What a delivery says about its instrument and timeline: the contents of `delivery.toml`."""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from agis.constants import epoch_ns
from agis.numerics import intervals
from agis.settings.values import Options, Positive


def _increasing(values: tuple) -> tuple:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("values must increase")
    return values


Nanoseconds = Annotated[int, Field(strict=True, gt=-(2**61), lt=2**61)]
Span = Annotated[tuple[Nanoseconds, Nanoseconds], AfterValidator(_increasing)]
Breakpoints = Annotated[tuple[Nanoseconds, ...], Field(min_length=2), AfterValidator(_increasing)]


class Instrument(Options):
    basic_angle: float = Field(gt=0, lt=180)
    solar_aspect_angle: float = Field(gt=0, lt=180)
    scale: Positive
    mu_range: Annotated[tuple[float, float], AfterValidator(_increasing)]
    stitch_edges: Annotated[tuple[float, ...], AfterValidator(_increasing)]

    @model_validator(mode="after")
    def _edges_inside(self) -> Self:
        if any(not self.mu_range[0] < edge < self.mu_range[1] for edge in self.stitch_edges):
            raise ValueError("stitch_edges must lie inside mu_range")
        return self


class Timeline(Options):
    gaps: tuple[Span, ...] = ()
    excluded: tuple[Span, ...] = ()
    fine: Breakpoints
    coarse: Breakpoints
    precession: Breakpoints

    @property
    def mission(self) -> tuple[int, int]:
        """The time axis of one granule."""
        return self.fine[0], self.fine[-1]

    def with_more(self, gaps_ns: np.ndarray, excluded_ns: np.ndarray) -> "Timeline":
        more = {"gaps": gaps_ns, "excluded": excluded_ns}
        return self.model_copy(
            update={name: (*getattr(self, name), *map(tuple, each.tolist())) for name, each in more.items()}
        )

    @property
    def gaps_ns(self) -> np.ndarray:
        return intervals.merged(self.gaps)

    @property
    def excluded_ns(self) -> np.ndarray:
        return intervals.merged(self.excluded)

    @property
    def left_out_ns(self) -> np.ndarray:
        """The times that steps 2 to 5 do not use."""
        return intervals.merged(self.gaps + self.excluded)

    def is_excluded(self, time_ns: np.ndarray) -> np.ndarray:
        """Return which times step 6 recovers. An interval's end belongs to what follows, as on the knots."""
        return intervals.contains(self.excluded_ns - [0, 1], time_ns) & ~self.is_in_gap(time_ns)

    def is_in_gap(self, time_ns: np.ndarray) -> np.ndarray:
        return intervals.contains(self.gaps_ns, time_ns)

    def is_regular(self, time_ns: np.ndarray) -> np.ndarray:
        """Return which times steps 2 to 5 use."""
        return ~intervals.contains(intervals.merged([*self.gaps, *(self.excluded_ns - [0, 1]).tolist()]), time_ns)


class Manifest(Options):
    format: int  # names the kind of delivery
    name: str = Field(pattern=r"^[^\x00]*$")
    reference_epoch: float = Field(gt=1950, lt=2080)
    instrument: Instrument
    timeline: Timeline

    @property
    def epoch_ns(self) -> int:
        return epoch_ns(self.reference_epoch)
