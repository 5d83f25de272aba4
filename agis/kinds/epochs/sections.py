"""The section of a run on epoch astrometry: which corrections it kept, and what its data could not determine."""

import numpy as np

from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.mission import ALONG_SCAN_AXIS, InstrumentSolution, Mission
from agis.kinds.epochs.corrections.findings import Findings
from agis.kinds.epochs.corrections.verdicts import Outcome
from agis.validation import charts
from agis.validation.section import Grid, LeftOut, Section
from agis.validation.sections.instrument import basic_angle_section

_COLOURS = {Outcome.KEPT: charts.BLUE, Outcome.NOT_FOUND: charts.GREEN, Outcome.UNDETERMINED: charts.ORANGE}
_MOST_KNOTS_DRAWN = 4000


def corrections_section(findings: Findings) -> Section:
    rows = findings.rows()
    section = Section(text=[findings.headline, *findings.sentences()], figures=findings.as_figures())
    section.figures["findings"] = section.text
    caption = "Sizes are weighted RMS over the observations. An effect is kept if it predicts held-out sources."
    section.grids.append(Grid(caption, list(rows[0]), [list(row.values()) for row in rows]))
    if drawn := [each for each in findings.verdicts if each.limit_mas]:
        figure, (axes,) = charts.panels(1, 1, 1.2 + 0.25 * len(drawn))
        figure.set_figwidth(8)
        for outcome, colour in _COLOURS.items():
            if own := [(place, each) for place, each in enumerate(drawn) if each.outcome == outcome]:
                sizes_uas = [1000 * (each.size_mas or each.limit_mas or 0) for _, each in own]
                marker, label = (
                    ("o", "kept, at its size") if outcome == Outcome.KEPT else ("<", f"{outcome}, at its limit")
                )
                axes.plot(sizes_uas, [place for place, _ in own], marker, color=colour, label=label)
        axes.set_yticks(range(len(drawn)), [each.effect for each in drawn])
        axes.set(xscale="log", xlabel="Weighted RMS over the observations [µas]", ylim=(len(drawn) - 0.5, -0.5))
        axes.grid(axis="y", linewidth=0.3)
        section.add_picture("corrections", "The effects that the run looked for.", figure)
    return section


def wander_section(mission: Mission, solution: InstrumentSolution) -> Section:
    angle_mas = mission.parts(solution.parameters_mas).attitude[:, ALONG_SCAN_AXIS]
    if not angle_mas.any():
        raise LeftOut("No correction of the attitude was kept.")
    time_ns = np.sort(mission.knots.centre_ns)[:: mission.knots.size // _MOST_KNOTS_DRAWN + 1]
    values_mas = mission.knots.values(angle_mas, time_ns)
    figure, (axes,) = charts.panels(1, 1)
    figure.set_figwidth(11)
    axes.plot(mission.manifest.reference_epoch + mission.years(time_ns), values_mas, linewidth=0.4, color=charts.BLUE)
    axes.set(xlabel="Time [Julian year]", ylabel="Added to the centroids [mas]")
    section = Section(figures={"correction_rms": values_mas.std()})
    section.add_picture("attitude", "The correction of the along-scan attitude.", figure)
    return section


def corrected_angle_section(mission: Mission, solution: InstrumentSolution, error_mas: np.ndarray) -> Section:
    if not mission.parts(solution.parameters_mas).spin.any():
        raise LeftOut("No correction of the basic angle was kept.")
    return basic_angle_section(mission, BasicAngleCorrector.zero(mission.span_ns), solution, error_mas)
