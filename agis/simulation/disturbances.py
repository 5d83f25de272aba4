"""What shakes the simulated satellite or stops it observing: clanks, hits, jitter, noisy spells and dead time."""

import numpy as np

from agis.constants import NS_PER_S
from agis.instrument.corrective import CLANK, HIT, CorrectiveAttitude, Curve
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals
from agis.numerics.spline import Knots
from agis.settings.simulation import SimulationOptions

# Times are seconds at scale 1.
_JITTER_KNOT_S = 5.0
_WEAKEST_HIT_MAS_PER_S = 5.0  # the strongest are ten times that
_THRUSTER_S, _HIT_S = 15.0, 400.0
_NOISY_SPELL_S, NOISY_SPELL_MAS = 600.0, 5.0
_DEAD_SPELLS = 100
# A cubic spline with independent coefficients has this share of their variance.
_SPLINE_VARIANCE = 151 / 315


def _random_times(spans_ns: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    ends_ns = np.cumsum(spans_ns[:, 1] - spans_ns[:, 0])
    place_ns = np.sort(rng.integers(0, ends_ns[-1], count))
    span = np.searchsorted(ends_ns, place_ns, side="right")
    return spans_ns[span, 1] - (ends_ns[span] - place_ns)


def true_corrective(
    mission: CentroidMission, options: SimulationOptions, rng: np.random.Generator
) -> CorrectiveAttitude:
    """Return the fast turns about the spin axis. A hit is a step in the rate, which the thrusters then undo."""
    scale, spans_ns = mission.manifest.instrument.scale, mission.knots.segments_ns
    clanks, hits, ns_per_s = np.zeros(options.clanks, CLANK), np.zeros(options.hits, HIT), NS_PER_S / scale
    clanks["time_tcb"], hits["start_tcb"] = (_random_times(spans_ns, len(each), rng) for each in (clanks, hits))
    clanks["amplitude"] = rng.choice([-1, 1], len(clanks)) * rng.uniform(
        min(options.clank_range_mas), max(options.clank_range_mas), len(clanks)
    )
    hits["end_tcb"] = hits["start_tcb"] + round(_HIT_S * ns_per_s)
    hits["peak_rate"] = rng.choice([-1, 1], len(hits)) * _WEAKEST_HIT_MAS_PER_S * 10 ** rng.random(len(hits))
    if not (options.hits or options.attitude_noise_mas):
        return CorrectiveAttitude.of(clanks, hits, None, scale)

    knots = Knots.spaced(mission.span_ns, _JITTER_KNOT_S * ns_per_s)
    angle_mas, centre_ns = (
        rng.normal(0, options.attitude_noise_mas / np.sqrt(_SPLINE_VARIANCE), knots.size),
        knots.centre_ns,
    )
    for start_ns, end_ns, rate in hits.tolist():
        during = slice(*np.searchsorted(centre_ns, (start_ns, end_ns)))
        since_s = (centre_ns[during] - start_ns) / ns_per_s
        angle_mas[during] += rate * since_s * np.exp(-since_s / _THRUSTER_S)
    return CorrectiveAttitude.of(clanks, hits, Curve(knots, angle_mas), scale)


def noisy_spells_ns(mission: CentroidMission, options: SimulationOptions, rng: np.random.Generator) -> np.ndarray:
    """Return intervals in which no attitude fits the observations well."""
    start_ns = _random_times(mission.knots.segments_ns[~mission.is_excluded_segment], options.noisy_intervals, rng)
    length_ns = round(_NOISY_SPELL_S * NS_PER_S / mission.manifest.instrument.scale)
    return intervals.merged(np.c_[start_ns, start_ns + length_ns].tolist())


def dead_time_ns(span_ns: tuple[int, int], options: SimulationOptions, rng: np.random.Generator) -> np.ndarray:
    start_ns = _random_times(np.array([span_ns]), _DEAD_SPELLS if options.dead_time_share else 0, rng)
    length_ns = rng.exponential(options.dead_time_share * (span_ns[1] - span_ns[0]) / _DEAD_SPELLS, len(start_ns))
    return np.c_[start_ns, start_ns + length_ns.astype(np.int64) + 1]
