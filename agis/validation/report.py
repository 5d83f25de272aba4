"""Putting the sections together, and writing them as one HTML file and as JSON."""

import base64
import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from agis.errors import InputError
from agis.formats.durable import drafts_in, make_folder, put_in_place
from agis.parallel.workers import Workers
from agis.progress import Progress, silent
from agis.sky.coordinates import is_patch
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Picture, Section
from agis.validation.sections.covariance import Draws, covariance_section
from agis.validation.sections.frame import frame_section
from agis.validation.sections.properties import properties_section
from agis.validation.sections.selections import selection_section
from agis.validation.sections.truth import truth_section
from agis.validation.sections.zero_point import strict_quasars, zero_point_section

HTML_NAME, JSON_NAME = "report.html", "report.json"
_TITLES = {
    "corrections": "Corrections to the epoch astrometry",
    "gate": "Publication gate",
    "frame": "Reference frame",
    "zero_point": "Parallax zero point",
    "residuals": "Residuals",
    "search": "Search for what the model lacks",
    "errors": "Stated errors",
    "covariance": "Spatial covariance",
    "split_field": "Split-field solutions",
    "properties": "Astrometric properties",
    "selections": "Clean subsets",
    "convergence": "Convergence",
    "attitude": "Attitude",
    "calibration": "Calibration",
    "basic_angle": "Basic angle",
    "truth": "True errors",
}
_ONLY_OF_RUNS = ("corrections", "gate", "search", "errors")
# Always at the top of report.json, as null where their section is left out.
_HEADLINE_KEYS = {
    "frame": ("spin", "orientation"),
    "zero_point": ("parallax_zero_point", "normalised_parallax_scatter"),
}


class Whole(NamedTuple):
    """The catalogue of which a subject is a random sample."""

    n_sources: int
    quasars: Catalogue


@dataclass(frozen=True)
class Subject:
    """What to report on. `more` makes the sections that only a run can have."""

    title: str
    catalogue: Catalogue
    vlbi: Catalogue | None = None
    agn: Catalogue | None = None
    other: Catalogue | None = None
    truth: Catalogue | None = None
    all_quasars: bool = False
    draws: Draws | None = None
    more: dict[str, Callable[[], Section]] = field(default_factory=dict)
    whole: Whole | None = None


class Report(NamedTuple):
    title: str
    n_sources: int
    sections: dict[str, Section]
    left_out: dict[str, str]
    warnings: list[str]

    @property
    def headlines(self) -> list[Headline]:
        return [headline for section in self.sections.values() for headline in section.headlines]

    @property
    def verdict(self) -> str:
        judged = [each for each in self.headlines if each.finding]
        if not judged:
            return "This catalogue has nothing by which to judge its systematics: see what is left out below."
        flagged = [
            each.figure.partition(" [")[0].removesuffix(", X Y Z").removesuffix(", east and north")
            for each in judged
            if each.stands_out
        ]
        if not flagged:
            return f"None of {len(judged)} checks shows a systematic error beyond its own uncertainty."
        return f"{len(flagged)} of {len(judged)} checks stand out from their uncertainty: {'; '.join(flagged)}."

    def pictures(self, keys: Sequence[str]) -> list[Picture]:
        return [each for section in self.sections.values() for each in section.pictures if each.key in keys]

    @property
    def figures(self) -> dict[str, Any]:
        top: dict[str, Any] = {"title": self.title, "sources": self.n_sources, "verdict": self.verdict}
        for key, names in _HEADLINE_KEYS.items():
            own = self.sections[key].figures if key in self.sections else {}
            top |= {each: own.get(each) for name in names for each in (name, f"{name}_error")}
        sections = {key: section.figures | {"warnings": section.warnings} for key, section in self.sections.items()}
        return _plain(top | {"warnings": self.warnings, "sections": sections, "left_out": self.left_out})


def build_report(subject: Subject, workers: Workers, progress: Progress = silent) -> Report:
    catalogue = subject.catalogue.without_repeats()
    report = Report(subject.title, len(catalogue), {}, {}, [])
    if repeats := len(subject.catalogue) - len(catalogue):
        report.warnings.append(f"Rows that repeat a source are left out: {repeats:,}.")
    if catalogue.has("ra", "dec") and len(catalogue) > 1 and is_patch(catalogue.columns):
        report.warnings.append("The sources lie in one patch of sky, so no figure here holds for the whole sky.")
    quasars = catalogue.take(subject.all_quasars | (catalogue.get("frame_rotator_object_type", 0) != 0))
    if subject.whole:
        report, quasars = report._replace(n_sources=subject.whole.n_sources), subject.whole.quasars
        report.warnings.append(
            f"Figures of quasars are of all of them. Other counts and maps are of a random {len(catalogue):,} of the "
            f"{report.n_sources:,} sources; `agis validate` makes this report on all."
        )

    def strict() -> Catalogue:
        return strict_quasars(quasars, subject.vlbi, subject.agn)

    def offsets() -> dict[str, float | None]:
        known = report.figures
        return {
            "parallax": known["parallax_zero_point"],
            "proper_motion": known["spin"] and np.sqrt(np.mean(np.square(known["spin"]))),
        }

    makers = subject.more | {
        # A sample would hold only a few of the radio sources.
        "frame": lambda: frame_section(quasars if subject.whole else catalogue, quasars, subject.vlbi, subject.other),
        "zero_point": lambda: zero_point_section(quasars, strict()),
        "covariance": lambda: covariance_section(strict(), offsets(), workers, subject.draws),
        "properties": lambda: properties_section(catalogue),
        "selections": lambda: selection_section(catalogue),
        "truth": lambda: truth_section(catalogue, subject.truth),
    }
    with ThreadPoolExecutor(1) as beside:
        if "residuals" in makers:
            # It takes as long as the rest together, and mostly in NumPy.
            makers["residuals"] = beside.submit(makers["residuals"]).result
        for done, key in enumerate(sorted(_TITLES, key=lambda key: key == "residuals")):
            progress("Validation report", done, len(_TITLES), _TITLES[key].lower())
            if key in _ONLY_OF_RUNS and key not in makers:
                continue
            try:
                if key not in makers:
                    raise LeftOut("It needs the observations and the instrument of a global solution.")
                report.sections[key] = makers[key]()
            except LeftOut as reason:
                report.left_out[key] = str(reason)
    progress("Validation report", 1, 1, "")
    return report._replace(
        sections={key: report.sections[key] for key in _TITLES if key in report.sections},
        left_out={key: report.left_out[key] for key in _TITLES if key in report.left_out},
    )


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and the report needs a folder.")


def write_report(report: Report, folder: Path) -> Path:
    """Write both files, each whole or not at all, and return the path of the page."""
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined)
    pages.filters["base64"] = lambda content: base64.b64encode(content).decode()
    page = pages.from_string(files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8"))
    contents = {
        HTML_NAME: page.render(report=report, titles=_TITLES),
        JSON_NAME: json.dumps(report.figures, indent=1, allow_nan=False),
    }
    try:
        make_folder(folder)
        with drafts_in(folder, folder) as scratch:
            for name, content in contents.items():
                (scratch / name).write_text(content, encoding="utf-8", errors="replace")
            for name in contents:
                put_in_place(scratch / name, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error
    return folder / HTML_NAME


def _plain(value: Any) -> Any:
    """Return what JSON can hold, with null for what is not finite."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
