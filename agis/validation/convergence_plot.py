"""The plot of a run's convergence and residuals. It draws on its own canvas, and leaves pyplot alone."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_COLOURS = {"provisional": "#E69F00", "primary": "#0072B2"}


def solution_figure(passes: Mapping[str, Sequence[Mapping[str, Any]]]) -> bytes:
    """Return a PNG of the convergence, and of the last pass's residuals, from the passes of each stage."""
    figure = Figure(figsize=(10, 3.8), dpi=100, layout="constrained")
    convergence, residuals = figure.subplots(1, 2)
    done, last_pass = 0, None
    for stage, colour in _COLOURS.items():
        for last_pass in passes.get(stage, ()):
            updates_uas = last_pass["updates_uas"]
            label = f"{stage} solution" if last_pass["number"] == 1 else None
            convergence.plot(done + 1 + np.arange(len(updates_uas)), updates_uas, ".-", color=colour, label=label)
            done += len(updates_uas)
    convergence.set(title="Convergence (one line per pass)", xlabel="Iteration", ylabel="RMS parallax update [µas]")

    bins = last_pass["residuals_by_magnitude"] if last_pass else []
    g_mag = [each["g_mag"] + 0.5 for each in bins]
    residuals.plot(g_mag, [each["error_mas"] for each in bins], color="#555555", label="stated error (median)")
    residuals.plot(
        g_mag, [each["scatter_mas"] for each in bins], "o", color=_COLOURS["primary"], label="robust scatter"
    )
    residuals.set(title="Along-scan residuals", xlabel="G [mag]", ylabel="Per CCD observation [mas]")
    for axes in (convergence, residuals):
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
        axes.legend()
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()
