"""The options of each part of the solution. The manual's reference is made from the text beside each.

"The paper" is Lindegren et al. 2018.
"""

from typing import Annotated

from pydantic import Field

from agis.constants import VISIBILITY_GAP_DAYS
from agis.settings.effects import CalibrationOptions
from agis.settings.values import Count, Degree, NonNegative, Options, Positive, Share, Switch, Whole


class CorrectiveOptions(Options):
    """The corrective attitude, which follows turns that are too fast for the attitude's spline."""

    enabled: Switch = True
    """Whether step 1 derives it."""
    most_rates_per_s: NonNegative = 20.0
    """The most spin rates that it takes for each second at scale 1, from the brightest stars. More find smaller clanks,
    and take longer. Zero takes those of every star brighter than G = 16."""
    rate_bin_s: Positive = 0.2
    """The length of the bins in which spin rates are averaged, at scale 1. The default is the paper's."""
    knot_interval_s: Annotated[float, Field(ge=1, strict=True)] = 5.0
    """The knot interval of its spline, at scale 1. The default is the paper's."""
    clank_sigma: Annotated[float, Field(ge=4, strict=True)] = 7.0
    """How significant a step of the attitude must be to count as a clank."""
    hit_rate_mas_per_s: Positive = 3.0
    """The error of the spin rate, at scale 1, above which a stretch of time is cut out as a hit."""


class WeightOptions(Options):
    """How observations are weighted."""

    noise_model: Switch = True
    """Estimates a scale for the stated errors and the noise that a transit's CCDs share, and lets whole transits be
    outliers. False gives the paper's weights."""
    max_set_aside_share: Share = 0.05
    """The noise model sets bad stretches of single CCDs aside, unless they hold more than this share of the data."""
    attitude_noise: Switch = True
    """Whether the excess attitude noise is estimated and added to the errors."""
    bad_interval_mas: Positive = 1.0
    """An interval is left to step 6 if its excess attitude noise is above this, and above five times the usual."""
    dof_bug: Switch = False
    """Counts across-scan observations as degrees of freedom, as DR2 did by mistake. It is there for study, and brings
    the paper's weights with it."""

    @property
    def uses_noise_model(self) -> bool:
        return self.noise_model and not self.dof_bug


class ErrorOptions(Options):
    """The errors that the catalogue states."""

    draws: Annotated[int, Field(ge=0, le=64, strict=True)] = 2
    """The number of random draws from which the instrument's part of the errors is found. Beyond 40,000 primaries,
    fewer are made in proportion. Zero publishes the paper's formal errors, which leave that part out."""


class AttitudeOptions(Options):
    """The spline that corrects the start attitude."""

    knot_interval_s: Positive = 30.0
    """The longest knot interval, at scale 1. The default is the paper's."""
    prior_mas: Positive = 1000.0
    """The width of the prior on each coefficient. It must exceed the errors of the start attitude."""


class SpinOptions(Options):
    """The distortion of the fields that repeats with each spin. Both default sizes are the paper's."""

    harmonics: Annotated[int, Field(ge=0, le=16, strict=True)] = 8
    """The number of harmonics of the spin phase. Zero turns the distortion off."""
    field_degree: Degree = 3
    """The degree of its polynomials over a field of view. Zero leaves only the basic angle's terms."""
    prior_mas: Positive = 10.0
    """The width of the prior on each of its parameters."""


class BasicAngleOptions(Options):
    """The fit to the samples of the basic-angle monitor."""

    harmonics: Annotated[int, Field(ge=1, le=16, strict=True)] = 8
    """The number of harmonics of the spin phase. The default is the paper's."""
    spike_sigma: Positive = 5.0
    """A sample that lies this many σ from the running median is dropped as a spike."""
    jump_sigma: Positive = 5.5
    """How significant a step must be to count as a jump."""


