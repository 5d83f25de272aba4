"""Maps of the whole sky in the paper's projection, or of a patch in its tangent plane."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from agis.numerics.groups import medians_by
from agis.sky.coordinates import directions, is_patch, middle_of, sky_cell, triad

_PER_CELL, _MOST_CELLS = 12, 3000
_PIXELS = 240
_SKY_DEG2 = 41_253
_EMPTY = "#cccccc"
_SQRT2 = np.sqrt(2)

Positions = dict[str, np.ndarray]


def hammer_aitoff(ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project α from −180° to 180°, with α = δ = 0 in the middle, north up, and α rising to the left."""
    half, dec = np.radians(ra_deg) / 2, np.radians(dec_deg)
    scale = _SQRT2 / np.sqrt(1 + np.cos(dec) * np.cos(half))
    return -2 * scale * np.cos(dec) * np.sin(half), scale * np.sin(dec)


def map_note(positions: Positions) -> str:
    patch = "The patch is drawn in the plane that touches the sky at its middle, with α rising to the left."
    whole = "The whole sky is drawn in Hammer–Aitoff projection, with α = δ = 0 in the middle and α rising to the left."
    return f"Positions are ICRS; grey cells are empty. {patch if is_patch(positions) else whole}"


def sky_map(
    axes: Axes,
    positions: Positions,
    values: np.ndarray | None,
    label: str,
    about_zero: bool = False,
    statistic: Callable[[np.ndarray, np.ndarray, int], np.ndarray] = medians_by,
) -> np.ndarray:
    """Draw the median in cells of equal area, or with no values the density. Returns the cells' values."""
    wanted_cells = float(np.clip(len(positions["ra"]) / _PER_CELL, 8, _MOST_CELLS))
    lay_out = _patch if is_patch(positions) else _whole_sky
    cell, cell_of_pixel, cell_deg2, extent = lay_out(axes, positions, wanted_cells)
    n_cells = max(cell.max(), cell_of_pixel.max()) + 1
    per_cell = np.bincount(cell, minlength=n_cells) / cell_deg2 if values is None else statistic(cell, values, n_cells)
    low, high = np.nanpercentile(per_cell, [1, 99])
    low, high = (-max(-low, high), max(-low, high)) if about_zero else (low, high)
    image, limits = np.r_[per_cell, np.nan][cell_of_pixel], {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    colours = "RdBu_r" if about_zero else "viridis"
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", extent=extent)
    axes.set(**limits)
    bar = axes.figure.colorbar(shown, ax=axes, location="bottom", shrink=0.7, aspect=30, pad=0.02, label=label)
    bar.ax.locator_params(axis="x", nbins=4)
    return per_cell


def _whole_sky(axes: Axes, positions: Positions, wanted_cells: float) -> tuple[np.ndarray, np.ndarray, float, tuple]:
    """Draw the frame, and return each source's cell, each pixel's or −1, a cell's area, and the image's extent."""
    axes.fill(*hammer_aitoff(np.repeat([-180, 180], 61), np.r_[-90:90:61j, 90:-90:61j]), color=_EMPTY, zorder=-1)
    for ra_deg in range(-180, 181, 60):
        axes.plot(*hammer_aitoff(np.full(61, ra_deg), np.linspace(-90, 90, 61)), color="black", linewidth=0.3)
    for dec_deg in range(-60, 61, 30):
        axes.plot(*hammer_aitoff(np.linspace(-180, 180, 61), np.full(61, dec_deg)), color="black", linewidth=0.3)
    for ra_deg in (-120, 0, 120):
        (place,), _ = hammer_aitoff(np.array([ra_deg]), np.zeros(1))
        axes.text(place, 0, f"{ra_deg % 360}°", ha="center", size=7, bbox={"color": "white", "alpha": 0.7, "pad": 0.5})
    axes.set_axis_off()
    axes.set(xlim=(-2.86, 2.86), ylim=(-1.44, 1.44))

    x, y = np.meshgrid(np.linspace(-2, 2, 2 * _PIXELS) * _SQRT2, np.linspace(-1, 1, _PIXELS) * _SQRT2)
    inside = x * x / 8 + y * y / 2 < 1
    cell_of_pixel = np.full(x.shape, -1)
    n_cells = 2 * round(np.sqrt(wanted_cells / 2)) ** 2
    x, y = x[inside], y[inside]
    z = np.sqrt(1 - x * x / 16 - y * y / 4)
    pixels = {"ra": np.degrees(-2 * np.arctan2(z * x / 2, 2 * z * z - 1)), "dec": np.degrees(np.arcsin(z * y))}
    cell_of_pixel[inside] = sky_cell(pixels, n_cells)
    return sky_cell(positions, n_cells), cell_of_pixel, _SKY_DEG2 / n_cells, (-2 * _SQRT2, 2 * _SQRT2, -_SQRT2, _SQRT2)


def _patch(axes: Axes, positions: Positions, wanted_cells: float) -> tuple[np.ndarray, np.ndarray, float, tuple]:
    """Draw the axes of a patch's tangent plane, and return what `_whole_sky` does for its square cells."""
    outward, (ra_deg, dec_deg) = directions(positions), middle_of(positions)
    offsets_deg = np.degrees(outward @ np.vstack(triad(ra_deg, dec_deg)[:2]).T)
    reach_deg, side = 1.001 * np.abs(offsets_deg).max() + 1e-6, round(np.sqrt(wanted_cells))
    column, row = ((offsets_deg / reach_deg + 1) * side / 2).astype(int).T
    axes.set(xlim=(reach_deg, -reach_deg), ylim=(-reach_deg, reach_deg), facecolor=_EMPTY)
    axes.set(xlabel=f"Δα* [deg] from ({ra_deg[0]:.2f}°, {dec_deg[0]:+.2f}°)", ylabel="Δδ [deg]")
    cells = np.arange(side * side).reshape(side, side)
    return cells[row, column], cells, (2 * reach_deg / side) ** 2, (-reach_deg, reach_deg) * 2
