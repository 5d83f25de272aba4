"""`agis validate`, `agis split`, `agis covariance` and `agis mean`."""

import json
from argparse import Namespace
from pathlib import Path

from agis.formats.matching.notice import Notice
from agis.formats.writing import check_destination, write_table
from agis.solver.errors.joint import check_draws
from agis.validation.catalogue import COLUMNS
from agis.validation.inputs import Extras
from agis.validation.report import HTML_NAME, JSON_NAME

from ..flows.validation import make_report, names_a_run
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


def _in_a_flow(arguments: Namespace, module: str, name: str, **more: int) -> Path:
    """Run a flow on a finished run, and return the folder of its report."""
    # Only here, as `agis validate` on a file needs no services.
    from ..flows.execution import Terminal
    from ..flows.launch import flow_here

    with progress_display() as progress:
        return flow_here(module, name, Terminal(arguments.workers, progress), arguments.run, solved=True, **more)[1]


def split(arguments: Namespace) -> None:
    folder = _in_a_flow(arguments, "split_field", "split_field_solutions")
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
    folder = _in_a_flow(arguments, "covariance", "covariance_between_sources", draws=arguments.draws)
    say(
        f"Stored {arguments.draws:,} draws. `agis.source_covariance({folder.name}, source_ids)` gives the joint matrix."
    )
    if (folder / HTML_NAME).exists():
        say(f"The report is {folder / HTML_NAME}")


def mean(arguments: Namespace) -> None:
    from ..flows.api import LIST_COLUMNS, mean_row
    from ..flows.execution import Terminal

    if arguments.output:
        check_destination(arguments.output, [arguments.sources])
    notice = Notice(arguments.columns, known=LIST_COLUMNS)
    with progress_display() as progress:
        table = mean_row(arguments.run, arguments.sources, notice, Terminal(arguments.workers, progress))
    show_notice(notice)
    if arguments.output:
        write_table(table, arguments.output)
    (row,) = table.to_pylist()
    cells = (
        (f"{name}, {unit}", *(f"{row[name + end]:.4f}" for end in ("", "_error", "_dispersion", "_tie")))
        for name, unit in (("parallax", "mas"), ("pmra", "mas/yr"), ("pmdec", "mas/yr"))
    )
    show_table(("", ">Mean", ">Error", ">Dispersion", ">From the tie"), cells)
    say(f"Used {row['n_used']:,} of {row['n_listed']:,} sources, and {row['n_quasars']:,} quasars.")
    say(row["note"], None if row["n_quasars"] else "yellow")
