"""Whether the errors are true: the gate, the search of the residuals, and the noise and error models."""

from collections.abc import Sequence

import numpy as np

from agis.instrument.mission import Mission
from agis.sky.coordinates import PARALLAX
from agis.solver.decisions.gate import Check
from agis.solver.errors.error_model import ErrorModel
from agis.solver.scrutiny.remedies import MissingEffect, stretches_in_words
from agis.solver.scrutiny.search import FALSE_ALARM_RATE, Pattern
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Grid, Headline, LeftOut, Section, number


def gate_section(checks: Sequence[Check]) -> Section:
    rows = [(each.name, "passed" if each.passed else "FAILED", each.finding) for each in checks]
    caption = "The frame's checks hold quasars out in folds. The next section's fits use those that fixed the frame."
    failed = [each.name for each in checks if not each.passed]
    return Section(
        headlines=[Headline("Publication gate", "withheld", "", ", ".join(failed), True)] if failed else [],
        grids=[Grid(caption, ("Check", "Outcome", "Finding"), rows, is_prose=True)],
        figures={"checks": [each._asdict() for each in checks]},
    )


def search_section(patterns: Sequence[Pattern], missing: MissingEffect | None, mission: Mission) -> Section:
    if not patterns:
        raise LeftOut("This run did not search its residuals.")
    stretches = stretches_in_words(mission)
    section = Section(warnings=list(stretches))
    section.figures = {
        "patterns": [each._asdict() for each in patterns],
        "missing_effect": missing and missing._asdict(),
        "set_aside": stretches,
    }
    value, finding = "none", "none detected"
    if missing:
        section.warnings.append(missing.finding)
        section.listings.append(("These lines of a settings file add it to the model:", missing.settings))
        value, finding = f"{patterns[0].size_mas:.3f} mas", f"a pattern by {missing.dimension}"
    section.headlines.append(Headline("Effect missing from the model", value, "several", finding, missing is not None))
    if stretches:
        section.headlines.append(Headline("Bad stretches of CCDs", str(len(stretches)), "", "set aside", True))
    rows = [
        (each.dimension, f"{each.chi2:,.0f}", f"{each.cells:,}", number(1000 * each.size_mas, 1), "yes" * each.is_alarm)
        for each in patterns
    ]
    caption = f"Chance gives about one χ² a cell, and raises an alarm in at most {FALSE_ALARM_RATE:.0%} of all runs."
    section.add_grid(caption, ("Residuals by", "χ²", "Cells", "RMS [µas]", "Alarm"), rows)
    return section


def errors_section(model: ErrorModel, mission: Mission, catalogue: Catalogue) -> Section:
    if not len(model.from_g_mag):
        raise LeftOut("The catalogue states the paper's formal errors, which leave out the instrument's.")
    solved = catalogue.with_values("parallax", "phot_g_mean_mag")
    g_mag = solved["phot_g_mean_mag"]
    factor = np.sqrt(model.variance_factors(g_mag, solved["astrometric_weight_al"])[:, PARALLAX])
    band = model.band_of(g_mag)
    medians = [
        np.median(factor[band == each]) if np.any(band == each) else np.nan for each in range(len(model.from_g_mag))
    ]
    section = Section(figures={"from_g_mag": model.from_g_mag, "parallax_error_over_formal": medians})
    section.text.append("The stated errors include the uncertainty of attitude and calibration, but not the frame's.")
    figure, axes = charts.panels(1, 3)
    some = slice(None, None, len(g_mag) // 3000 + 1)
    axes[0].plot(g_mag[some], factor[some], ".", markersize=2, color=charts.BLUE)
    axes[0].set(xlabel="G [mag]", ylabel="Parallax error over the formal one")
    cells = mission.noise_model.cells if mission.noise_model else ()
    labels = {"scale_al": "Scale of the stated errors", "shared_al": "Shared by a transit [mas]"}
    for panel, (column, label) in zip(axes[1:], labels.items(), strict=True):
        panel.set_visible(len(cells) > 0)
        if isinstance(cells, np.ndarray) and len(cells):
            edges = np.unique(cells["from_g_mag"])
            for at_one_time in cells[column].reshape(len(edges), -1).T:
                panel.stairs(at_one_time, np.r_[edges, max(edges[-1] + 1, 21)], baseline=None, color=charts.BLUE)
            panel.set(xlabel="G [mag]", ylabel=label, ylim=(0, 1.15 * max(cells[column].max(), 0.01)))
    caption = "How far the stated errors exceed the formal ones, and the noise model along scan, a line for each time."
    section.add_picture("errors", caption, figure)
    return section
