"""A run's own sections: convergence, calibration and basic angle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.spin import fourier_terms
from agis.numerics import intervals
from agis.validation import charts
from agis.validation.convergence_plot import solution_figure
from agis.validation.section import Headline, LeftOut, Picture, Section

TIMES_DRAWN = 1500
FIELDS = {1: ("preceding", charts.BLUE), -1: ("following", charts.ORANGE)}  # by `fov`


def year_of(mission: Mission, time_ns: np.ndarray) -> np.ndarray:
    return mission.manifest.reference_epoch + mission.years(time_ns)


def even_times(mission: Mission) -> tuple[np.ndarray, np.ndarray]:
    """Return times over the mission, and a factor that is NaN where the primary solution has no data."""
    time_ns = np.linspace(mission.span_ns[0, 0], mission.span_ns[0, 1], TIMES_DRAWN).astype(np.int64)
    has_data = mission.timeline.is_regular(time_ns) & intervals.contains(mission.knots.segments_ns, time_ns)
    return time_ns, np.where(has_data, 1, np.nan)


def over_time(axes: Axes, label: str) -> None:
    axes.set(xlabel="Time [Julian year]", ylabel=label)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=4)


def convergence_section(passes: Mapping[str, Sequence[Mapping[str, Any]]]) -> Section:
    last = passes["primary"][-1]
    iterations = {stage: sum(len(each["updates_uas"]) for each in own) for stage, own in passes.items()}
    verdict = "converged" if last["converged"] else "did not converge"
    change = f"{last['change_uas']:.3f}"
    caption = "The updates of each iteration, and the primaries' residuals."
    return Section(
        headlines=[Headline("Parallax change in the last pass, RMS [µas]", change, "", verdict, not last["converged"])],
        text=[f"The primary solution {verdict}: its last pass changed the parallaxes by {change} µas RMS."],
        pictures=[Picture("convergence", caption, solution_figure(passes))],
        figures={"converged": last["converged"], "last_change_uas": last["change_uas"], "iterations": iterations},
    )


def calibration_section(mission: Mission, solution: InstrumentSolution) -> Section:
    model, ccds = mission.calibration, mission.focal_plane.ccds
    values_mas = mission.parts(solution.parameters_mas).calibration.reshape(model.n_ccds, -1)
    is_large_scale = np.array([not (e.per or e.factor) for e in model.effects], dtype=bool)[model.terms["effect"]]
    is_offset = is_large_scale & (model.terms["mu_degree"] == 0) & (model.terms["time_degree"] == 0)
    is_offset &= np.isin(model.terms["effect"], model.terms["effect"][values_mas.any(axis=0)])
    spans_ns = np.c_[model.terms["start_ns"], model.terms["end_ns"]]
    is_offset[is_offset] = [
        len(intervals.without(span[None], mission.timeline.left_out_ns)) > 0 for span in spans_ns[is_offset]
    ]
    effects = [model.effects[index] for index in np.unique(model.terms["effect"][is_offset])]
    if not effects:
        raise LeftOut("The calibration has no large-scale offsets, or none was kept.")
    names = np.array([effect.name for effect in model.effects])[model.terms["effect"]]
    rms_mas = {effect.name: np.sqrt(np.mean(values_mas[:, names == effect.name] ** 2)) for effect in model.effects}
    figure, axes = charts.panels(len(effects), 3, 2.8)
    for row, effect in enumerate(effects):
        own = is_offset & (names == effect.name)
        offsets_mas, years = values_mas[:, own], year_of(mission, spans_ns[own])
        limit_mas = np.abs(offsets_mas.mean(axis=1)).max()
        *planes, history = axes[3 * row : 3 * row + 3]
        for each, (fov, (field, colour)) in zip(planes, FIELDS.items(), strict=True):
            in_field = ccds["fov"] == fov
            plane = np.full((ccds["ccd_row"].max(), ccds["ccd_strip"].max()), np.nan)
            plane[ccds["ccd_row"][in_field] - 1, ccds["ccd_strip"][in_field] - 1] = offsets_mas[in_field].mean(axis=1)
            extent = (0.5, plane.shape[1] + 0.5, plane.shape[0] + 0.5, 0.5)
            shown = each.imshow(plane, "RdBu_r", vmin=-limit_mas, vmax=limit_mas, extent=extent, aspect="auto")
            each.set(title=f"{effect.name}, {field} field", xlabel="CCD strip", ylabel="CCD row", facecolor="#cccccc")
            figure.colorbar(shown, ax=each, label="Mean offset [mas]")
            for ccd in np.flatnonzero(in_field)[:: max(in_field.sum() // 4, 1)][:4]:
                label = field if ccd == np.argmax(in_field) else None
                history.plot(years.ravel(), np.repeat(offsets_mas[ccd], 2), color=colour, linewidth=0.9, label=label)
        over_time(history, "Offset of four CCDs per field [mas]")
    section = Section(figures={"rms_by_effect": rms_mas})
    section.add_picture("calibration", "Large-scale offsets of the CCDs, over the focal plane and over time.", figure)
    return section


def basic_angle_section(
    mission: Mission, corrector: BasicAngleCorrector, solution: InstrumentSolution, error_mas: np.ndarray
) -> Section:
    terms, (time_ns, used) = mission.spin.terms, even_times(mission)
    shown = [i for i, term in enumerate(terms) if term.fov == 0 and term.time_degree == 0]
    has_monitor = corrector.fourier_mas.size > 0
    if not (shown or has_monitor):
        raise LeftOut("The delivery has no monitor samples, and the solution no spin terms.")
    section = Section(figures={"jumps": len(corrector.jump_ns), "monitor_fourier": corrector.fourier_mas})
    figure, axes = charts.panels(1, 2 * has_monitor + bool(shown))
    if has_monitor:
        section.text.append(f"The monitor shows {len(corrector.jump_ns):,} jumps.")
        axes[0].plot(year_of(mission, time_ns), used * corrector.slow_part_mas(time_ns), color=charts.BLUE)
        over_time(axes[0], "Monitor, slow part and jumps [mas]")
        phase_deg = np.linspace(-180, 180, 181)
        waves = fourier_terms(np.radians(phase_deg), corrector.fourier_mas.shape[1] // 2)
        axes[1].plot(phase_deg, waves @ corrector.fourier_mas[0], color=charts.BLUE)
        axes[1].set(xlabel="Spin phase Ω [deg]", ylabel="Monitor, periodic part at 1 au [mas]")
    if shown:
        values_mas = mission.parts(solution.parameters_mas).spin
        section.figures["corrections"] = {
            f"{terms[i].function}_{terms[i].harmonic}": {"value": values_mas[i], "error": error_mas[i]} for i in shown
        }
        charts.level(axes[-1])
        for function, colour, shift in (("cos", charts.BLUE, -0.1), ("sin", charts.ORANGE, 0.1)):
            own = [i for i in shown if terms[i].function == function]
            harmonic = np.array([terms[i].harmonic for i in own])
            values_uas, errors_uas = 1000 * values_mas[own], 1000 * np.nan_to_num(error_mas[own])
            axes[-1].errorbar(harmonic + shift, values_uas, errors_uas, fmt="o", color=colour, label=function)
        axes[-1].set(xlabel="Harmonic of the spin phase", ylabel="Solved correction δΓ [µas]")
    section.add_picture("basic-angle", "The basic angle.", figure)
    return section
