"""What a section of the report is made of."""

import io
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW = 100  # below this many points, a figure comes with a warning
_SIGNIFICANT_SIGMA = 3.0
_DETECTED_SIGMA = 4.0
# Threads may fill figures of their own, but Matplotlib's typesetting is shared.
_DRAWING = threading.Lock()


class LeftOut(Exception):
    """The section cannot be made; the message says why."""


class Picture(NamedTuple):
    key: str
    caption: str
    png: bytes


class Grid(NamedTuple):
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_prose: bool = False


class Headline(NamedTuple):
    figure: str
    value: str
    in_dr2: str
    finding: str
    stands_out: bool

    @classmethod
    def against(
        cls, figure: str, value: Any, error: Any, in_dr2: str, ideal: float = 0.0, digits: int = 4
    ) -> "Headline":
        """Judge a value, or several, by how many errors lie between it and the ideal."""
        sigma = float(np.max(np.abs(np.asarray(value) - ideal) / error))
        stands_out = sigma > _SIGNIFICANT_SIGMA
        finding = f"{sigma:.1f}σ from {ideal:g}" if stands_out else f"consistent with {ideal:g}"
        text = "\n".join(with_error(*pair, digits) for pair in zip(np.ravel(value), np.ravel(error), strict=True))
        return cls(figure, text.removeprefix("+") if ideal else text, in_dr2, finding, stands_out)


class Estimate(NamedTuple):
    """A variance, and its error if the sources' errors were independent."""

    value: float
    error: float

    @property
    def is_detected(self) -> bool:
        return bool(self.value > _DETECTED_SIGMA * self.error)

    def as_rms(self, digits: int = 0) -> str:
        """Return the square root with its error, or a 2σ upper limit if it is not detected."""
        if self.is_detected:
            return f"{np.sqrt(self.value):.{digits}f} ± {self.error / 2 / np.sqrt(self.value):.{digits}f}"
        limit = np.sqrt(max(self.value, 0) + 2 * self.error)
        return f"under {limit:.{digits}f}" if np.isfinite(self.error) else "no pairs"


@dataclass
class Section:
    text: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    listings: list[tuple[str, str]] = field(default_factory=list)  # a sentence, and lines to copy
    grids: list[Grid] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    headlines: list[Headline] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)  # for report.json

    def add_grid(self, caption: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.grids.append(Grid(caption, headings, rows))

    def add_picture(self, key: str, caption: str, figure: "Figure") -> None:
        """Add a figure as a PNG, with a legend in each panel that has labels."""
        png = io.BytesIO()
        with _DRAWING:
            for axes in figure.axes:
                if axes.get_legend_handles_labels()[0]:
                    axes.legend(fontsize="small", framealpha=0.85)
            figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        self.pictures.append(Picture(key, caption, png.getvalue()))

    def warn_if_few(self, count: int, what: str, enough: int = FEW) -> None:
        if count < enough:
            self.warnings.append(f"Only {count:,} {what}: too few to judge by.")


def with_error(value: float, error: float, digits: int = 4) -> str:
    return f"{value:+.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def number(value: float, digits: int) -> str:
    return f"{value:,.{digits}f}".replace("-", "−") if np.isfinite(value) else "–"
