"""What a simulated mission contains. Sizes of effects are standard deviations unless named otherwise."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from agis.option_types import NonNegative, Options, Positive, Share, Switch, Whole

# A scale of 1 stands for this many sources, which gives about 30 transits per knot interval.
SOURCES_AT_FULL_SCALE = 2_000_000
# Below this the fields are over 30° wide, and a spin takes over ten days.
MIN_SCALE = 0.0005


# What a simulation of epoch astrometry heeds. It is of the real satellite, whose instrument ESA has solved.
_OF_EPOCHS = {
    "kind",
    "sources",
    "seed",
    "flaws",
    "noise",
    "outlier_share",
    "quasar_share",
    "binary_share",
    "sky",
    "acceleration_mas_per_year",
}


class SimulationOptions(Options):
    kind: Literal["centroids", "epochs"] = "centroids"
    sources: Annotated[int, Field(ge=100, strict=True)] = 10_000
    scale: Annotated[float, Field(ge=MIN_SCALE, le=1, strict=True)] | None = None
    seed: Whole = 1

    noise: NonNegative = 1.0  # in units of the stated errors
    outlier_share: Share = 0.004
    quasar_share: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.14
    binary_share: Annotated[float, Field(ge=0, le=0.2, strict=True)] = 0.03
    sparse_share: Annotated[float, Field(ge=0, le=0.1, strict=True)] = 0.025
    duplicate_pairs: Whole = 20
    vlbi_error_mas: Annotated[float, Field(gt=0, strict=True)] = 0.15
    interloper_share: Share = 0.08  # of the `agn` and `vlbi` rows

    flaws: NonNegative = 1.0  # of epoch astrometry, in units of their usual sizes
    attitude_error_mas: NonNegative = 5.0
    frame_orientation_mas: NonNegative = 2.0
    frame_spin_mas_per_year: NonNegative = 1.0
    calibration: NonNegative = 1.0  # in units of the usual sizes of the effects
    spin_distortion_mas: NonNegative = 0.01
    basic_angle_jumps: Whole = 30
    table_3_corrections: Switch = False
    unmonitored_cos_mas: Annotated[float, Field(strict=True)] = 0.0  # δC₁,₀
    acceleration_mas_per_year: NonNegative = 0.0

    sky: Literal["uniform", "galaxy"] = "uniform"
    unmodelled_noise: Switch = False
    clanks: Whole = 0
    clank_range_mas: tuple[Positive, Positive] = (1.0, 4.0)
    hits: Whole = 0
    attitude_noise_mas: NonNegative = 0.0
    noisy_intervals: Whole = 0
    dead_time_share: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.0
    orbit_file: Path | None = None
    gap_file: Path | None = None

    @model_validator(mode="after")
    def _all_are_heeded(self) -> Self:
        changed = [name for name, field in type(self).model_fields.items() if getattr(self, name) != field.default]
        for name in changed:
            if name not in _OF_EPOCHS if self.kind == "epochs" else name == "flaws":
                raise ValueError(f"`{name}` has no meaning for the kind {self.kind}")
        return self

    @property
    def mission_scale(self) -> float:
        return self.scale or min(max(self.sources / SOURCES_AT_FULL_SCALE, MIN_SCALE), 1.0)
