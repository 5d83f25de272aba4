"""Calibration effects as they are declared in settings, and those of DR2 and EDR3."""

from typing import Annotated, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from agis.settings.values import Degree, Options, Positive

ATTITUDE, BASIC_ANGLE = "attitude", "basic_angle"  # the effects beside those of the calibration

Direction = Literal["al", "ac"]
TimeAxis = Literal["fine", "coarse", "precession", "mission"]
Dependency = Literal["gate", "stitch_block", "window_class", "column_bin"]
Factor = Literal["colour", "magnitude", "ac_rate"]
ColumnName = Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,100}$", strict=True)]

# What a source of CCD centroids offers an effect besides: columns for its factor, and bins of them as classes.
SOURCE_COLUMNS = ("nu_eff", "phot_g_mean_mag")
SOURCE_BINS = {"magnitude_bin": ("phot_g_mean_mag", tuple(g / 2 for g in range(16, 41)))}


class ColumnFactor(Options):
    """Functions of x, a column of imported epoch astrometry less `origin`.

    Each number n of `terms` gives xⁿ as a power, cos 2πnx and sin 2πnx as a phase, and exp(−x/n) as a decay.
    """

    column: ColumnName
    form: Literal["power", "phase", "decay"] = "power"
    terms: tuple[Positive, ...] = Field(default=(1.0,), min_length=1, max_length=8)
    origin: Annotated[float, Field(strict=True)] = 0.0

    @model_validator(mode="after")
    def _sound_terms(self) -> Self:
        if len(set(self.terms)) < len(self.terms):
            raise ValueError("`terms` may not repeat an entry")
        if self.form == "power" and any(term not in range(1, 9) for term in self.terms):
            raise ValueError("the `terms` of a power must be whole numbers from 1 to 8")
        return self

    @property
    def n_functions(self) -> int:
        return len(self.terms) * (2 if self.form == "phase" else 1)


class Effect(Options):
    """One calibration effect: Legendre terms (l in the pixel column, m in time) per field, CCD and granule."""

    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")
    direction: Direction
    time_axis: TimeAxis
    basis: tuple[tuple[Degree, Degree], ...] = Field(min_length=1)
    per: tuple[ColumnName, ...] = ()  # a Dependency, or a column whose values are classes
    factor: Factor | ColumnFactor | None = None
    prior_mas: Positive = 10.0

    @field_validator("factor", mode="before")
    @classmethod
    def _other_names_are_columns(cls, given: object) -> object:
        if isinstance(given, str) and given not in get_args(Factor):
            return ColumnFactor(column=given)
        # Checked here, so that an error is told once and not for each member of the union.
        return ColumnFactor.model_validate(given) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        if len(set(self.basis)) < len(self.basis) or len(set(self.per)) < len(self.per):
            raise ValueError("`basis` and `per` may not repeat an entry")
        if len(self.class_columns) > 1:
            raise ValueError(f"`per` may name one column besides {', '.join(get_args(Dependency))}")
        return self

    @property
    def class_columns(self) -> list[str]:
        return [name for name in self.per if name not in get_args(Dependency)]

    def is_of_sources(self, column: str) -> bool:
        return column in (SOURCE_BINS if column in self.per else SOURCE_COLUMNS)

    @property
    def own_columns(self) -> list[str]:
        """The columns that it names beyond those of every delivery."""
        return self.class_columns + ([self.factor.column] if isinstance(self.factor, ColumnFactor) else [])


def _table_2(direction: Direction, large_scale_axis: TimeAxis, gate: Effect) -> tuple[Effect, ...]:
    def per_window_class(name: str, factor: Factor | None, *more_basis: tuple[int, int]) -> Effect:
        return Effect(
            name=f"{direction}_{name}",
            direction=direction,
            time_axis="coarse",
            basis=((0, 0), (1, 0), *more_basis),
            per=("window_class",),
            factor=factor,
        )

    large_scale = Effect(
        name=f"{direction}_large_scale",
        direction=direction,
        time_axis=large_scale_axis,
        basis=((0, 0), (1, 0), (2, 0), (0, 1)),
        prior_mas=100.0,
    )
    return (
        large_scale,
        gate,
        per_window_class("window_class", None),
        per_window_class("colour", "colour", (0, 1)),
        per_window_class("magnitude", "magnitude"),
    )


