"""The parallax zero point (Sect. 5.2), from a strict selection of quasars."""

from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from agis.constants import MAS_PER_RAD
from agis.published.gaia_source import other_coordinates
from agis.sky.coordinates import directions
from agis.sky.frame import rotation_design
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Section, number
from agis.validation.sections.frame import MOTION, TRENDS, quasar_motions, vlbi_rows
from agis.validation.sky_maps import map_note, sky_map

_FEWEST = 10
_IN_DR2 = {"parallax": 1.081, "pmra": 1.093, "pmdec": 1.115}
_LABELS = {"parallax": "(ϖ − zero point) / σ", "pmra": "μα* / σ", "pmdec": "μδ / σ"}


def strict_quasars(quasars: Catalogue, vlbi: Catalogue | None, agn: Catalogue | None) -> Catalogue:
    """Apply the paper's Eq. 14, about the sample's own zero point and spin, as far as the columns allow."""
    sample = quasars.with_values("ra", "dec", "parallax", "parallax_error")
    if len(sample) < _FEWEST:
        raise LeftOut(
            f"{len(sample)} quasars have a parallax, and {_FEWEST} are needed. Quasars are the rows with a non-zero "
            "frame_rotator_object_type, or all rows with --all-quasars."
        )
    keep = sample.get("astrometric_matched_observations", 8) >= 8
    keep &= np.abs(sample["parallax"] - np.median(sample["parallax"])) < 5 * sample["parallax_error"]
    if sample.has(*MOTION):
        motion = np.c_[sample["pmra"], sample["pmdec"]]
        with suppress(LeftOut):
            motion -= rotation_design(sample.astrometry) @ quasar_motions(sample).fit().rotation
        keep &= np.hypot(motion[:, 0] / sample["pmra_error"], motion[:, 1] / sample["pmdec_error"]) < 5

    height = np.abs(sample.sin_galactic_latitude)
    is_safe_match = height > 0.1
    if agn is not None:
        distance = KDTree(directions(agn.columns)).query(directions(sample.columns))[0]
        is_safe_match &= MAS_PER_RAD * distance < 2000 * height
    is_radio = (sample.get("frame_rotator_object_type", 0) == 2) | (vlbi is not None and vlbi_rows(sample, vlbi) >= 0)
    keep &= is_radio | is_safe_match
    if keep.sum() < _FEWEST:
        raise LeftOut(f"{keep.sum()} of {len(sample):,} quasars pass the strict selection, and {_FEWEST} are needed.")
    return sample.take(keep)


def zero_point_section(quasars: Catalogue, strict: Catalogue) -> Section:
    section, parallax, weight = Section(), strict["parallax"], strict["parallax_error"] ** -2
    zero_point, error = float(np.median(parallax)), max(charts.median_error(parallax), 1e-9)
    section.figures = {
        "parallax_zero_point": zero_point,
        "parallax_zero_point_error": error,
        "weighted_mean_parallax": np.average(parallax, weights=weight),
        "median_parallax_before_selection": np.nanmedian(quasars["parallax"]),
        "quasars": len(quasars),
        "strict_quasars": len(strict),
    }
    section.text.append(
        f"{len(strict):,} of {len(quasars):,} quasars pass the strict selection. Their median parallax is "
        f"{number(zero_point, 4)} mas, and their weighted mean "
        f"{number(section.figures['weighted_mean_parallax'], 4)} ± "
        f"{weight.sum() ** -0.5:.4f} mas. The median before the selection is "
        f"{number(section.figures['median_parallax_before_selection'], 4)} mas."
    )
    section.headlines.append(Headline.against("Parallax zero point [mas]", zero_point, error, "−0.029"))
    section.warn_if_few(len(strict), "quasars")
    _add_normalised(section, strict, zero_point)
    _add_trends(section, strict, zero_point)

    figure, (density, offsets) = charts.panels(1, 2, 3.4)
    sky_map(density, strict.columns, None, "Quasars per deg²")
    sky_map(
        offsets, strict.columns, parallax - zero_point, "Median parallax less the zero point [mas]", about_zero=True
    )
    section.add_picture("quasar-maps", f"The quasars on the sky. {map_note(strict.columns)}", figure)
    return section


def _add_normalised(section: Section, strict: Catalogue, zero_point: float) -> None:
    names = [name for name in _IN_DR2 if strict.has(name, f"{name}_error")]
    figure, axes = charts.panels(1, len(names), 2.8)
    rows = []
    for name, each in zip(names, axes, strict=True):
        normalised = (strict[name] - zero_point * (name == "parallax")) / strict[f"{name}_error"]
        scatter = float(np.nanstd(normalised, ddof=1))
        error = max(scatter, 1e-9) / np.sqrt(2 * len(normalised))
        section.figures |= {f"normalised_{name}_scatter": scatter, f"normalised_{name}_scatter_error": error}
        section.headlines.append(
            Headline.against(f"Scatter of {_LABELS[name]}", scatter, error, str(_IN_DR2[name]), 1.0, 3)
        )
        rows.append((_LABELS[name], f"{scatter:.3f} ± {error:.3f}", str(_IN_DR2[name])))
        charts.unit_normal(each, normalised, _LABELS[name])
    section.add_grid("Standard deviations of the normalised values", ("", "Here", "DR2"), rows)
    section.add_picture("normalised", "Quasar parallaxes and proper motions over their errors.", figure)


def _add_trends(section: Section, strict: Catalogue, zero_point: float) -> None:
    labels = TRENDS | {"ecl_lat": "Ecliptic latitude [deg]"}
    columns = strict.columns | {"ecl_lat": other_coordinates(strict.columns)["ecl_lat"]}
    trends = {name: charts.Trend.of(columns[name], strict["parallax"], 100) for name in labels if name in columns}
    trends = {name: trend for name, trend in trends.items() if len(trend.x) > 1}
    if not trends:
        section.warnings.append("There are too few quasars to show trends of the zero point.")
        return
    figure, axes = charts.panels(1, len(trends))
    for (name, trend), each in zip(trends.items(), axes, strict=True):
        section.figures[f"zero_point_by_{name}"] = {name: trend.x, "value": trend.median, "error": trend.error}
        charts.level(each)
        charts.level(each, zero_point, "zero point")
        trend.draw(each)
        each.set(xlabel=labels[name], ylabel="Median parallax [mas]")
    section.add_picture("zero-point", "The quasars' median parallax, in bins of equal counts.", figure)
