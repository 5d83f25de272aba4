"""How the simulated instrument departs from its design."""

import numpy as np
from scipy.spatial.transform import Rotation

from agis.constants import NS_PER_S, RAD_PER_MAS
from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.calibration import CalibrationModel
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S
from agis.instrument.mission import InstrumentSolution
from agis.kinds.centroids.delivery import Samples
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals
from agis.numerics.spline import Knots
from agis.settings.effects import Effect
from agis.settings.simulation import SimulationOptions
from agis.sky.frame import Frame

# Lindegren et al. 2018, Table 3, columns "BAM", in µas and µas/yr: C₁, S₁, C₂, S₂, ...
_MONITOR_FOURIER_UAS = (
    (909.80, 668.41, -110.50, -90.95, -68.39, -63.47, 17.61, 18.11, 2.79, -0.11, 3.67, 0.02, 0.12, 0.18, -0.51, -0.49),
    (73.34, 19.78, 1.86, -10.68, 1.37, 3.02, -0.79, 1.20, -0.25, 0.79, 0.40, -0.69, -0.34, -0.27, -0.01, 0.09),
)
# The columns "Corr." of the same table: what DR2's solution added to them.
_CORRECTIONS_UAS = (
    (0.0, -25.42, -23.38, 34.46, -4.65, 4.63, -2.53, 3.32, -1.15, -0.55, 1.47, -1.11, 0.38, -0.05, -0.44, 0.25),
    (1.37, 1.49, -1.59, 5.23, -0.33, 0.97, -1.53, -1.33, -2.86, -1.61, -0.18, 0.38, 0.42, -0.14, 0.61, -0.32),
)
_JUMP_MAS = 0.067  # gives the paper's median size of 45 µas
_AC_RATE_MAS = 0.1
_DRIFT_MAS = 0.05
_MONITOR_NOISE_MAS = 0.008
_MONITOR_SAMPLE_S = 23.5
_MIN_MONITOR_SAMPLES_PER_SPIN = 40
_SPIKE_SHARE, _SPIKE_MAS = 0.002, 0.5
# Slow enough for a cubic spline on the knots to follow to a fraction of a microarcsecond.
_ATTITUDE_PERIODS_IN_KNOTS = (20, 2000)


def _usual_size_mas(effect: Effect) -> float:
    """Return the scatter of an effect's parameters, per µm⁻¹ or per magnitude if it has a factor."""
    if isinstance(effect.factor, str):
        return {"colour": 1.0, "magnitude": 0.02, "ac_rate": 0.02}[effect.factor]
    if "column_bin" in effect.per:
        return 0.015
    return 0.1 if effect.per else 0.5


def _shared_rate_effect_mas(model: CalibrationModel, rng: np.random.Generator) -> np.ndarray:
    """The across-scan rate acts through the shape of the image, which all CCDs of a field have in common."""
    terms = model.terms
    is_rate = np.array([effect.factor == "ac_rate" for effect in model.effects], dtype=bool)[terms["effect"]]
    is_offset, by_field_mas = is_rate & (terms["mu_degree"] + terms["time_degree"] == 0), np.zeros((2, len(terms)))
    by_field_mas[:, is_offset] = rng.normal(_AC_RATE_MAS, _AC_RATE_MAS, (2, is_offset.sum()))
    return by_field_mas[1 * (model.focal_plane.ccds["fov"] > 0)].ravel()


def true_instrument(
    mission: CentroidMission, options: SimulationOptions, rng: np.random.Generator
) -> InstrumentSolution:
    """Draw calibration and spin parameters that obey the basic constraints."""
    solution, model = mission.nominal_solution(), mission.calibration
    parts = mission.parts(solution.parameters_mas)
    drawn = rng.normal(size=model.size) * model.per_parameter([_usual_size_mas(effect) for effect in model.effects])
    # No parameter is in two constraints, so each can be met on its own.
    constraints = model.constraints()
    drawn -= (constraints @ drawn / constraints.power(2).sum(axis=1)) @ constraints
    drawn += _shared_rate_effect_mas(model, rng)
    parts.calibration[:] = options.calibration * drawn
    harmonic = np.array([term.harmonic for term in mission.spin.terms])
    parts.spin[:] = options.spin_distortion_mas * rng.normal(size=mission.spin.size) / harmonic
    for i, term in enumerate(mission.spin.terms):
        if options.table_3_corrections and term.fov == 0:
            wave = 2 * (term.harmonic - 1) + (term.function == "sin")
            parts.spin[i] = _CORRECTIONS_UAS[term.time_degree][wave] / 1000 if term.harmonic <= 8 else 0.0
    return solution


