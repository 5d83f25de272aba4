"""One source's path on the sky, and its residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agis.constants import epoch_ns
from agis.sky.coordinates import triad
from agis.sky.ephemeris import BODIES, body_states
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT

BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
_L2_OVER_EARTH = 1.01


def source_figure(solution: np.void, residuals: np.ndarray, reference_epoch: float) -> Figure:
    """Draw a FITTED record and its RESIDUAL records."""
    figure = Figure(figsize=(11, 4.6), dpi=110, layout="constrained")
    sky, in_time = figure.subplots(1, 2)
    figure.suptitle(
        f"Source {solution['source_id']}: parallax {solution['parallax']:.4f} ± {solution['parallax_error']:.4f} mas, "
        f"excess noise {solution['astrometric_excess_noise']:.3f} mas"
    )
    epoch, good, angle = (
        residuals["epoch"],
        residuals["downweight"] >= OUTLIER_DOWNWEIGHT,
        np.radians(residuals["scan_pos_angle"]),
    )
    along = np.array([np.sin(angle), np.cos(angle)])
    path = _path_mas(solution, grid := np.linspace(epoch.min(), epoch.max(), 600), reference_epoch)
    model = _path_mas(solution, epoch, reference_epoch)
    # Only the along-scan place is measured, so each point is drawn where its scan line is nearest the path.
    measured = model + along * (residuals["centroid_pos_al"] - np.sum(model * along, axis=0))
    has_place = np.isfinite(solution["ra"])
    sky.plot(
        *path,
        color=GREY,
        linewidth=1,
        label="fitted path" if has_place else "proper motion (no ra0, dec0 for parallax)",
    )
    sky.plot(*measured[:, good], ".", markersize=3, color=BLUE, label="observations")
    for end in (0, -1):
        sky.annotate(f"{grid[end]:.1f}", path[:, end], (0, 10), textcoords="offset points", ha="center", size="small")
    sky.margins(0.08)
    sky.set(xlabel="Δα* [mas]", ylabel="Δδ [mas]")
    sky.set_aspect("equal", "datalim")
    sky.invert_xaxis()
    sky.legend(fontsize="small")
    draw_residuals(in_time, epoch, residuals, "Time [Julian year]")
    return figure


def draw_residuals(axes: Axes, abscissa: np.ndarray, residuals: np.ndarray, label: str) -> None:
    good = residuals["downweight"] >= OUTLIER_DOWNWEIGHT
    axes.axhline(0, color=GREY, linewidth=0.8)
    for rows, style, colour, name in ((good, ".", BLUE, "good"), (~good, "x", RED, "outlier")):
        if rows.any():
            values, errors = residuals["residual_al"][rows], residuals["centroid_pos_error_al"][rows]
            axes.errorbar(abscissa[rows], values, errors, fmt=style, elinewidth=0.4, color=colour, label=name)
    axes.set(xlabel=label, ylabel="Along-scan residual [mas]")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend(fontsize="small")


def _path_mas(solution: np.void, epoch: np.ndarray, reference_epoch: float) -> np.ndarray:
    offset, motion = (
        np.nan_to_num([[solution[a]], [solution[b]]]) for a, b in (("ra_offset", "dec_offset"), ("pmra", "pmdec"))
    )
    east, north, _ = triad(np.array([solution["ra"]]), np.array([solution["dec"]]))
    earth_au = body_states(np.array([epoch_ns(each) for each in epoch]))[
        :, [name for name, _, _ in BODIES].index("Earth"), :3
    ]
    shift = np.nan_to_num(-solution["parallax"] * _L2_OVER_EARTH * (np.r_[east, north] @ earth_au.T))
    return offset + motion * (epoch - reference_epoch) + shift
