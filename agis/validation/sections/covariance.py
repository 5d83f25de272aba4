"""Spatial correlations (Sect. 5.4): the covariance of the quasars' errors against their separation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from agis.parallel.workers import Workers
from agis.sky.coordinates import PARAMETERS, triad
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.pairs import BIN_DEG, N_BINS, pair_sums
from agis.validation.section import Estimate, Headline, LeftOut, Section, number

_FEWEST, _ENOUGH = 100, 10_000
_SEPARATION_DEG = (np.arange(N_BINS) + 0.5) * BIN_DEG
_SCALES_DEG = np.geomspace(2, 60, 120)
# Where no correlation is found, its amplitude is stated at DR2's scale.
_DR2_SCALE_DEG = {"parallax": 14.0, "proper_motion": 20.0}
_TITLES = {"parallax": ("Parallax", "µas"), "proper_motion": ("Proper motion", "µas/yr")}
_IN_DR2 = {"parallax": ("−29", "5", "17", "43"), "proper_motion": ("10", "13", "28", "66")}
_WIDE_SCALES = ("global (zero point; RMS of the spin)", "about 90° (up to degree 2)", "of the exponential")
_MOST_PREDICTED, _MOST_DRAWS = 5000, 32

# Gives the shared errors of the sources with these identifiers, as (source, parameter, draw).
Draws = Callable[[np.ndarray], np.ndarray]


class Covariance(NamedTuple):
    """The number of pairs and the sum of their products, per bin of separation. `noise` is one product's scatter."""

    pairs: np.ndarray
    sums: np.ndarray
    noise: float

    def amplitude(self, shape: np.ndarray) -> Estimate:
        """Fit the covariance as a multiple of `shape`, which has a value per bin, and return the factor."""
        power = float(self.pairs @ shape**2)
        if not power:
            return Estimate(np.nan, np.inf)
        return Estimate(float(self.sums @ shape) / power, self.noise / np.sqrt(power))

    def exponential(self, usual_scale_deg: float) -> tuple[Estimate, float, bool]:
        """Return V₀ and the scale of the best V₀ exp(−θ / scale), and whether it is significant."""
        fits = [self.amplitude(np.exp(-_SEPARATION_DEG / scale)) for scale in _SCALES_DEG]
        best = int(np.argmax([value / error for value, error in fits]))
        if fits[best].is_detected:
            return fits[best], float(_SCALES_DEG[best]), True
        return self.amplitude(np.exp(-_SEPARATION_DEG / usual_scale_deg)), usual_scale_deg, False

    def large_scales(self, degrees: range, global_variance: float) -> Estimate:
        """Return the variance in Legendre polynomials of these degrees, less what the global offset explains."""
        if not self.pairs[_SEPARATION_DEG > 150].any():
            return Estimate(np.nan, np.inf)
        shapes = np.polynomial.legendre.legvander(np.cos(np.radians(_SEPARATION_DEG)), degrees[-1]).T[degrees.start :]
        values, errors = np.array(list(map(self.amplitude, shapes))).T
        return Estimate(float(values.sum()) - global_variance, float(np.linalg.norm(errors)))

    def binned(self, width_deg: float, up_to_deg: float) -> charts.Trend:
        starts = np.arange(0, up_to_deg / BIN_DEG, width_deg / BIN_DEG).astype(int)
        pairs, sums = (np.add.reduceat(each[: round(up_to_deg / BIN_DEG)], starts) for each in (self.pairs, self.sums))
        some = pairs >= 30
        middle_deg = starts[some] * BIN_DEG + width_deg / 2
        return charts.Trend(middle_deg, sums[some] / pairs[some], self.noise / np.sqrt(pairs[some]))


def covariances(sample: Catalogue, workers: Workers) -> dict[str, Covariance]:
    """Return the paper's Eqs. 15 and 17, in µas² and µas²/yr²."""
    east, north, outward = triad(sample["ra"], sample["dec"])
    parallax_uas = 1000 * (sample["parallax"] - sample["parallax"].mean())
    motion_uas = 1000 * (east * sample.get("pmra", 0)[:, None] + north * sample.get("pmdec", 0)[:, None])
    pairs, scalar, vector = pair_sums(outward, parallax_uas, motion_uas, workers)
    found = {"parallax": Covariance(pairs, scalar, float(np.mean(parallax_uas**2)) + 1e-12)}
    if sample.has("pmra", "pmdec"):
        found["proper_motion"] = Covariance(pairs, vector / 2, 1.5 * float(np.mean(motion_uas**2)) / np.sqrt(2) + 1e-12)
    return found