def true_basic_angle(
    mission: CentroidMission, options: SimulationOptions, rng: np.random.Generator
) -> BasicAngleCorrector:
    """Return Gaia's measured periodic variation, plus jumps and a steady drift."""
    span_ns = mission.span_ns
    segments_ns = intervals.cut(span_ns, rng.integers(span_ns[0, 0], span_ns[0, 1], options.basic_angle_jumps))
    level_mas = np.cumsum(rng.normal(0, _JUMP_MAS, len(segments_ns)))
    # A B-spline whose coefficients lie on a line is that line.
    place_ns = segments_ns[:, :1] + np.diff(segments_ns) * np.arange(-1, 3)
    drift_mas = _DRIFT_MAS * (place_ns - span_ns[0, 0]) / intervals.duration_ns(span_ns)
    knots = Knots(segments_ns, np.ones(len(segments_ns), dtype=np.int64))
    fourier_mas = np.array(_MONITOR_FOURIER_UAS) / 1000
    fourier_mas[0, 0] += options.unmonitored_cos_mas
    return BasicAngleCorrector(fourier_mas, knots, (level_mas[:, None] + drift_mas).ravel())


def monitor_samples(mission: CentroidMission, options: SimulationOptions, rng: np.random.Generator) -> Samples:
    """Sample the true basic angle outside the gaps, with noise and spikes."""
    scale = mission.manifest.instrument.scale
    spin_period_s = 2 * np.pi / (SPIN_RATE_RAD_PER_S * np.sqrt(scale))
    step_s = min(_MONITOR_SAMPLE_S / scale, spin_period_s / _MIN_MONITOR_SAMPLES_PER_SPIN)
    time_ns = np.arange(mission.span_ns[0, 0], mission.span_ns[0, 1], round(step_s * NS_PER_S))
    time_ns = time_ns[intervals.contains(mission.start_attitude.spans_ns, time_ns)]
    sun = mission.sun_geometry(time_ns)
    offset_mas = mission.basic_angle.offset_mas(time_ns, mission.years(time_ns), sun)
    offset_mas -= options.unmonitored_cos_mas * sun.irradiance * np.cos(sun.phase_rad)
    sigma_mas = np.where(rng.random(len(time_ns)) < _SPIKE_SHARE, _SPIKE_MAS, _MONITOR_NOISE_MAS)
    return Samples(time_ns, offset_mas + options.noise * rng.normal(0, sigma_mas))


def start_frame(options: SimulationOptions, rng: np.random.Generator) -> Frame:
    return Frame(rng.normal(0, options.frame_orientation_mas, 3), rng.normal(0, options.frame_spin_mas_per_year, 3))


def start_attitude_samples(
    mission: CentroidMission, true: Samples, frame: Frame, options: SimulationOptions, rng: np.random.Generator
) -> Samples:
    """Return the true attitude in the wrong frame, with smooth errors about each axis."""
    knot_ns = np.max(np.diff(mission.knots.segments_ns).ravel() / mission.knots.n_intervals)
    knots_since_start = (true.time_ns - true.time_ns[0])[:, None] / knot_ns
    periods = np.geomspace(*_ATTITUDE_PERIODS_IN_KNOTS, 12)
    error_mas = np.zeros((len(true.time_ns), 3))
    for period in periods:
        phase = 2 * np.pi * (knots_since_start / (period * rng.uniform(1, 1.2, 3)) + rng.random(3))
        error_mas += options.attitude_error_mas * np.sqrt(2 / len(periods)) * np.sin(phase)
    in_sky_mas = frame.orientation_mas + mission.years(true.time_ns)[:, None] * frame.spin_mas_per_year
    in_sky, on_board = (Rotation.from_rotvec(RAD_PER_MAS * angles) for angles in (in_sky_mas, error_mas))
    return Samples(true.time_ns, (in_sky * Rotation.from_quat(true.values) * on_board).as_quat(canonical=True))
