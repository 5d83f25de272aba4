"""A catalogue of a simulated mission against its truth."""

import numpy as np

from agis.numerics.statistics import robust_scatter
from agis.sky.coordinates import PARAMETERS, difference
from agis.sky.frame import Frame
from agis.solver.sources.solutions import ERRORS
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Section, number
from agis.validation.sections.frame import Offsets
from agis.validation.sky_maps import map_note, sky_map

_FEWEST = 30
_BANDS = {"G < 13": (-np.inf, 13), "G 13 to 16": (13, 16), "G > 16": (16, np.inf)}


def truth_section(catalogue: Catalogue, truth: Catalogue | None) -> Section:
    if truth is None:
        raise LeftOut("No truth was given (--truth).")
    found = catalogue.with_values("source_id", "phot_g_mean_mag", *PARAMETERS, *ERRORS)
    _, rows, true_rows = np.intersect1d(found["source_id"], truth["source_id"], return_indices=True)
    if len(rows) < _FEWEST:
        raise LeftOut(f"{len(rows)} sources with five parameters are in the truth, and {_FEWEST} are needed.")
    found, true = found.take(rows), truth.take(true_rows).astrometry
    g_mag = found["phot_g_mean_mag"]
    errors, stated = difference(found.astrometry, true), np.column_stack([found[name] for name in ERRORS])
    orientation, spin = (
        Offsets(found, errors[:, at : at + 2], found.covariance(*PARAMETERS[at : at + 2])).fit().rotation
        for at in (0, 3)
    )
    errors = difference(found.astrometry, Frame(orientation, spin).turn(true))
    zero_point, error = np.median(errors[:, 2]), max(charts.median_error(errors[:, 2]), 1e-9)

    section = Section(figures={"true_orientation": orientation, "true_spin": spin, "true_zero_point": zero_point})
    section.warn_if_few(len(found), "sources are in the truth")
    section.text.append(
        f"The true frame is off by ({', '.join(number(each, 4) for each in orientation)}) mas and "
        f"({', '.join(number(each, 4) for each in spin)}) mas/yr, which is taken out here. Binaries are included."
    )
    section.headlines.append(Headline.against("True parallax zero point [mas]", zero_point, error, "not known"))
    lines = []
    for band, own in charts.bands_of(g_mag, _BANDS, _FEWEST).items():
        scatter, ratio = ([robust_scatter(column) for column in each[own].T] for each in (errors, errors / stated))
        section.figures[band] = {
            "scatter": dict(zip(PARAMETERS, scatter, strict=True)),
            "over_stated": dict(zip(PARAMETERS, ratio, strict=True)),
        }
        cells = (f"{1000 * a:.1f} ({b:.2f})" for a, b in zip(scatter, ratio, strict=True))
        lines.append((band, f"{own.sum():,}", *cells))
    caption = "Robust scatter of the true errors in µas or µas/yr (and over the stated errors)"
    section.add_grid(caption, ("", "Sources", *PARAMETERS), lines)

    figure, (by_magnitude, normalised, sky) = charts.panels(1, 3)
    bins = [
        (np.median(g_mag[own]), robust_scatter(errors[own, 2]), np.median(stated[own, 2]))
        for own in charts.equal_bins(g_mag, _FEWEST, 25)
    ]
    x, scatter_mas, stated_mas = np.array(bins).T
    by_magnitude.plot(x, stated_mas, color=charts.RED, label="stated (median)")
    by_magnitude.plot(x, scatter_mas, "o", markersize=3.5, color=charts.BLUE, label="true (robust scatter)")
    by_magnitude.set(xlabel="G [mag]", ylabel="Parallax error [mas]", yscale="log")
    charts.unit_normal(normalised, errors[:, 2] / stated[:, 2], "True over stated parallax error")
    sky_map(sky, found.columns, errors[:, 2], "Median true parallax error [mas]", about_zero=True)
    section.add_picture("true-errors", f"True errors of the parallaxes. {map_note(found.columns)}", figure)
    return section