def predicted(sample: Catalogue, draws: Draws, workers: Workers) -> dict[str, Covariance]:
    """Return what `covariances` would find on average, if the instrument's errors were all that the quasars share."""
    some = sample.take(np.arange(len(sample)) % (len(sample) // _MOST_PREDICTED + 1) == 0)
    each = [
        covariances(Catalogue(some.columns | dict(zip(PARAMETERS[2:], one[2:], strict=True))), workers)
        for one in draws(some["source_id"]).T[:_MOST_DRAWS].astype(np.float64)
    ]
    return {
        name: Covariance(first.pairs, np.mean([one[name].sums for one in each], axis=0), 0.0)
        for name, first in each[0].items()
    }


def covariance_section(
    strict: Catalogue, offsets: dict[str, float | None], workers: Workers, draws: Draws | None = None
) -> Section:
    """Make the section from the strict quasars. `offsets` are the global zero point and spin, in mas and mas/yr."""
    sample = strict.take(strict["parallax_error"] < 1)
    if len(sample) < _FEWEST:
        raise LeftOut(f"{len(sample)} quasars have parallax errors under 1 mas, and {_FEWEST} are needed.")
    section, found, columns = Section(), covariances(sample, workers), []
    section.warn_if_few(len(sample), "quasars, where DR2 had 492,928", _ENOUGH)
    section.text.append(
        f"Every pair of the {len(sample):,} quasars with parallax errors under 1 mas is counted. Errors are those of "
        "independent sources; they leave out that the sky holds only so many large patterns."
    )
    expected = predicted(sample, draws, workers) if draws else {}
    if expected:
        section.text.append("The green line is what the run's draws of the instrument's errors predict for them.")
    figure, axes = charts.panels(len(found), 2)
    # The width of a bin and the reach, in the wide panel and in the close one.
    views_deg = ((1, 180), (BIN_DEG, 7)) if len(sample) > 10 * _ENOUGH else ((5, 180), (1, 20))
    small_deg = BIN_DEG if found["parallax"].pairs[0] >= 10_000 else 1.0
    for (name, covariance), wide, close in zip(found.items(), axes[::2], axes[1::2], strict=True):
        amplitude, scale_deg, is_detected = covariance.exponential(_DR2_SCALE_DEG[name])
        (title, unit), offset = _TITLES[name], offsets.get(name)
        # The mean parallax has been taken out. The spin has not, and a glide has a part of degree 0.
        degrees, explained = (range(1, 3), 0.0) if name == "parallax" else (range(3), (1000 * (offset or 0)) ** 2)
        large = covariance.large_scales(degrees, explained)
        small = covariance.amplitude(1.0 * (small_deg > _SEPARATION_DEG))
        section.figures[f"{name}_covariance"] = {
            "amplitude": amplitude.value,
            "amplitude_error": amplitude.error,
            "scale_deg": scale_deg,
            "detected": is_detected,
            "large_scale_variance": large._asdict(),
            "small_scale_variance": small._asdict() | {"within_deg": small_deg},
            "bin_deg": BIN_DEG,
            "pairs": covariance.pairs,
            "covariance": covariance.sums / np.where(covariance.pairs > 0, covariance.pairs, np.nan),
        }
        finding = f"correlated over {scale_deg:.0f}°" if is_detected else "none detected"
        in_dr2 = f"{_IN_DR2[name][2]}, over {_DR2_SCALE_DEG[name]:.0f}°"
        label = f"{title}: correlated errors, RMS [{unit}]"
        section.headlines.append(Headline(label, amplitude.as_rms(), in_dr2, finding, is_detected))
        offset_uas = number(np.nan if offset is None else 1000 * offset, 0)
        columns += [(offset_uas, large.as_rms(), amplitude.as_rms(), small.as_rms()), _IN_DR2[name]]
        for each, (width_deg, up_to_deg) in zip((wide, close), views_deg, strict=True):
            _draw(each, covariance.binned(width_deg, up_to_deg), amplitude.value, scale_deg, up_to_deg)
            each.set_ylabel(f"{title} covariance [({unit})²]")
            if name in expected:
                line = expected[name].binned(width_deg, up_to_deg)
                each.plot(line.x, line.median, color=charts.GREEN, label="predicted", zorder=4)
        if name in expected:
            own = expected[name].amplitude(np.exp(-_SEPARATION_DEG / scale_deg)).value
            section.figures[f"{name}_covariance"]["predicted_amplitude"] = own
            section.text.append(
                f"{title}: the draws predict an amplitude of {number(own, 1)} ({unit})² over {scale_deg:.0f}°, and "
                f"the quasars show {number(amplitude.value, 1)} ± {amplitude.error:.1f}."
            )
    headings = ["Angular scale", *(each for name in found for each in ("{} [{}]".format(*_TITLES[name]), "DR2"))]
    rows = list(zip((*_WIDE_SCALES, f"under {small_deg:g}°"), *columns, strict=True))
    section.add_grid("Systematics as RMS values, with 2σ limits (the paper's Table 4)", headings, rows)
    section.add_picture("covariance", "Spatial covariance of the quasars, and its exponential fit.", figure)
    return section


def _draw(axes: Axes, trend: charts.Trend, amplitude: float, scale_deg: float, up_to_deg: float) -> None:
    angle_deg = np.linspace(0, up_to_deg, 200)
    charts.level(axes)
    axes.errorbar(trend.x, trend.median, trend.error, fmt="o", markersize=3, linewidth=0.8, color=charts.BLUE)
    label = f"{number(amplitude, 0)} exp(−θ / {scale_deg:.0f}°)"
    axes.plot(angle_deg, amplitude * np.exp(-angle_deg / scale_deg), color=charts.RED, label=label, zorder=3)
    axes.set_xlabel("Separation θ [deg]")