class SelectionOptions(Options):
    """The choice of primary sources."""

    primaries: Count = 16_000_000
    """The number of primaries wanted at scale 1, besides the quasars. The default is the paper's."""
    candidates_per_primary: Annotated[float, Field(ge=0, strict=True)] = 2.0
    """In a sky with far more sources than primaries, step 2 solves only this many candidates for each primary, and the
    quasars and held-out stars. Zero solves every source, as the paper does."""
    provisional_transits_per_knot: Positive = 40.0
    """The provisional solution takes only as many primaries as give this many transits per knot interval, or 20,000."""
    held_out_share: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.02
    """The share of stars that may not be primaries, so that the gate can test the instrument on them."""
    min_primaries: Count = 200
    """With fewer candidates than this, the run fails."""
    min_transits_per_knot: NonNegative = 6.0
    """If the primaries give fewer transits than this per knot interval, the run fails."""


class QuasarOptions(Options):
    """Finding the quasars, and fixing the frame with them. The radii and the filter are those of the paper's Sect.
    5.1."""

    vlbi_radius_arcsec: Positive = 0.1
    """How near a radio position must be to match a source."""
    agn_radius_arcsec: Positive = 1.0
    """How near a listed quasar must be to match a source."""
    min_transits: Count = 8
    """A match needs this many transits to count as a quasar."""
    max_parallax_error_mas: Positive = 1.0
    """Its parallax error must be below this."""
    max_parallax_sigma: Positive = 5.0
    """Its parallax must be within this many σ of zero."""
    max_proper_motion_sigma: Positive = 5.0
    """Its proper motion must be within this many σ of zero."""
    min_sin_galactic_latitude: Share = 0.1
    """Unless it is a radio source, it must be this far from the Galactic plane, in |sin b|."""
    clip_sigma: Annotated[float, Field(ge=2, strict=True)] = 3.5
    """A quasar that lies this many σ from the fitted rotation is left out of it."""
    acceleration: Switch = False
    """Fits the drift that the Sun's acceleration gives the quasars along with the spin, and leaves that drift in."""
    min_vlbi: Annotated[int, Field(ge=3, strict=True)] = 10
    """The fewest radio sources that can fix the orientation. With fewer, a run on CCD centroids fails."""
    min_quasars: Annotated[int, Field(ge=3, strict=True)] = 20
    """The fewest quasars that can fix the spin. With fewer, a run on CCD centroids fails."""


class SolverOptions(Options):
    """The iterations of the global solution. A tolerance is an RMS change of the parallaxes in one pass."""

    simple_iterations: Whole = 1
    """The provisional solution begins with this many passes of one simple iteration, before conjugate gradients."""
    tolerance_uas: Positive = 0.3
    """The tolerance of the primary solution."""
    provisional_tolerance_uas: Positive = 30.0
    """The tolerance of the provisional solution."""
    regeneration_tolerance_uas: Positive = 1.0
    """The tolerance of step 6, which measures the change of the calculated angles."""
    strips: tuple[Annotated[int, Field(ge=1, le=127, strict=True)], ...] = ()
    """The CCD strips to use, or all if the list is empty. `agis split` sets it, and such a run is never published."""
    max_passes: Count = 20
    """The number of passes after which a solution is given up."""
    max_iterations_per_pass: Count = 300
    """The most iterations in one pass."""


class FiveParameterCriteria(Options):
    """What a source needs in step 2 to get five parameters, and so to be a primary. The defaults are the paper's."""

    max_g_mag: Positive = 21.0
    """The faintest G magnitude that gets five parameters."""
    min_visibility_periods: Count = 6
    """The fewest visibility periods that give five parameters."""
    visibility_gap_days: Positive = VISIBILITY_GAP_DAYS
    """A gap of this length starts a new visibility period."""
    max_sigma5d_mas: Positive = 1.2
    """The largest `astrometric_sigma5d_max` for five parameters. It is relaxed beyond G = 18."""


