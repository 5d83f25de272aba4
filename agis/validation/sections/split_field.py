"""Split-field solutions (Sect. 5.5): what differs between solutions from strips AF2–5 and AF6–9."""

import numpy as np

from agis.numerics.statistics import robust_scatter
from agis.sky.coordinates import PARAMETERS, difference
from agis.solver.sources.solutions import ERRORS
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Section, number, with_error
from agis.validation.sky_maps import map_note, sky_map

HALVES = {"early": (2, 3, 4, 5), "late": (6, 7, 8, 9)}
_BANDS = {"G < 13": (-np.inf, 13), "13 < G < 16": (13, 16), "16 < G < 19": (16, 19)}
_FEWEST = 100


def split_field_section(halves: dict[str, Catalogue]) -> Section:
    if halves.keys() != HALVES.keys():
        raise LeftOut("This run has no split-field solutions yet: `agis split RUN` makes them.")
    early, late = (halves[name].with_values("parallax") for name in HALVES)
    _, in_early, in_late = np.intersect1d(early["source_id"], late["source_id"], return_indices=True)
    early, late = early.take(in_early), late.take(in_late)
    if len(early) < _FEWEST:
        raise LeftOut(f"{len(early)} sources have five parameters in both solutions, and {_FEWEST} are needed.")
    section, change, g_mag = Section(), difference(late.astrometry, early.astrometry), early["phot_g_mean_mag"]
    normalised = change / np.column_stack([np.hypot(early[name], late[name]) for name in ERRORS])
    medians, scatter = np.median(change, axis=0), [robust_scatter(column) for column in normalised.T]
    errors = [charts.median_error(column) for column in change.T]
    section.figures = {"sources": len(early), "median_difference": dict(zip(PARAMETERS, medians, strict=True))}
    section.figures["normalised_scatter"] = dict(zip(PARAMETERS, scatter, strict=True))
    section.headlines.append(
        Headline.against("Split field: late less early parallax [mas]", medians[2], errors[2], "+0.012 (quasars)")
    )
    lines = [
        (name, with_error(each[0], each[1]), f"{each[2]:.2f}")
        for name, *each in zip(PARAMETERS, medians, errors, scatter, strict=True)
    ]
    headings = ("", "Median [mas or mas/yr]", "Scatter over the errors")
    section.add_grid(f"Late less early, for {len(early):,} sources", headings, lines)

    figure, (by_magnitude, quasar_axes) = charts.panels(1, 2)
    charts.dots(by_magnitude, g_mag, change[:, 2])
    charts.Trend.of(g_mag, change[:, 2], most_bins=30).draw(by_magnitude, label="median")
    reach_mas = 4 * robust_scatter(change[:, 2])
    by_magnitude.set(xlabel="G [mag]", ylabel="Late less early parallax [mas]", ylim=(-reach_mas, reach_mas))
    is_quasar = early.get("frame_rotator_object_type", 0) > 0
    pair = early["parallax"][is_quasar], late["parallax"][is_quasar]
    correlation = np.corrcoef(*pair)[0, 1]
    section.figures["quasar_parallax"] = dict(zip(HALVES, map(np.median, pair), strict=True))
    section.figures["quasar_correlation"] = correlation
    section.text.append(
        f"The {is_quasar.sum():,} quasars have median parallaxes of {number(np.median(pair[0]), 4)} mas (early) and "
        f"{number(np.median(pair[1]), 4)} mas (late), with a correlation of {number(correlation, 3)}. DR2 had "
        "−0.034, −0.022 and 0.025."
    )
    section.warn_if_few(int(is_quasar.sum()), "quasars are in both solutions")
    charts.dots(quasar_axes, *pair, charts.BLUE)
    quasar_axes.set(xlabel="Quasar parallax, early [mas]", ylabel="Quasar parallax, late [mas]")
    section.add_picture("split-field", "Parallaxes of the two solutions.", figure)

    if bands := charts.bands_of(g_mag, _BANDS, _FEWEST):
        figure, axes = charts.panels(1, len(bands), 2.8)
        section.figures["map_rms"] = {}
        for each, (name, own) in zip(axes, bands.items(), strict=True):
            centred = change[own, 2] - np.median(change[own, 2])
            cells = sky_map(each, early.take(own).columns, centred, f"{name}: late less early [mas]", about_zero=True)
            section.figures["map_rms"][name] = np.nanstd(cells)
        caption = f"Median parallax differences, less their global median. {map_note(early.columns)}"
        section.add_picture("split-field-maps", caption, figure)
    return section
