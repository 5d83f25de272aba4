"""The astrometric properties of a catalogue (Appendix B), by magnitude and over the sky."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agis.numerics.groups import medians_by
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Section, number
from agis.validation.sky_maps import map_note, sky_map

_MAGNITUDES = range(12, 22)
_FEWEST_IN_A_BIN, _FEWEST_FOR_MAPS, _ENOUGH_AT_15 = 5, 100, 5000
_DR2_PARALLAX_ERROR_MAS = (0.041, 0.029, 0.028, 0.038, 0.057, 0.094, 0.165, 0.317, 0.651, 2.104)
_Average = Callable[[np.ndarray], np.floating]


class _Quantity(NamedTuple):
    key: str
    label: str
    digits: int
    values: Callable[[Catalogue], np.ndarray]
    average: _Average = np.median


def _column(name: str, label: str, digits: int) -> _Quantity:
    return _Quantity(name, label, digits, lambda rows: rows[name])


def _is_noisy(rows: Catalogue) -> np.ndarray:
    return rows["astrometric_excess_noise_sig"] > 2


def _semi_major_axis(rows: Catalogue, first: str, second: str) -> np.ndarray:
    (a, shared), (_, b) = rows.covariance(first, second).transpose(1, 2, 0)
    return np.sqrt((a + b + np.hypot(a - b, 2 * shared)) / 2)


_POSITION = (_column("ra_error", "Error in α* [mas]", 3), _column("dec_error", "Error in δ [mas]", 3))
_PARALLAX = _column("parallax_error", "Error in ϖ [mas]", 3)
_MOTION = (_column("pmra_error", "Error in μα* [mas/yr]", 3), _column("pmdec_error", "Error in μδ [mas/yr]", 3))
_NOISE = (
    _Quantity(
        "share_with_excess_noise", "With significant excess noise [%]", 1, lambda rows: 100.0 * _is_noisy(rows), np.mean
    ),
    _Quantity(
        "significant_excess_noise",
        "Excess noise where significant [mas]",
        3,
        lambda rows: np.where(_is_noisy(rows), rows["astrometric_excess_noise"], np.nan),
    ),
)
_COUNTS = (
    _column("visibility_periods_used", "Visibility periods", 0),
    _column("astrometric_matched_observations", "Transits", 0),
    _column("astrometric_n_good_obs_al", "Good CCD observations", 0),
    _Quantity(
        "share_of_bad_observations",
        "Bad CCD observations [%]",
        1,
        lambda rows: 100 * rows["astrometric_n_bad_obs_al"] / np.maximum(rows["astrometric_n_obs_al"], 1),
    ),
)
_ELLIPSES = (
    _Quantity("position", "Position error, major axis [mas]", 3, lambda rows: _semi_major_axis(rows, "ra", "dec")),
    _PARALLAX,
    _Quantity(
        "motion", "Proper motion error, major axis [mas/yr]", 3, lambda rows: _semi_major_axis(rows, "pmra", "pmdec")
    ),
)
_CORRELATIONS = (
    _column("parallax_pmra_corr", "ρ(ϖ, μα*)", 2),
    _column("parallax_pmdec_corr", "ρ(ϖ, μδ)", 2),
    _column("pmra_pmdec_corr", "ρ(μα*, μδ)", 2),
)
_MEAN_NOISE = _column("astrometric_excess_noise", "Mean excess noise [mas]", 3)


def _available(rows: Catalogue, quantities: tuple[_Quantity, ...]) -> list[tuple[_Quantity, np.ndarray]]:
    found = []
    for quantity in quantities:
        with suppress(LeftOut):
            if np.isfinite(values := quantity.values(rows)).any():
                found.append((quantity, values))
    return found


def properties_section(catalogue: Catalogue) -> Section:
    catalogue = catalogue.with_values("phot_g_mean_mag")
    # A table of two-parameter solutions alone has position errors, and nothing else that only five parameters give.
    if not catalogue.has("ra_error") or catalogue.has("parallax") or catalogue.has("pmra"):
        catalogue.require("parallax_error")
    is_full, section = np.isfinite(catalogue.get("parallax_error", np.nan)), Section()
    section.text.append(
        f"{is_full.sum():,} sources have a full solution, and {np.sum(~is_full):,} a position only. Medians are over "
        f"G ± 0.5, and G ≤ 12 in the first column; a dash means fewer than {_FEWEST_IN_A_BIN} sources."
    )
    quantities = (*_POSITION, _PARALLAX, *_MOTION, *_NOISE, *_COUNTS)
    _add_table(section, "five_parameters", "Full solutions (the paper's Table B.1)", catalogue, is_full, quantities)
    _add_table(section, "position_only", "Fall-back solutions (Table B.2)", catalogue, ~is_full, (*_POSITION, *_COUNTS))
    full = catalogue.take(is_full)
    section.warn_if_few(len(full), "sources have a full solution")
    _add_errors_by_magnitude(section, catalogue, full)
    if np.sum(is_placed := np.isfinite(full.get("ra", np.nan))) >= _FEWEST_FOR_MAPS:
        _add_maps(section, full.take(is_placed))
    at_15 = np.abs(full["phot_g_mean_mag"] - 15) < 0.5
    if at_15.sum() >= _FEWEST_IN_A_BIN:
        errors = full["parallax_error"][at_15]
        value = f"{np.median(errors):.4f} ± {charts.median_error(errors):.4f}"
        section.headlines.append(Headline("Median parallax error at G = 15 [mas]", value, "0.038", "", False))
    return section


def _add_table(
    section: Section, key: str, caption: str, catalogue: Catalogue, own: np.ndarray, quantities: tuple[_Quantity, ...]
) -> None:
    if not own.any():
        return
    g_mag = catalogue["phot_g_mean_mag"]
    in_bin = [g_mag <= 12 if g == _MAGNITUDES[0] else np.abs(g_mag - g) < 0.5 for g in _MAGNITUDES]

    def per_bin(values: np.ndarray, rows: np.ndarray | bool, average: _Average) -> list[float]:
        known = [values[each & rows & np.isfinite(values)] for each in in_bin]
        return [float(average(each)) if len(each) >= _FEWEST_IN_A_BIN else np.nan for each in known]

    lines: list[tuple[str, str, int, list]] = [
        ("sources", "Sources", 0, [np.sum(each & own) for each in in_bin]),
        ("share", "Share of all sources [%]", 1, per_bin(100.0 * own, True, np.mean)),
    ]
    for quantity, values in _available(catalogue, quantities):
        lines.append((quantity.key, quantity.label, quantity.digits, per_bin(values, own, quantity.average)))
        if quantity is _PARALLAX:
            lines.append(("parallax_error_in_dr2", "… in DR2", 3, list(_DR2_PARALLAX_ERROR_MAS)))
    section.figures[key] = {"g_mag": list(_MAGNITUDES)} | {name: values for name, _, _, values in lines}
    rows = [(label, *(number(value, digits) for value in values)) for _, label, digits, values in lines]
    section.add_grid(caption, ("G", "≤ 12", *map(str, _MAGNITUDES[1:])), rows)


def _add_errors_by_magnitude(section: Section, catalogue: Catalogue, full: Catalogue) -> None:
    ellipses, g_mag = _available(full, _ELLIPSES), full["phot_g_mean_mag"]
    figure, (counts, *axes) = charts.panels(2, 2) if len(ellipses) == 3 else charts.panels(1, 1 + len(ellipses))
    edges = np.arange(np.floor(catalogue["phot_g_mean_mag"].min()), catalogue["phot_g_mean_mag"].max() + 0.6, 0.5)
    quasars = catalogue.take(catalogue.get("frame_rotator_object_type", 0) > 0)
    for rows, colour, label, width in (
        (catalogue, "#bbbbbb", "all", 4),
        (full, charts.BLUE, "full solution", 1.2),
        (quasars, charts.GREEN, "quasars", 1.2),
    ):
        if len(rows):
            per_bin = np.histogram(rows["phot_g_mean_mag"], edges)[0]
            counts.stairs(per_bin, edges, color=colour, label=label, linewidth=width)
    counts.set(xlabel="G [mag]", ylabel="Sources per 0.5 mag", yscale="log")
    for each, (quantity, values) in zip(axes, ellipses, strict=True):
        charts.dots(each, g_mag, values)
        bins = [
            (np.median(g_mag[rows]), *np.nanpercentile(values[rows], [10, 50, 90]))
            for rows in charts.equal_bins(g_mag, 30, 40)
        ]
        if len(bins) > 1:
            x, low, median, high = np.array(bins).T
            each.plot(x, median, color=charts.BLUE, label="median")
            each.fill_between(x, low, high, color=charts.BLUE, alpha=0.25, zorder=3, label="10 to 90%")
        each.set(xlabel="G [mag]", ylabel=quantity.label.replace(", ", ",\n"), yscale="log")
    section.add_picture("magnitudes", "The sources and their formal errors by magnitude.", figure)


def _means_by(cell: np.ndarray, values: np.ndarray, n_cells: int) -> np.ndarray:
    counts = np.bincount(cell, np.isfinite(values), n_cells)
    return np.bincount(cell, np.nan_to_num(values), n_cells) / np.where(counts > 0, counts, np.nan)


def _add_maps(section: Section, full: Catalogue) -> None:
    at_15 = np.abs(full["phot_g_mean_mag"] - 15) < 0.5
    is_large = at_15.sum() >= _ENOUGH_AT_15
    rows = full.take(at_15) if is_large else full
    maps = _available(rows, (*_ELLIPSES, _COUNTS[0], _COUNTS[2], _MEAN_NOISE, *_CORRELATIONS))
    figure, axes = charts.panels_for(len(maps), 3, 2.7)
    for each, (quantity, values) in zip(axes, maps, strict=True):
        label = quantity.label
        if quantity in _ELLIPSES and not is_large:
            known = np.isfinite(values)
            trend = charts.Trend.of(rows["phot_g_mean_mag"][known], np.log(values[known]), min(30, known.sum()), 40)
            values = values / np.exp(np.interp(rows["phot_g_mean_mag"], trend.x, trend.median))
            label = f"{label.partition(' [')[0]} / usual at its G"
        statistic = _means_by if quantity is _MEAN_NOISE else medians_by
        sky_map(each, rows.columns, values, label, quantity in _CORRELATIONS, statistic)
    which = "at G = 15 ± 0.5" if is_large else "of all magnitudes, as there are too few at G = 15"
    section.warn_if_few(len(rows), "sources make the sky maps", 1000)
    section.add_picture("property-maps", f"Medians for sources {which}. {map_note(rows.columns)}", figure)
