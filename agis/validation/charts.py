"""The report's kinds of plot. They draw on their own canvas, and leave pyplot alone."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agis.numerics.groups import medians_by
from agis.sky.coordinates import sky_cell
from agis.validation.section import Picture

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"
_MOST_DOTS = 4000
_PER_SKY_CELL, _MOST_SKY_CELLS = 12, 3000
_MAP_PIXELS = 240
_SQRT2 = np.sqrt(2)


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(min(4.6 * columns + 1, 12), height * rows), dpi=90, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def picture(key: str, caption: str, figure: Figure) -> Picture:
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", framealpha=0.85)
    png = io.BytesIO()
    figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
    return Picture(key, caption, png.getvalue())


def equal_bins(values: np.ndarray, least: int, most_bins: int) -> list[np.ndarray]:
    """Return the rows of bins with equal counts of at least `least`, without the rows that are NaN."""
    (known,) = np.nonzero(np.isfinite(values))
    n_bins = min(len(known) // least, most_bins)
    return np.array_split(known[np.argsort(values[known], kind="stable")], n_bins) if n_bins else []


class Trend(NamedTuple):
    x: np.ndarray
    median: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, least: int = 50, most_bins: int = 16) -> "Trend":
        bins = [
            (np.median(x[rows]), np.median(y[rows]), median_error(y[rows])) for rows in equal_bins(x, least, most_bins)
        ]
        return cls(*np.array(bins).reshape(-1, 3).T)

    def draw(self, axes: Axes, colour: str = BLUE, label: str | None = None) -> None:
        axes.errorbar(self.x, self.median, self.error, fmt="o-", markersize=3.5, linewidth=1, color=colour, label=label)


def median_error(values: np.ndarray) -> float:
    """Return the error from the values' density about the median, which holds for a mixture of precisions too."""
    reach = min(2 / np.sqrt(len(values)), 0.4)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach])
    return float(high - low) / (4 * reach * np.sqrt(len(values)))


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str = ORANGE, label: str | None = None) -> None:
    some = slice(None, None, len(x) // _MOST_DOTS + 1)
    axes.plot(x[some], y[some], ".", markersize=2.5 if len(x) > 300 else 6, color=colour, alpha=0.6, label=label)


def level(axes: Axes, value: float = 0.0, label: str | None = None) -> None:
    axes.axhline(value, color=GREY, linewidth=0.8, linestyle="--" if label else "-", label=label)


def unit_normal(axes: Axes, values: np.ndarray, name: str) -> None:
    """Draw a histogram of values that should follow the curve beside it."""
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 10, 50)), (-5, 5))
    axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.7)
    z = np.linspace(-5, 5, 101)
    axes.plot(
        z, len(values) * np.diff(edges)[0] * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=RED, label="unit normal"
    )
    axes.set(xlabel=name, ylabel="Sources per bin")


def hammer_aitoff(ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project α from −180° to 180°, with α = δ = 0 in the middle, north up, and α rising to the left."""
    half, dec = np.radians(ra_deg) / 2, np.radians(dec_deg)
    scale = _SQRT2 / np.sqrt(1 + np.cos(dec) * np.cos(half))
    return -2 * scale * np.cos(dec) * np.sin(half), scale * np.sin(dec)


def _map_pixels() -> tuple[dict[str, np.ndarray], np.ndarray]:
    x, y = np.meshgrid(np.linspace(-2, 2, 2 * _MAP_PIXELS) * _SQRT2, np.linspace(-1, 1, _MAP_PIXELS) * _SQRT2)
    inside = x * x / 8 + y * y / 2 < 1
    x, y = x[inside], y[inside]
    z = np.sqrt(1 - x * x / 16 - y * y / 4)
    return {"ra": np.degrees(-2 * np.arctan2(z * x / 2, 2 * z * z - 1)), "dec": np.degrees(np.arcsin(z * y))}, inside


def sky_map(
    axes: Axes,
    positions: dict[str, np.ndarray],
    values: np.ndarray | None,
    label: str,
    about_zero: bool = False,
    statistic: Callable[[np.ndarray, np.ndarray, int], np.ndarray] = medians_by,
) -> np.ndarray:
    """Draw the median in cells of equal area, or with no values the density. Returns the cells' values."""
    n_bands = round(np.sqrt(np.clip(len(positions["ra"]) / _PER_SKY_CELL, 8, _MOST_SKY_CELLS) / 2))
    n_cells = 2 * n_bands**2
    cell = sky_cell(positions, n_cells)
    per_cell = (
        np.bincount(cell, minlength=n_cells) * n_cells / 41_253 if values is None else statistic(cell, values, n_cells)
    )
    pixels, inside = _map_pixels()
    image = np.full(inside.shape, np.nan)
    image[inside] = per_cell[sky_cell(pixels, n_cells)]
    low, high = np.nanpercentile(per_cell, [1, 99])
    low, high = (-max(-low, high), max(-low, high)) if about_zero else (low, high)
    extent = (-2 * _SQRT2, 2 * _SQRT2, -_SQRT2, _SQRT2)
    axes.fill(*hammer_aitoff(np.repeat([-180, 180], 61), np.r_[-90:90:61j, 90:-90:61j]), color="#cccccc", zorder=-1)
    shown = axes.imshow(
        image, "RdBu_r" if about_zero else "viridis", vmin=low, vmax=high, origin="lower", extent=extent
    )
    for ra_deg in range(-180, 181, 60):
        axes.plot(*hammer_aitoff(np.full(61, ra_deg), np.linspace(-90, 90, 61)), color="black", linewidth=0.3)
    for dec_deg in range(-60, 61, 30):
        axes.plot(*hammer_aitoff(np.linspace(-180, 180, 61), np.full(61, dec_deg)), color="black", linewidth=0.3)
    for ra_deg in (-120, 0, 120):
        box = {"color": "white", "alpha": 0.7, "pad": 0.5}
        axes.text(
            hammer_aitoff(np.array([ra_deg]), np.zeros(1))[0][0], 0, f"{ra_deg % 360}°", ha="center", size=7, bbox=box
        )
    axes.set_axis_off()
    axes.set(xlim=(-2.86, 2.86), ylim=(-1.44, 1.44))
    bar = axes.figure.colorbar(shown, ax=axes, location="bottom", shrink=0.7, aspect=30, pad=0.02, label=label)
    bar.ax.locator_params(axis="x", nbins=4)
    return per_cell


MAP_NOTE = "Hammer–Aitoff projection in ICRS, α = δ = 0 in the middle and α rising to the left; grey cells are empty."