class AcceptanceOptions(FiveParameterCriteria):
    """What a source needs to be in the catalogue. The defaults are the paper's."""

    fall_back_min_transits: Count = 5
    """The fewest transits for a solution with a position only."""
    fall_back_max_excess_noise_mas: Positive = 20.0
    """The largest excess noise of such a solution."""
    fall_back_max_position_error_mas: Positive = 100.0
    """The largest error of its position."""
    duplicate_radius_arcsec: NonNegative = 0.4
    """Two sources that are closer than this are duplicates, and only one is kept."""


class GateOptions(Options):
    """The limits that a catalogue must meet to be published."""

    max_residual_scatter: Positive = 10.0
    """The largest scatter of the residuals, in units of their stated errors."""
    max_quasar_parallax_mas: NonNegative = 0.1
    """The largest median parallax of the quasars."""
    max_quasar_spin_mas_per_year: NonNegative = 0.05
    """The largest spin of the quasars about any axis."""
    held_out_checks: Switch = True
    """Whether the limits below apply."""
    max_orientation_error_mas: Positive = 0.15
    """The largest uncertainty of the frame's orientation."""
    max_spin_error_mas_per_year: Positive = 0.1
    """The largest uncertainty of the frame's spin."""
    max_held_out_scatter: Positive = 2.0
    """How many times its errors the scatter may be of quasars, radio sources and stars that were held out."""
    max_bright_spin_mas_per_year: Positive = 0.05
    """The largest spin of the bright stars against the faint ones."""
    min_monitor_coverage: Share = 0.8
    """The least share of the time that the basic-angle monitor must cover, if the delivery has its table."""
    max_outlier_share: Share = 0.25
    """The largest share of outliers among the primaries' observations."""
    min_five_parameter_share: Share = 0.8
    """The least share of well-observed sources brighter than G = 19 that get five parameters."""
    max_lost_share: Share = 0.2
    """The largest share of the delivered time that the run itself leaves out."""
    max_missing_share: Share = 0.02
    """The largest share of the transits' variance that an effect missing from the model may explain."""
    max_change: Positive = 2.0
    """The largest scatter of the changes from the delivery's last published run, in units of their errors."""


class CorrectionOptions(Options):
    """For imported epoch astrometry, where every unknown is a correction that may not be needed."""

    transits_per_knot: Positive = 10.0
    """The most transits in a knot interval of the attitude. With few data there are as few as two."""
    sample_sources: Annotated[int, Field(ge=100, strict=True)] = 20_000
    """The most primaries that judge the effects, make any provisional solution, and have their residuals searched."""
    provisional_solution: Switch = False
    """Whether step 2 makes a provisional solution even if no noise model needs one. Otherwise it keeps ESA's."""
    keep_sigma: Annotated[float, Field(ge=2, le=7, strict=True)] = 4.0
    """How significant an effect must be on held-out sources to be kept."""
    move_sigma: Annotated[float, Field(ge=0, le=7, strict=True)] = 3.0
    """How significant the quasars' offset must be to move the frame or the zero point. Zero always moves them."""


class SolutionOptions(Options):
    """Everything that decides a solution's numbers."""

    basic_angle: BasicAngleOptions = BasicAngleOptions()
    corrective: CorrectiveOptions = CorrectiveOptions()
    attitude: AttitudeOptions = AttitudeOptions()
    calibration: CalibrationOptions = CalibrationOptions()
    spin: SpinOptions = SpinOptions()
    epochs: CorrectionOptions = CorrectionOptions()
    weights: WeightOptions = WeightOptions()
    errors: ErrorOptions = ErrorOptions()
    preliminary: FiveParameterCriteria = FiveParameterCriteria()
    selection: SelectionOptions = SelectionOptions()
    quasars: QuasarOptions = QuasarOptions()
    solver: SolverOptions = SolverOptions()
    acceptance: AcceptanceOptions = AcceptanceOptions()
    gate: GateOptions = GateOptions()
