"""Residual analysis (Sect. 5.3): by magnitude, by pixel column, and by time and across-scan rate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.numerics.groups import medians_by
from agis.numerics.statistics import MEDIAN_ERROR_FACTOR, robust_scatter
from agis.sky.coordinates import astrometry_of
from agis.solver.equations.linearising import linearise
from agis.solver.sources.solutions import FIVE_PARAMETERS, fits_worse_than_most
from agis.validation import charts
from agis.validation.section import Estimate, Headline, LeftOut, Section
from agis.validation.sections.instrument import FIELDS, over_time, year_of

RESIDUAL = np.dtype(
    [(name, np.float32) for name in ("residual_mas", "error_mas", "g_mag", "mu", "year")]
    + [("ccd", np.int16), ("fov", np.int8), ("window_class", np.int8), ("drifts_up", bool)]
)
_FEWEST = 1000
_PAPERS_CCD = (4, 7)  # row and strip
_PER_COLUMN_BIN = 150
_PER_TIME_BIN, _MOST_TIME_BINS = 2000, 20
_MANY_BINARIES = 0.05


def post_fit_residuals(
    shard: Shard, solutions: np.ndarray, mission: Mission, instrument: InstrumentSolution
) -> np.ndarray:
    """Return RESIDUAL records for the sources with five parameters."""
    solved = solutions["astrometric_params_solved"] == FIVE_PARAMETERS
    shard = shard.with_sources(solved, mission.timeline.is_regular(shard.observations.time_ns))
    solutions, observations = solutions[solved], shard.observations
    equations = linearise(mission, instrument, shard, astrometry_of(solutions), solutions["nu_eff_used"])
    bundles, records = equations.instrument.bundles, np.empty(len(observations.mu), RESIDUAL)
    records["residual_mas"], records["error_mas"] = equations.along.residual_mas, observations.error_al_mas
    records["g_mag"], records["mu"] = shard.sources["phot_g_mean_mag"][observations.source], observations.mu
    records["year"] = year_of(mission, observations.time_ns)
    records["ccd"] = mission.focal_plane.ccd_of_line[observations.line]
    records["window_class"] = observations.window_class
    records["fov"] = mission.focal_plane.lines["fov"][observations.line]
    records["drifts_up"] = np.repeat(bundles["tan_zeta"][:, 1] > 0, bundles["stop_slot"] - bundles["first_slot"])
    return records


def residual_section(parts: Sequence[np.ndarray], mission: Mission, solutions: np.ndarray) -> Section:
    """Make the section from parts of RESIDUAL records, and the SOLUTION records of the sources that they are of."""
    records = np.concatenate([np.empty(0, RESIDUAL), *parts])
    if len(records) < _FEWEST:
        raise LeftOut(f"There are {len(records)} residuals, and {_FEWEST:,} are needed.")
    section = Section(text=[f"{len(records):,} along-scan residuals of sources with five parameters are used."])
    # The paper takes window class 1. A small mission needs its bright stars too.
    precise = records[records["window_class"] <= 1]
    precise = precise if len(precise) >= _FEWEST else records
    section.warn_if_few(len(precise), "residuals show the trends with pixel column and time", 100 * _FEWEST)
    figure, axes = charts.panels(2, 2)
    _by_magnitude(section, axes[0], records, _share_of_binaries(solutions))
    _by_column(section, axes[1], precise, mission)
    # The attitude takes up what the classes share, so what is left in one may cancel what is left in another.
    one_class = records[records["window_class"] == 1]
    sample, which = (one_class, "of window class 1") if len(one_class) >= _FEWEST else (precise, "of several classes")
    _by_rate(section, axes[2:], sample)
    caption = (
        f"Top: formal precision and actual scatter, and medians on one CCD. Bottom: medians {which}, "
        "by the sign of the across-scan rate."
    )
    section.add_picture("residuals", caption, figure)
    return section


def _share_of_binaries(solutions: np.ndarray) -> float:
    """Return the share of the sources that fit far worse than most, as noise of the instrument would not make them."""
    own = solutions[solutions["astrometric_params_solved"] == FIVE_PARAMETERS]
    return float(np.mean(fits_worse_than_most(own["astrometric_chi2_al"], own["astrometric_n_good_obs_al"])))


def _by_magnitude(section: Section, axes: Axes, records: np.ndarray, share_of_binaries: float) -> None:
    some = records[:: len(records) // 1_000_000 * 9 + 1]
    half_mag = np.floor(2 * some["g_mag"])
    residual_mas, error_mas = some["residual_mas"].copy(), some["error_mas"].copy()
    bins = [
        (g / 2 + 0.25, np.median(error_mas[rows]), robust_scatter(residual_mas[rows]))
        for g in np.unique(half_mag[np.isfinite(half_mag)])
        if np.sum(rows := half_mag == g) >= 30
    ]
    g_mag, formal_mas, scatter_mas = np.array(bins).reshape(-1, 3).T
    ratio = robust_scatter(residual_mas / error_mas)
    section.figures |= {
        "residual_scatter": ratio,
        "residuals_by_magnitude": {"g_mag": g_mag, "formal": formal_mas, "scatter": scatter_mas},
    }
    value = f"{ratio:.3f} ± {ratio / np.sqrt(len(some)):.3f}"
    finding = "near the photon noise" if ratio < 1.15 else "there is unmodelled noise"
    section.figures["share_that_may_be_binaries"] = share_of_binaries
    if ratio >= 1.15 and share_of_binaries > _MANY_BINARIES:
        finding += ", perhaps from binaries"
        section.text.append(
            f"{share_of_binaries:.0%} of the sources fit a single star far worse than the others do. If they are "
            "binaries, they may explain the unmodelled noise. `agis orbits` searches epoch astrometry for them."
        )
    in_dr2 = "1.15 (G > 17); 0.3 mas more (G < 12)"
    section.headlines.append(Headline("Residual scatter over formal precision", value, in_dr2, finding, ratio >= 1.15))
    axes.plot(g_mag, formal_mas, color=charts.RED, label="formal precision (median)")
    axes.plot(g_mag, scatter_mas, "o", markersize=3.5, color=charts.BLUE, label="robust scatter")
    axes.set(yscale="log", xlabel="G [mag]", ylabel="Per CCD observation [mas]")


def _pattern(title: str, variance: Estimate, in_dr2: str) -> Headline:
    finding = "a pattern" if variance.is_detected else "none detected"
    return Headline(title, variance.as_rms(4), in_dr2, finding, variance.is_detected)


def _by_column(section: Section, axes: Axes, records: np.ndarray, mission: Mission) -> None:
    ccds, (low, high) = mission.focal_plane.ccds, mission.manifest.instrument.mu_range
    n_bins = int(np.clip(len(records) // (len(ccds) * _PER_COLUMN_BIN), 2, 64))
    column_bin = np.clip((records["mu"] - low) / (high - low) * n_bins, 0, n_bins - 1).astype(np.int64)
    cell = records["ccd"].astype(np.int64) * n_bins + column_bin
    # Two halves of the mission have independent noise, so their product keeps only a lasting pattern.
    late = records["year"] > np.median(records["year"][::97])
    early_mas, late_mas = medians_by(2 * cell + late, records["residual_mas"], 2 * len(ccds) * n_bins).reshape(-1, 2).T
    product = (early_mas * late_mas)[np.isfinite(early_mas * late_mas)]
    variance, error = (product.mean(), product.std() / np.sqrt(len(product))) if len(product) > 1 else (np.nan, np.nan)
    section.figures |= {"pixel_column_variance": variance, "pixel_column_variance_error": error}
    section.headlines.append(
        _pattern("Residual pattern by pixel column, RMS [mas]", Estimate(variance, error), "0.014")
    )

    shown = np.argmin(np.abs(ccds["ccd_row"] - _PAPERS_CCD[0]) + np.abs(ccds["ccd_strip"] - _PAPERS_CCD[1]))
    row, strip = ccds[shown]["ccd_row"], ccds[shown]["ccd_strip"]
    charts.level(axes)
    for ccd in np.flatnonzero((ccds["ccd_row"] == row) & (ccds["ccd_strip"] == strip)):
        own = records[records["ccd"] == ccd]
        field, colour = FIELDS[ccds["fov"][ccd]]
        trend = charts.Trend.of(own["mu"], own["residual_mas"], _PER_COLUMN_BIN // 3, n_bins)
        trend.draw(axes, colour, f"{field} field")
    axes.set(xlabel=f"Pixel column on row {row}, strip {strip} [pixel]", ylabel="Median residual [mas]")


def _by_rate(section: Section, panels: Sequence[Axes], records: np.ndarray) -> None:
    """Draw and judge the median residual at a positive across-scan rate less that at a negative one, by field."""
    n_bins = int(np.clip(len(records) // (4 * _PER_TIME_BIN), 1, _MOST_TIME_BINS))
    edges = np.quantile(records["year"][:: len(records) // 100_000 + 1], np.linspace(0, 1, n_bins + 1))
    cell = n_bins * (2 * (records["fov"] < 0) + ~records["drifts_up"]) + np.searchsorted(edges[1:-1], records["year"])
    counts, year = np.bincount(cell, minlength=4 * n_bins).reshape(2, 2, -1), (edges[1:] + edges[:-1]) / 2
    median_mas = medians_by(cell, records["residual_mas"], 4 * n_bins).reshape(counts.shape)
    scatter_mas = robust_scatter(records["residual_mas"][:: len(records) // 500_000 + 1])
    error_mas = MEDIAN_ERROR_FACTOR * scatter_mas / np.sqrt(np.maximum(counts, 1))
    for axes, field, medians, errors in zip(panels, ("Preceding", "Following"), median_mas, error_mas, strict=True):
        charts.level(axes)
        for i, (colour, label) in enumerate(((charts.RED, "rate > 0"), (charts.BLUE, "rate < 0"))):
            charts.Trend(year, medians[i], errors[i]).draw(axes, colour, label)
        over_time(axes, f"{field} field:\nmedian residual [mas]")

    split_mas, noise_mas2 = median_mas[:, 0] - median_mas[:, 1], np.sum(error_mas**2, axis=1)
    if (seen := np.isfinite(split_mas)).any():
        weight = noise_mas2[seen] ** -2
        variance, error = np.average((split_mas**2 - noise_mas2)[seen], weights=weight), np.sqrt(2 / weight.sum())
        section.figures |= {"ac_rate_split_variance": variance, "ac_rate_split_variance_error": error}
        section.figures["ac_rate_split"] = {"year": year, "preceding": split_mas[0], "following": split_mas[1]}
        title = "Residuals split by the sign of the AC rate, RMS [mas]"
        section.headlines.append(_pattern(title, Estimate(variance, error), "seen, not quantified"))
