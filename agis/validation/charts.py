"""The report's kinds of plot. They draw on their own canvas, and leave pyplot alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"
_MOST_DOTS = 4000


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. `height` is that of a row, in inches."""
    figure = Figure(figsize=(min(4.6 * columns + 1, 12), height * rows), dpi=90, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def panels_for(count: int, most_columns: int, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels, in as many rows as they need."""
    figure, axes = panels(-(-count // most_columns), min(count, most_columns), height)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def equal_bins(values: np.ndarray, least: int, most_bins: int) -> list[np.ndarray]:
    """Return the rows of bins with equal counts of at least `least`, without the rows that are NaN."""
    (known,) = np.nonzero(np.isfinite(values))
    n_bins = min(len(known) // least, most_bins)
    return np.array_split(known[np.argsort(values[known], kind="stable")], n_bins) if n_bins else []


def bands_of(g_mag: np.ndarray, bands: Mapping[str, tuple[float, float]], least: int) -> dict[str, np.ndarray]:
    """Return a mask of the rows in each band (bright, faint) of magnitudes that has at least `least` rows."""
    masks = {name: (g_mag >= bright) & (g_mag < faint) for name, (bright, faint) in bands.items()}
    return {name: rows for name, rows in masks.items() if rows.sum() >= least}


class Trend(NamedTuple):
    """The median of a quantity and its error, in bins of another that have their middle at `x`."""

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
    """Return the standard error of the median, from the density about it, so that mixed precisions are allowed."""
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
    expected = len(values) * np.diff(edges)[0] * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    axes.plot(z, expected, color=RED, label="unit normal")
    axes.set(xlabel=name, ylabel="Sources per bin")
