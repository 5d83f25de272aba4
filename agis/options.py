"""The options of each part of the solution. Defaults are those of Lindegren et al. 2018 where it gives one."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from agis.constants import VISIBILITY_GAP_DAYS

Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]
Whole = Annotated[int, Field(ge=0, strict=True)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Switch = Annotated[bool, Field(strict=True)]
Degree = Annotated[int, Field(ge=0, le=8, strict=True)]

Direction = Literal["al", "ac"]
TimeAxis = Literal["fine", "coarse", "precession", "mission"]
Dependency = Literal["gate", "stitch_block", "window_class", "column_bin"]
Factor = Literal["colour", "magnitude", "ac_rate"]


class Options(BaseModel):
    """Frozen, and strict about unknown keys, so that a misspelt setting is never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Effect(Options):
    """One calibration effect: Legendre terms (l in the pixel column, m in time) per field, CCD and granule."""

    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")
    direction: Direction
    time_axis: TimeAxis
    basis: tuple[tuple[Degree, Degree], ...] = Field(min_length=1)
    per: tuple[Dependency, ...] = ()
    factor: Factor | None = None
    prior_mas: Positive = 10.0

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        if len(set(self.basis)) < len(self.basis) or len(set(self.per)) < len(self.per):
            raise ValueError("`basis` and `per` may not repeat an entry")
        return self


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


class CalibrationOptions(Options):
    effects: tuple[Effect, ...] = TABLE_2
    extra_effects: tuple[Effect, ...] = ()
    column_bins: Annotated[int, Field(ge=2, le=2000, strict=True)] = 64

    @field_validator("effects", "extra_effects", mode="before")
    @classmethod
    def _names_stand_for_known_effects(cls, given: object) -> object:
        if not isinstance(given, list | tuple):
            return given
        known = {effect.name: effect for effect in TABLE_2 + BEYOND_DR2}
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


class CorrectiveOptions(Options):
    enabled: Switch = True
    rate_bin_s: Positive = 0.2
    knot_interval_s: Annotated[float, Field(ge=1, strict=True)] = 5.0
    clank_sigma: Annotated[float, Field(ge=4, strict=True)] = 7.0
    hit_rate_mas_per_s: Positive = 3.0


class WeightOptions(Options):
    attitude_noise: Switch = True
    bad_interval_mas: Positive = 1.0
    dof_bug: Switch = False


class AttitudeOptions(Options):
    knot_interval_s: Positive = 30.0
    prior_mas: Positive = 1000.0


class SpinOptions(Options):
    harmonics: Annotated[int, Field(ge=0, le=16, strict=True)] = 8
    field_degree: Degree = 3
    prior_mas: Positive = 10.0


class BasicAngleOptions(Options):
    harmonics: Annotated[int, Field(ge=1, le=16, strict=True)] = 8
    spike_sigma: Positive = 5.0
    jump_sigma: Positive = 5.5


class SelectionOptions(Options):
    primaries: Count = 16_000_000
    min_primaries: Count = 200
    min_transits_per_knot: NonNegative = 6.0


class QuasarOptions(Options):
    vlbi_radius_arcsec: Positive = 0.1
    agn_radius_arcsec: Positive = 1.0
    min_transits: Count = 8
    max_parallax_error_mas: Positive = 1.0
    max_parallax_sigma: Positive = 5.0
    max_proper_motion_sigma: Positive = 5.0
    min_sin_galactic_latitude: Share = 0.1
    clip_sigma: Annotated[float, Field(ge=2, strict=True)] = 3.5
    acceleration: Switch = False
    min_vlbi: Annotated[int, Field(ge=3, strict=True)] = 10
    min_quasars: Annotated[int, Field(ge=3, strict=True)] = 20


class SolverOptions(Options):
    simple_iterations: Whole = 1
    tolerance_uas: Positive = 0.3
    provisional_tolerance_uas: Positive = 10.0
    regeneration_tolerance_uas: Positive = 1.0
    strips: tuple[Annotated[int, Field(ge=1, le=127, strict=True)], ...] = ()
    max_passes: Count = 20
    max_iterations_per_pass: Count = 300


class FiveParameterCriteria(Options):
    max_g_mag: Positive = 21.0
    min_visibility_periods: Count = 6
    visibility_gap_days: Positive = VISIBILITY_GAP_DAYS
    max_sigma5d_mas: Positive = 1.2


class AcceptanceOptions(FiveParameterCriteria):
    fall_back_min_transits: Count = 5
    fall_back_max_excess_noise_mas: Positive = 20.0
    fall_back_max_position_error_mas: Positive = 100.0
    duplicate_radius_arcsec: NonNegative = 0.4


class GateOptions(Options):
    max_residual_scatter: Positive = 3.0
    max_quasar_parallax_mas: NonNegative = 0.1
    max_quasar_spin_mas_per_year: NonNegative = 0.05


class SolutionOptions(Options):
    """Everything that decides a solution's numbers."""

    basic_angle: BasicAngleOptions = BasicAngleOptions()
    corrective: CorrectiveOptions = CorrectiveOptions()
    attitude: AttitudeOptions = AttitudeOptions()
    calibration: CalibrationOptions = CalibrationOptions()
    spin: SpinOptions = SpinOptions()
    weights: WeightOptions = WeightOptions()
    preliminary: FiveParameterCriteria = FiveParameterCriteria()
    selection: SelectionOptions = SelectionOptions()
    quasars: QuasarOptions = QuasarOptions()
    solver: SolverOptions = SolverOptions()
    acceptance: AcceptanceOptions = AcceptanceOptions()
    gate: GateOptions = GateOptions()
