"""`agis validate`, `agis split` and `agis covariance`."""

import json
from argparse import Namespace

from agis.formats.matching.notice import Notice
from agis.solver.errors.joint import check_draws
from agis.validation.catalogue import COLUMNS
from agis.validation.inputs import Extras
from agis.validation.report import HTML_NAME, JSON_NAME

from ..flows.validation import covariance_here, make_report, names_a_run, split_here
from .notices import show_notice
from .platforms import require_linux
from .terminal import progress_display, say, show_table


def validate(arguments: Namespace) -> None:
    extras = Extras(arguments.vlbi, arguments.against, arguments.truth, arguments.all_quasars)
    notice = Notice(arguments.columns, known=COLUMNS)
    if names_a_run(arguments.subject):
        require_linux("Validating a run")
    with progress_display() as progress:
        report = make_report(arguments.subject, arguments.output, extras, progress, notice)
    show_notice(notice)
    say(f"\n{report.verdict}\n", "bold")
    for warning in report.warnings:
        say(warning)
    if report.headlines:
        show_table(("", ">Here", ">Gaia DR2", "Finding"), (each[:4] for each in report.headlines))
    left_out = f" Left out: {', '.join(report.left_out).replace('_', ' ')}." if report.left_out else ""
    say(f"\nThe report is {arguments.output / HTML_NAME}.{left_out}")


def split(arguments: Namespace) -> None:
    with progress_display() as progress:
        folder = split_here(arguments.run, arguments.workers, progress)
    figures = json.loads((folder / JSON_NAME).read_text(encoding="utf-8"))
    if found := figures["sections"].get("split_field"):
        rows = (
            (name, f"{1000 * median:+.1f}", f"{found['normalised_scatter'][name]:.2f}")
            for name, median in found["median_difference"].items()
        )
        show_table(("Late − early", ">Median, µas or µas/yr", ">Scatter over the errors"), rows)
    else:
        say(figures["left_out"]["split_field"])
    say(f"\nThe report is {folder / HTML_NAME}")


def covariance(arguments: Namespace) -> None:
    check_draws(arguments.draws)
    with progress_display() as progress:
        folder = covariance_here(arguments.run, arguments.draws, arguments.workers, progress)
    say(
        f"Stored {arguments.draws:,} draws. `agis.source_covariance({folder.name}, source_ids)` gives the joint matrix."
    )
    if (folder / HTML_NAME).exists():
        say(f"The report is {folder / HTML_NAME}")
