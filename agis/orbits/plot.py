"""One source's orbit on the sky, its residuals by time and by phase, and its periodogram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agis.epochs.plot import BLUE, GREY, RED, draw_residuals
from agis.epochs.residuals import per_transit
from agis.orbits.columns import ACCELERATIONS, Kind
from agis.orbits.elements import DAYS_PER_YEAR
from agis.orbits.kepler import ellipse
from agis.orbits.means import Means
from agis.orbits.search import periodogram
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT


def orbit_figure(solution: np.void, residuals: np.ndarray, reference_epoch: float) -> Figure:
    """Draw a RECORD and its RESIDUAL records, as transit means whose errors include the shared noise."""
    transits = per_transit(residuals)
    transits["centroid_pos_error_al"] = np.hypot(transits["centroid_pos_error_al"], solution["shared_noise"])
    years, is_orbit = transits["epoch"] - reference_epoch, solution["nss_solution_type"] == Kind.Orbital
    figure = Figure(figsize=(11, 7.6), dpi=100, layout="constrained")
    figure.suptitle(_title(solution), fontsize="medium")
    (sky, power), (in_time, in_phase) = figure.subplots(2, 2, height_ratios=(3, 2))
    _draw_sky(sky, solution, transits, years)
    best_days = _draw_periodogram(power, transits, years, solution)
    draw_residuals(in_time, transits["epoch"], transits, "Time [Julian year]")
    if is_orbit:
        draw_residuals(in_phase, _turns(solution, years) % 1, transits, "Phase from periastron")
    else:
        label = f"Phase of the highest peak, {best_days:.4g} days"
        draw_residuals(in_phase, years * DAYS_PER_YEAR / best_days % 1, transits, label)
    return figure


def _title(solution: np.void) -> str:
    def stated(name: str) -> str:
        error = solution[f"{name}_error"]
        digits = max(1 - int(np.floor(np.log10(error))), 0)
        return f"{solution[name]:.{digits}f} ± {error:.{digits}f}"

    words = {"period": "period {} days", "eccentricity": "e = {}", "a0": "a₀ = {} mas", "parallax": "parallax {} mas"}
    words["companion_mass"] = "companion {} solar masses"
    figures = [text.format(stated(name)) for name, text in words.items() if solution[f"{name}_error"] > 0]
    return f"Source {solution['source_id']}: {Kind(solution['nss_solution_type']).name}\n{', '.join(figures)}"


def _turns(solution: np.void, years: np.ndarray) -> np.ndarray:
    return (years * DAYS_PER_YEAR - solution["t_periastron"]) / solution["period"]


def _displacement_mas(solution: np.void, years: np.ndarray) -> np.ndarray:
    """Return the rows east and north of what the model adds to five parameters."""
    if solution["nss_solution_type"] == Kind.Orbital:
        constants = np.array([[solution[f"{letter}_thiele_innes"] for letter in pair] for pair in ("bg", "af")])
        return constants @ ellipse(solution["eccentricity"], _turns(solution, years))
    return np.nan_to_num([solution[name] for name in ACCELERATIONS]).reshape(2, 2).T @ [years**2 / 2, years**3 / 6]


def _along(transits: np.ndarray) -> np.ndarray:
    angle_rad = np.radians(transits["scan_pos_angle"])
    return np.array([np.sin(angle_rad), np.cos(angle_rad)])


def _draw_sky(axes: Axes, solution: np.void, transits: np.ndarray, years: np.ndarray) -> None:
    is_good = transits["downweight"] >= OUTLIER_DOWNWEIGHT
    transits, years, grid = transits[is_good], years[is_good], np.linspace(years.min(), years.max(), 300)
    if solution["nss_solution_type"] == Kind.Orbital:
        grid = (solution["t_periastron"] + solution["period"] * np.linspace(0, 1, 4000)) / DAYS_PER_YEAR
        axes.plot(*_displacement_mas(solution, grid[:1]), "D", color=RED, markersize=4, label="periastron", zorder=3)
        axes.plot(0, 0, "+", color="black", label="centre of mass")
    axes.plot(*_displacement_mas(solution, grid), color=GREY, linewidth=1, label="fitted path")
    # Only the along-scan place is measured, so each point is drawn that far from the model's, along the scan.
    along, model = _along(transits), _displacement_mas(solution, years)
    measured, error = model + along * transits["residual_al"], along * transits["centroid_pos_error_al"]
    bars = np.stack([measured - error, measured + error]).transpose(2, 0, 1)
    axes.add_collection(LineCollection(list(bars), colors=BLUE, linewidths=0.4))
    axes.plot(*measured, ".", color=BLUE, label="transits")
    axes.set(xlabel="Δα* [mas]", ylabel="Δδ [mas]", title="Without parallax and proper motion")
    axes.set_aspect("equal", "datalim")
    axes.invert_xaxis()
    axes.legend(fontsize="small")


def _draw_periodogram(axes: Axes, transits: np.ndarray, years: np.ndarray, solution: np.void) -> float:
    """Returns the period of the highest peak, in days."""
    along = _along(transits)
    signal_mas = transits["residual_al"] + np.sum(along * _displacement_mas(solution, years), axis=0)
    variance_mas2 = transits["centroid_pos_error_al"] ** 2 / np.fmax(transits["downweight"], 1e-9)
    columns = years, *along, transits["parallax_factor_al"].copy(), signal_mas, variance_mas2
    per_year, power = periodogram(Means(np.array([0, len(years)]), *columns))
    axes.semilogx(period_days := DAYS_PER_YEAR / per_year, power, color=BLUE, linewidth=0.6)
    for name, style in (("period", "-"), ("rival_period", ":")):
        if solution[name] > 0:
            axes.axvline(solution[name], color=RED, linestyle=style, linewidth=0.8, label=name.replace("_", " "))
            axes.legend(fontsize="small")
    axes.set(xlabel="Period [days]", ylabel="Share of a single star's χ² that an orbit removes", ylim=(0, 1.02))
    axes.set_title("Periodogram")
    return float(period_days[power.argmax()])
