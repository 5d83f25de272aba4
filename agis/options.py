"""The options of each part of the solution. Defaults are those of Lindegren et al. 2018 where it gives one."""

from typing import Annotated

from pydantic import Field

from agis.constants import VISIBILITY_GAP_DAYS
from agis.instrument.effects import CalibrationOptions
from agis.instrument.effects import Effect as Effect
from agis.option_types import Count, Degree, NonNegative, Options, Positive, Share, Switch, Whole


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


class CorrectionOptions(Options):
    """For imported epoch astrometry, where every unknown is a correction that may not be needed."""

    transits_per_knot: Positive = 10.0
    sample_sources: Annotated[int, Field(ge=100, strict=True)] = 20_000
    keep_sigma: Annotated[float, Field(ge=2, le=7, strict=True)] = 4.0
    move_sigma: Annotated[float, Field(ge=0, le=7, strict=True)] = 3.0


class SolutionOptions(Options):
    """Everything that decides a solution's numbers."""

    basic_angle: BasicAngleOptions = BasicAngleOptions()
    corrective: CorrectiveOptions = CorrectiveOptions()
    attitude: AttitudeOptions = AttitudeOptions()
    calibration: CalibrationOptions = CalibrationOptions()
    spin: SpinOptions = SpinOptions()
    epochs: CorrectionOptions = CorrectionOptions()
    weights: WeightOptions = WeightOptions()
    preliminary: FiveParameterCriteria = FiveParameterCriteria()
    selection: SelectionOptions = SelectionOptions()
    quasars: QuasarOptions = QuasarOptions()
    solver: SolverOptions = SolverOptions()
    acceptance: AcceptanceOptions = AcceptanceOptions()
    gate: GateOptions = GateOptions()
