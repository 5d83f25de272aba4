"""The sections of the validation report that a solution of CCD centroids has its own form of."""

import numpy as np

from agis.instrument.mission import InstrumentSolution
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import spline
from agis.validation import charts
from agis.validation.section import Section
from agis.validation.sections.instrument import TIMES_DRAWN, basic_angle_section, even_times, over_time, year_of


def attitude_section(mission: CentroidMission, solution: InstrumentSolution) -> Section:
    section, clanks, bins = Section(), mission.corrective.clanks, mission.noise.bins
    time_ns, used = even_times(mission)
    angles_mas = (
        spline.evaluate(mission.knots.locate(time_ns), mission.parts(solution.parameters_mas).attitude) * used[:, None]
    )
    noise_mas = float(np.median(bins["noise_al"])) if len(bins) else 0.0
    section.figures = {
        "clanks": len(clanks),
        "hits": len(mission.corrective.hits),
        "bad_intervals": len(mission.noise.left_out_ns),
    }
    section.figures |= {"median_excess_noise": noise_mas, "correction_rms": np.nanstd(angles_mas, axis=0)}
    section.text.append(
        "{clanks:,} clanks and {hits:,} major hits were found, and {bad_intervals:,} badly fitted intervals "
        "were left out. "
        "The median excess attitude noise is {median_excess_noise:.3f} mas.".format(**section.figures)
    )
    is_noisy = bool(bins["noise_al"].any())
    figure, axes = charts.panels(1, 1 + is_noisy + bool(len(clanks)))
    for axis, colour in enumerate((charts.ORANGE, charts.GREEN, charts.BLUE)):
        axes[0].plot(year_of(mission, time_ns), angles_mas[:, axis], linewidth=0.5, color=colour, label="xyz"[axis])
    over_time(axes[0], "Solved less start attitude [mas]")
    if is_noisy:
        starts = np.arange(0, len(bins), len(bins) // TIMES_DRAWN + 1)
        worst_mas = np.maximum.reduceat(bins["noise_al"], starts)
        axes[1].plot(year_of(mission, bins["start_tcb"][starts]), worst_mas, ".", markersize=3, color=charts.BLUE)
        over_time(axes[1], "Excess attitude noise, AL [mas]")
    if len(clanks):
        section.warn_if_few(len(clanks), "clanks are in the histogram", 20)
        axes[-1].hist(clanks["amplitude"], 40, color=charts.BLUE)
        axes[-1].set(xlabel="Clank amplitude [mas]", ylabel="Clanks per bin")
    section.add_picture("attitude", "The attitude.", figure)
    return section


def monitored_angle_section(mission: CentroidMission, solution: InstrumentSolution, error_mas: np.ndarray) -> Section:
    section = basic_angle_section(mission, mission.basic_angle, solution, error_mas)
    if not mission.basic_angle.fourier_mas.size:
        section.warnings.append(
            "The delivery has no monitor samples, so any cos Ω term has become a parallax zero point."
        )
    return section
