"""From the rates of one stretch of time to its hits, its clanks and the spline of the rest."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from agis.constants import NS_PER_S
from agis.instrument.corrective import CLANK, HIT
from agis.kinds.centroids.corrective import clanks
from agis.kinds.centroids.corrective.rates import excess_variance
from agis.kinds.centroids.corrective.series import TurnSpline, binned_medians
from agis.numerics import intervals
from agis.numerics.spline import Knots
from agis.numerics.statistics import robust_scatter
from agis.settings.solution import CorrectiveOptions

# More than one transit holds, so that a single bad source makes no hit.
_RATES_IN_A_HIT = 17
_HIT_OVER_SCATTER = 10.0
# The thrusters take a while to settle, and a gap of four knot intervals lets the attitude jump.
_BEFORE_HIT_S, _AFTER_HIT_S = 20, 100
# So many clanks of one sign in so short a time are the flank of a minor hit.
_CHAIN_LENGTH, _CHAIN_S = 4, 25

_SUSPECT_SIGMA = 4.0
_MOST_ROUNDS = 8
_SETTLED_SIGMA = 0.5
_BACKGROUND_PRIOR_MAS = 1000.0
_OUTLIER_SIGMA = 3.0
_REST_PRIORS_MAS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
# The spline of the rest must foretell the other half of the sources by this many sigma, and this share of χ².
_REST_SIGMA, _REST_SHARE = 5.0, 0.01


class Findings(NamedTuple):
    clanks: np.ndarray
    hits: np.ndarray
    rest_first: int
    rest_mas: np.ndarray  # empty where a spline would only add noise


def analyse(rates: np.ndarray, knots: Knots, rest_knots: Knots, scale: float, options: CorrectiveOptions) -> Findings:
    """`knots` are those of the solved attitude, which will take up whatever a spline on them can follow."""
    ns_per_s = NS_PER_S / scale
    rates = binned_medians(rates, options.rate_bin_s * ns_per_s)
    hits = _major_hits(rates, ns_per_s, options.hit_rate_mas_per_s)
    rates = (
        rates[~intervals.contains(np.c_[hits["start_tcb"], hits["end_tcb"]], rates["time_ns"])] if len(hits) else rates
    )
    if len(rates) < _RATES_IN_A_HIT:
        return Findings(np.empty(0, CLANK), hits, 0, np.empty(0))
    found, series = _find_clanks(rates, TurnSpline.of(knots, rates, scale), ns_per_s, options.clank_sigma)
    hits = merged_hits(np.concatenate([hits, _minor_hits(found, ns_per_s)]))
    is_calm = ~intervals.contains(np.c_[hits["start_tcb"], hits["end_tcb"]], rates["time_ns"])
    rest = TurnSpline.of(rest_knots, rates, scale)
    return Findings(found, hits, rest.first, _fit_rest(rest, series, rates, is_calm))


def merged_hits(hits: np.ndarray) -> np.ndarray:
    spans_ns = intervals.merged(np.c_[hits["start_tcb"], hits["end_tcb"]].tolist())
    merged, by_size = np.zeros(len(spans_ns), HIT), hits[np.argsort(np.abs(hits["peak_rate"]))]
    merged["start_tcb"], merged["end_tcb"] = spans_ns.T
    merged["peak_rate"][np.searchsorted(spans_ns[:, 1], by_size["end_tcb"])] = by_size["peak_rate"]
    return merged


def _hits_around(start_ns: np.ndarray, end_ns: np.ndarray, rate: np.ndarray, ns_per_s: float) -> np.ndarray:
    hits = np.empty(len(rate), HIT)
    hits["start_tcb"], hits["end_tcb"] = (
        start_ns - round(_BEFORE_HIT_S * ns_per_s),
        end_ns + round(_AFTER_HIT_S * ns_per_s),
    )
    hits["peak_rate"] = rate
    return merged_hits(hits)


def _major_hits(rates: np.ndarray, ns_per_s: float, threshold_mas_per_s: float) -> np.ndarray:
    if len(rates) < _RATES_IN_A_HIT:
        return np.empty(0, HIT)
    rate = ndimage.median_filter(rates["turn_mas"] / (2 * rates["half_step_s"]), _RATES_IN_A_HIT, mode="mirror")
    # A start attitude that is far off everywhere has not been hit.
    is_hit = np.abs(rate) > max(threshold_mas_per_s, _HIT_OVER_SCATTER * robust_scatter(np.r_[rate[::7], -rate[::7]]))
    return _hits_around(rates["time_ns"][is_hit], rates["time_ns"][is_hit], rate[is_hit], ns_per_s)


def _minor_hits(found: np.ndarray, ns_per_s: float) -> np.ndarray:
    if len(found) < _CHAIN_LENGTH:
        return np.empty(0, HIT)
    time_ns, amplitude_mas = (
        np.lib.stride_tricks.sliding_window_view(found[name], _CHAIN_LENGTH) for name in ("time_tcb", "amplitude")
    )
    span_s = (time_ns[:, -1] - time_ns[:, 0]) / ns_per_s
    is_chain = (span_s < _CHAIN_S) & (np.abs(np.sign(amplitude_mas).sum(axis=1)) == _CHAIN_LENGTH)
    rate = amplitude_mas.mean(axis=1) * (_CHAIN_LENGTH - 1) / span_s
    return _hits_around(time_ns[is_chain, 0], time_ns[is_chain, -1], rate[is_chain], ns_per_s)


def _robust_weight(series: clanks.Series) -> np.ndarray:
    return 1 / np.maximum(series.variance_mas2, (series.residual_mas / _OUTLIER_SIGMA) ** 2)


def _find_clanks(
    rates: np.ndarray, background: TurnSpline, ns_per_s: float, threshold_sigma: float
) -> tuple[np.ndarray, clanks.Series]:
    """Alternate between the smooth background and the clanks, until the clanks stand still."""
    half_step_s, exposure_s, turn_mas, photon_mas2 = (
        rates[name].astype(np.float64) for name in ("half_step_s", "exposure_s", "turn_mas", "variance_mas2")
    )
    reach_s = float(np.max(half_step_s + exposure_s / 2))
    origin_ns = int(rates["time_ns"][0]) - round(reach_s * ns_per_s)
    series = clanks.Series(
        (rates["time_ns"] - origin_ns) / ns_per_s, half_step_s, exposure_s, turn_mas, photon_mas2.copy(), reach_s
    )
    cells = clanks.Grid(*np.zeros((3, int((series.time_s[-1] + reach_s) / clanks.CELL_S) + 1)))

    def remove_background() -> None:
        series.variance_mas2[:] = photon_mas2 + excess_variance(series.residual_mas, photon_mas2)
        normal = background.normal_equations(series.residual_mas, _robust_weight(series))
        series.residual_mas[:] -= background.turns_mas(background.solve(*normal, _BACKGROUND_PRIOR_MAS))
        series.variance_mas2[:] = photon_mas2 + excess_variance(series.residual_mas, photon_mas2)

    remove_background()
    for _ in range(_MOST_ROUNDS):
        remove_background()
        size = np.abs(clanks.significance(series, len(cells.time_s)))
        # Jitter that all sources share widens the filter's scatter, and is no clank.
        widening = max(1.4826 * float(np.median(size[size > 0][::5])), 1.0) if size.any() else 1.0
        is_peak = size == ndimage.maximum_filter1d(size, 2 * round(2 * reach_s / clanks.CELL_S) + 1)
        before_mas = series.residual_mas.copy()
        clanks.revise(series, cells, is_peak & (size > _SUSPECT_SIGMA * widening), threshold_sigma * widening)
        if np.mean((series.residual_mas - before_mas) ** 2 > _SETTLED_SIGMA**2 * series.variance_mas2) < 1e-3:
            break

    (cell,) = np.nonzero(cells.amplitude_mas)
    found = np.empty(len(cell), CLANK)
    found["time_tcb"] = origin_ns + (cells.time_s[cell] * ns_per_s).astype(np.int64)
    found["amplitude"], found["amplitude_error"] = cells.amplitude_mas[cell], cells.error_mas[cell]
    return found, series


def _fit_rest(rest: TurnSpline, series: clanks.Series, rates: np.ndarray, is_calm: np.ndarray) -> np.ndarray:
    """Damp the spline by as much as lets each half of the sources best foretell the other, or drop it."""
    weight, left_mas, is_first = is_calm * _robust_weight(series), series.residual_mas, rates["half"] == 0
    halves = [rest.normal_equations(left_mas, weight * own) for own in (is_first, ~is_first)]

    def gain(prior_mas: float) -> tuple[float, float]:
        """Return the fall in χ², and its standard deviation if there were nothing to foretell."""
        fall = square = 0.0
        for own, (band, right_side) in zip(halves, halves[::-1], strict=True):
            c = rest.solve(*own, prior_mas)
            power = sum(
                (2 - (d == 0)) * np.sum(band[: len(c) - d, d] * c[d:] * c[: len(c) - d])
                for d in range(min(band.shape[1], len(c)))
            )
            fall, square = fall + 2 * right_side[: len(c)] @ c - power, square + power
        return fall, 2 * np.sqrt(2 * square)

    best = 0.0, np.inf, 0.0
    for prior_mas in _REST_PRIORS_MAS:
        fall, scatter = gain(prior_mas)
        if fall <= best[0]:
            break
        best = fall, scatter, prior_mas
    fall, scatter, prior_mas = best
    if fall < max(_REST_SIGMA * scatter, _REST_SHARE * np.sum(weight * left_mas**2)):
        return np.empty(0)
    return rest.solve(halves[0][0] + halves[1][0], halves[0][1] + halves[1][1], prior_mas)
