"""The "clean" subsets of Appendix C, and their Hertzsprung–Russell diagram."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import LeftOut, Section

_FEWEST = 20
_IN_DR2 = {"A": "338,833", "B": "249,793", "C": "242,582", "N": "113,393"}


def _is_precise(rows: Catalogue) -> np.ndarray:
    rows.require("parallax", "parallax_error", "phot_bp_mean_flux_over_error", "phot_rp_mean_flux_over_error")
    has_colour = (rows["phot_bp_mean_flux_over_error"] > 10) & (rows["phot_rp_mean_flux_over_error"] > 10)
    return (rows["parallax"] > 10 * rows["parallax_error"]) & has_colour


def _fits_well(rows: Catalogue) -> np.ndarray:
    freedom = np.where(rows["astrometric_n_good_obs_al"] > 5, rows["astrometric_n_good_obs_al"] - 5, np.nan)
    unit_weight_error = np.sqrt(rows["astrometric_chi2_al"] / freedom)
    return unit_weight_error < 1.2 * np.maximum(1, np.exp(-0.2 * (rows["phot_g_mean_mag"] - 19.5)))


def _has_sound_fluxes(rows: Catalogue) -> np.ndarray:
    excess, colour = rows["phot_bp_rp_excess_factor"], rows["bp_rp"]
    return (excess > 1.0 + 0.015 * colour**2) & (excess < 1.3 + 0.06 * colour**2)


_QUALITY: dict[str, Callable[[Catalogue], np.ndarray]] = {
    "A": _is_precise,
    "B": lambda rows: _is_precise(rows) & _fits_well(rows),
    "C": lambda rows: _is_precise(rows) & _fits_well(rows) & _has_sound_fluxes(rows),
}
MEANINGS = {
    "A": "within 100 pc, with parallax and BP and RP fluxes good to 10%",
    "B": "A, with a small unit weight error",
    "C": "B, with a usual flux excess",
    "N": "parallax below −10 mas, by over 10 errors",
}


def selected(rows: Catalogue, selection: str) -> np.ndarray:
    if selection == "N":
        return (rows["parallax"] < -10) & (rows["parallax"] < -10 * rows["parallax_error"])
    return _QUALITY[selection](rows) & (rows["parallax"] > 10)


def selection_section(catalogue: Catalogue) -> Section:
    catalogue.require("parallax", "parallax_error")
    section, rows = Section(), []
    for name, meaning in MEANINGS.items():
        try:
            section.figures[name] = int(selected(catalogue, name).sum())
            rows.append((f"{name}: {meaning}", f"{section.figures[name]:,}", _IN_DR2[name]))
        except LeftOut as reason:
            section.warnings.append(f"Selection {name}: left out. {reason}")
    section.add_grid("Sources in each selection", ("Selection", "Here", "All of DR2"), rows)
    with suppress(LeftOut):
        _add_diagram(section, catalogue, [name for name in _QUALITY if name in section.figures])
    return section


def _add_diagram(section: Section, catalogue: Catalogue, names: list[str]) -> None:
    is_near = section.figures.get("A", 0) >= _FEWEST
    chosen = {name: selected(catalogue, name) if is_near else _QUALITY[name](catalogue) for name in names}
    chosen = chosen or {"ϖ / σ > 10": catalogue["parallax"] > 10 * catalogue["parallax_error"]}
    samples = {name: catalogue.take(rows).with_values("bp_rp", "phot_g_mean_mag") for name, rows in chosen.items()}
    samples = {name: rows for name, rows in samples.items() if len(rows) >= _FEWEST}
    if not samples:
        section.warnings.append(
            f"Fewer than {_FEWEST} sources have precise parallaxes and colours, so there is no HR diagram."
        )
        return
    if not is_near:
        section.warnings.append(
            "Too few sources are selected within 100 pc, so the HR diagram takes any distance, and ignores extinction."
        )
    figure, axes = charts.panels(1, len(samples), 4.2)
    for each, (name, rows) in zip(axes, samples.items(), strict=True):
        section.warn_if_few(len(rows), f"sources are in the diagram of {name}")
        absolute_mag = rows["phot_g_mean_mag"] + 5 * np.log10(rows["parallax"] / 100)
        if len(rows) > 4000:
            each.hexbin(rows["bp_rp"], absolute_mag, gridsize=120, bins="log", mincnt=1, cmap="viridis", linewidths=0)
        else:
            charts.dots(each, rows["bp_rp"], absolute_mag, charts.BLUE)
        each.set(title=f"{name}: {len(rows):,} sources", xlabel="BP − RP [mag]", ylabel="Absolute G [mag]")
        each.invert_yaxis()
    section.add_picture("hr-diagram", "Hertzsprung–Russell diagram.", figure)
