"""The gate's checks of how well the data met the model, and of how much of them was lost."""

from collections.abc import Sequence

import numpy as np

from agis.instrument.mission import Mission
from agis.numerics import intervals
from agis.numerics.statistics import robust_scatter
from agis.settings.solution import GateOptions, SolutionOptions
from agis.solver.decisions.gate import Check, judged
from agis.solver.scrutiny.held_out_stars import HeldOutBand
from agis.solver.scrutiny.remedies import MissingEffect
from agis.solver.scrutiny.search import Pattern
from agis.solver.sources.solutions import FIVE_PARAMETERS

_WELL_MEASURED_MAG = 19.0
_FEWEST = 30
CHANGING = ("parallax", "pmra", "pmdec")


def _share_check(name: str, seen: str, share: float, setting: str, options: GateOptions, advice: str) -> Check:
    limit = getattr(options, setting)
    holds = share >= limit if setting.startswith("min") else share <= limit
    return judged(name, holds, f"{seen.format(f'{share:.1%}')} (gate.{setting} is {limit:g}).", advice)


def outlier_check(share: float, options: GateOptions) -> Check:
    seen, advice = "{} of the primaries' observations are outliers", "Check the centroids, and their match to sources."
    return _share_check("outliers", seen, share, "max_outlier_share", options, advice)


def monitor_check(coverage: float | None, options: GateOptions) -> Check:
    name = "basic-angle monitor"
    if coverage is None:
        return Check(name, True, "The delivery has no basic-angle monitor, so only the quasars test the zero point.")
    advice = "The basic angle is unknown for the rest. Deliver the missing samples, or list that time in timeline.gaps."
    seen = "The basic-angle monitor covers {} of the time"
    return _share_check(name, seen, coverage, "min_monitor_coverage", options, advice)


def count_well_observed(solutions: np.ndarray, g_mag: np.ndarray, options: SolutionOptions) -> np.ndarray:
    """Count bright sources with transits for twice the visibility periods needed, and those of them with five."""
    able = solutions["matched_observations"] >= 2 * options.acceptance.min_visibility_periods
    able &= g_mag < min(_WELL_MEASURED_MAG, options.acceptance.max_g_mag)
    return np.array([able.sum(), np.sum(solutions["astrometric_params_solved"][able] == FIVE_PARAMETERS)])


def five_parameter_check(well_observed: np.ndarray, options: SolutionOptions) -> Check:
    name, (n_able, n_solved) = "five-parameter solutions", well_observed
    if n_able < _FEWEST:
        return Check(name, True, f"Only {n_able} sources are bright and well observed, too few to count by.")
    share = float(n_solved / n_able)
    seen = "{} of the well-observed sources brighter than G = 19 have five parameters"
    advice = "Look at the excess noise and the outliers in the report, and at the settings under [acceptance]."
    return _share_check(name, seen, share, "min_five_parameter_share", options.gate, advice)


def lost_time_check(mission: Mission, options: GateOptions) -> Check:
    delivered_ns, used_ns = (
        intervals.duration_ns(intervals.without(mission.knots.segments_ns, timeline.left_out_ns))
        for timeline in (mission.manifest.timeline, mission.timeline)
    )
    if mission.noise_model:
        aside = mission.noise_model.set_aside
        used_ns -= int(np.sum((aside["end_tcb"] - aside["start_tcb"]) // len(mission.focal_plane.ccds)))
    seen = "{} of the delivered time is lost to hits, badly fitted intervals and bad stretches of CCDs"
    advice = "The tables `hits`, `attitude_noise` and `set_aside` of `agis export` say when."
    return _share_check("lost time", seen, 1 - used_ns / max(delivered_ns, 1), "max_lost_share", options, advice)


def held_out_stars_check(bands: Sequence[HeldOutBand], options: GateOptions) -> Check:
    name, limit = "held-out stars", options.max_held_out_scatter
    if not bands:
        return Check(name, True, "Too few stars were held out of the primaries to test the instrument on them.")
    worst = max(bands, key=lambda each: each.scatter)
    seen = (
        f"The transits of {worst.stars:,} held-out stars ({worst.band}) scatter by {worst.scatter:.2f} times their "
        f"errors (gate.max_held_out_scatter is {limit:g})."
    )
    advice = "The instrument has too many parameters for its primaries: bring more, or simplify the calibration."
    return judged(name, worst.scatter <= limit, seen, advice)


def missing_effect_check(patterns: Sequence[Pattern], missing: MissingEffect | None, options: GateOptions) -> Check:
    name, limit = "missing effect", options.max_missing_share
    if missing is None:
        return Check(name, True, f"The residuals show no pattern by {', '.join(each.dimension for each in patterns)}.")
    share = max(each.variance_share for each in patterns if each.is_alarm)
    seen = f"{missing.finding} It makes {share:.1%} of the transits' variance (gate.max_missing_share is {limit:g})."
    return judged(name, share <= limit, seen, "`agis show` and the report give the settings that add it.")


def change_check(now: np.ndarray, before: np.ndarray, earlier_run: int, options: GateOptions) -> Check:
    """Compare records with `source_id`, and the parallax and proper motion with their errors."""
    name, limit = "change", options.max_change
    _, own, earlier = np.intersect1d(now["source_id"], before["source_id"], assume_unique=True, return_indices=True)
    now, before = now[own], before[earlier]
    change = np.array([(now[x] - before[x]) / np.hypot(now[f"{x}_error"], before[f"{x}_error"]) for x in CHANGING])
    change = change[:, np.isfinite(change).all(axis=0)]
    if change.shape[1] < _FEWEST:
        return Check(name, True, f"The published run {earlier_run} has too few of these sources to compare with.")
    sizes = [float(np.hypot(robust_scatter(each), np.median(each))) for each in change]
    seen = (
        f"Against the published run {earlier_run}, `{CHANGING[np.argmax(sizes)]}` changes by {max(sizes):.2f} times "
        f"its errors (gate.max_change is {limit:g})."
    )
    advice = "One of the two is wrong. `agis compare` shows what differs, and `agis publish --force` accepts this one."
    return judged(name, max(sizes) <= limit, seen, advice)
