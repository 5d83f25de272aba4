"""What a simulated mission contains. Sizes of effects are standard deviations unless named otherwise."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from agis.settings.values import NonNegative, Options, Positive, Share, Switch, Whole

# A scale of 1 stands for this many sources, which gives about 30 transits per knot interval.
SOURCES_AT_FULL_SCALE = 2_000_000
# Below this the fields are over 30° wide, and a spin takes over ten days.
MIN_SCALE = 0.0005


# What a simulation of epoch astrometry heeds. It is of the real satellite, whose instrument ESA has solved.
_ONLY_OF_EPOCHS = ("flaws", "patch_radius_deg")
_OF_EPOCHS = {
    *_ONLY_OF_EPOCHS,
    "kind",
    "sources",
    "seed",
    "noise",
    "outlier_share",
    "quasar_share",
    "binary_share",
    "sky",
    "acceleration_mas_per_year",
}


class SimulationOptions(Options):
    """What `agis simulate` makes. A size is a standard deviation."""

    kind: Literal["centroids", "epochs"] = "centroids"
    """The kind "centroids" writes a delivery of CCD centroids, and "epochs" writes epoch astrometry."""
    sources: Annotated[int, Field(ge=100, strict=True)] = 10_000
    """The number of sources."""
    scale: Annotated[float, Field(ge=MIN_SCALE, le=1, strict=True)] | None = None
    """The mission's scale, from 0.0005 to 1. By default it is the number of sources over 2,000,000, which gives about
    30 transits per knot interval."""
    seed: Whole = 1
    """The seed of all random numbers."""

    noise: NonNegative = 1.0
    """The noise of observations, monitor samples and radio positions, in units of the usual."""
    outlier_share: Share = 0.004
    """The share of observations that have 20 times the noise."""
    quasar_share: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.14
    """The share of sources that are quasars."""
    binary_share: Annotated[float, Field(ge=0, le=0.2, strict=True)] = 0.03
    """The share that are astrometric binaries."""
    sparse_share: Annotated[float, Field(ge=0, le=0.1, strict=True)] = 0.025
    """The share that are seen for only a part of the mission."""
    duplicate_pairs: Whole = 20
    """The number of stars whose transits are split between two identifiers."""
    vlbi_error_mas: Annotated[float, Field(gt=0, strict=True)] = 0.15
    """The error of the radio positions."""
    interloper_share: Share = 0.08
    """The share of radio sources that lie off their optical centre, and of listed quasars that are stars."""

    flaws: NonNegative = 1.0
    """The size of the instrument errors in epoch astrometry, in units of the usual."""
    patch_radius_deg: Annotated[float, Field(gt=0, le=20, strict=True)] | None = None
    """Puts all sources of epoch astrometry within this radius of one point. Every second star is then a member of a
    cluster, with a parallax of 7.4 mas and a proper motion of (20, -45) mas/yr, and is listed in `members.csv`."""
    attitude_error_mas: NonNegative = 5.0
    """The smooth errors of the start attitude."""
    frame_orientation_mas: NonNegative = 2.0
    """The error in orientation of the start attitude and the start values."""
    frame_spin_mas_per_year: NonNegative = 1.0
    """Their error in spin."""
    calibration: NonNegative = 1.0
    """The size of the calibration's effects. The unit is 0.5 mas for large-scale terms, 0.1 mas for gates and window
    classes, 1 mas µm for colour and 0.02 mas per magnitude."""
    spin_distortion_mas: NonNegative = 0.01
    """The size of the spin-related distortion's first harmonic. The k-th is k times smaller."""
    basic_angle_jumps: Whole = 30
    """The number of jumps of the basic angle. They come on top of a slow drift and of the periodic terms in the paper's
    Table 3."""
    table_3_corrections: Switch = False
    """Takes the periodic terms that the monitor misses from the corrections in that table, and not at random."""
    unmonitored_cos_mas: Annotated[float, Field(strict=True)] = 0.0
    """A term of the basic angle in cos Ω that the monitor misses."""
    acceleration_mas_per_year: NonNegative = 0.0
    """The quasars' drift towards the Galactic centre."""

    sky: Literal["uniform", "galaxy"] = "uniform"
    """The sky "galaxy" crowds the stars towards the Galactic plane and centre, and hides the quasars there."""
    magnitudes: Literal["even", "faint"] = "even"
    """With "even", about a third of the stars fall in each window class. With "faint", 7% are brighter than G = 13."""
    granules: Annotated[float, Field(gt=0, le=1, strict=True)] | None = None
    """The number of calibration granules, as a share of DR2's. By default it is the scale."""
    transit_noise_mas: NonNegative = 0.0
    """Noise along scan that the CCDs of a transit share, and that the stated errors leave out."""
    unmodelled_noise: Switch = False
    """Adds the noise that DR2's residuals showed beyond their stated errors (the paper's Sect. 5.3)."""
    clanks: Whole = 0
    """The number of clanks."""
    clank_range_mas: tuple[Positive, Positive] = (1.0, 4.0)
    """The range of their sizes. Either sign is as likely."""
    hits: Whole = 0
    """The number of hits: steps of 5 to 50 mas/s in the spin rate, which the thrusters undo."""
    attitude_noise_mas: NonNegative = 0.0
    """Jitter about the spin axis, on knots of 5 s."""
    noisy_intervals: Whole = 0
    """The number of ten-minute spells with 5 mas of noise."""
    dead_time_share: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.0
    """The share of time that is lost in 100 random gaps."""
    orbit_file: Path | None = None
    """A file with Gaia's real orbit. A relative path counts from the settings file."""
    gap_file: Path | None = None
    """A file with Gaia's real gaps, found in the same way."""

    @model_validator(mode="after")
    def _all_are_heeded(self) -> Self:
        changed = [name for name, field in type(self).model_fields.items() if getattr(self, name) != field.default]
        for name in changed:
            if name not in _OF_EPOCHS if self.kind == "epochs" else name in _ONLY_OF_EPOCHS:
                raise ValueError(f"`{name}` has no meaning for the kind {self.kind}")
        return self

    @property
    def mission_scale(self) -> float:
        return self.scale or min(max(self.sources / SOURCES_AT_FULL_SCALE, MIN_SCALE), 1.0)