_AL_GATE = Effect(
    name="al_gate",
    direction="al",
    time_axis="precession",
    basis=((0, 0), (1, 0)),
    per=("gate", "stitch_block"),
    prior_mas=2.0,
)
_AC_GATE = Effect(name="ac_gate", direction="ac", time_axis="coarse", basis=((0, 0),), per=("gate",))
TABLE_2 = _table_2("al", "fine", _AL_GATE) + _table_2("ac", "coarse", _AC_GATE)


# What Sect. 5.3 finds missing from Table 2.
BEYOND_DR2 = (
    Effect(
        name="al_ac_rate", direction="al", time_axis="coarse", basis=((0, 0),), per=("window_class",), factor="ac_rate"
    ),
    Effect(
        name="al_pixel_column",
        direction="al",
        time_axis="mission",
        basis=((0, 0),),
        per=("column_bin",),
        prior_mas=0.05,
    ),
)


def _along(
    name: str,
    time_axis: TimeAxis,
    *more_basis: tuple[int, int],
    per: tuple[str, ...] = (),
    factor: Factor | ColumnFactor | None = None,
) -> Effect:
    return Effect(name=name, direction="al", time_axis=time_axis, basis=((0, 0), *more_basis), per=per, factor=factor)


# The along-scan effects of Lindegren et al. 2021, A&A 649, A2, Table 2, but for saturation, as no flux is published.
# What lasts is apart from what drifts, so that few sources can still determine the first.
EDR3 = (
    _along("geometry", "mission", (1, 0), (2, 0)),
    _along("colour", "mission", factor="colour"),
    _along("sub_pixel_phase", "mission", factor=ColumnFactor(column="sub_pixel_coord", form="phase")),
    _along(
        "charge_transfer",
        "mission",
        factor=ColumnFactor(column="source_dist_to_last_ci", form="decay", terms=(10, 100, 500, 2000)),
    ),
    _along("across_scan_rate", "mission", factor=ColumnFactor(column="ac_rate", terms=(1, 2))),
    _along("window_class", "mission", (1, 0), per=("window_class",)),
    _along("gate", "mission", (1, 0), per=("gate",)),
    _along("gate_by_stitch_block", "mission", per=("gate", "stitch_block")),
    _along("geometry_drift", "fine", (1, 0), (0, 1)),
    _along("window_class_drift", "coarse", per=("window_class",)),
    _along("colour_drift", "coarse", (0, 1), per=("window_class",), factor="colour"),
)


class CalibrationOptions(Options):
    """The geometric calibration of the CCDs."""

    effects: tuple[Effect, ...] = TABLE_2
    """The list of effects, each a declaration or a known name. Setting it replaces the whole default list, which is the
    paper's Table 2."""
    extra_effects: tuple[Effect, ...] = ()
    """Effects to solve in addition to `effects`."""
    column_bins: Annotated[int, Field(ge=2, le=2000, strict=True)] = 64
    """The number of bins across a CCD, for an effect that is per `column_bin`."""

    @field_validator("effects", "extra_effects", mode="before")
    @classmethod
    def _names_stand_for_known_effects(cls, given: object) -> object:
        if not isinstance(given, list | tuple):
            return given
        known = {effect.name: effect for effect in TABLE_2 + BEYOND_DR2 + EDR3}
        if unknown := [each for each in given if isinstance(each, str) and each not in known]:
            raise ValueError(f"there is no effect {unknown[0]!r}; declare it, or name one of {', '.join(known)}")
        return [known[each] if isinstance(each, str) else each for each in given]

    @model_validator(mode="after")
    def _named_once(self) -> Self:
        if len({effect.name for effect in self.all_effects}) < len(self.all_effects):
            raise ValueError("two effects have the same name")
        return self

    @property
    def all_effects(self) -> tuple[Effect, ...]:
        return self.effects + self.extra_effects
