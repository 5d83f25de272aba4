"""`agis runs`, `agis show` and `agis compare`."""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from agis.errors import InputError

from ..flows.storage import open_storage
from ..models.operations import history
from ..models.operations.comparison import compare_runs
from ..models.records import runs
from .reports import show_audit, show_outcome
from .terminal import duration, heading, say, show_table


def list_runs(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.connect() as db:
        listed = history.list_runs(db)
    if arguments.json:
        print(json.dumps(listed, indent=2))
    elif not listed:
        say("There is no run yet. `agis demo` makes one.")
    else:
        show_table((">Id", "Name", "Status", "Started (UTC)", ">Time", "Delivery"), map(_row, listed))


def _row(run: Mapping[str, Any]) -> tuple:
    status, started = "published" if run["published"] else run["status"], run["started_at"][:16].replace("T", " ")
    return run["id"], run["name"], status, started, duration(run["seconds"]), run["delivery"]


def show(arguments: Namespace) -> None:
    if arguments.plot and arguments.plot.suffix.lower() != ".png":
        raise InputError(f"{arguments.plot}: the extension must be .png.")
    with open_storage() as storage, storage.catalogue.connect() as db:
        description = history.describe_run(db, runs.find_run(db, arguments.run), storage.reports)
    if arguments.plot:
        from agis.validation.convergence_plot import solution_figure

        if not any(description["passes"].values()):
            raise InputError(f"Run {description['name']!r} has made no iteration to plot.")
        arguments.plot.write_bytes(solution_figure(description["passes"]))
    if arguments.json:
        print(json.dumps(description, indent=2))
    else:
        show_outcome(description)
        show_audit(description)


def compare(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.connect() as db:
        changes = compare_runs(db, runs.find_run(db, arguments.first), runs.find_run(db, arguments.second))
    if arguments.json:
        print(json.dumps(changes, indent=2))
        return
    labels = [f"Run {each['id']}" for each in changes["runs"]]
    for each in changes["runs"]:
        say("Run {id} is {name} ({status}).".format(**each))
    for part, title in (
        ("inputs", "Inputs"),
        ("settings", "Settings"),
        ("versions", "Code"),
        ("steps", "Figures of the steps"),
    ):
        heading(title + ("" if changes[part] else ": the same"))
        if changes[part]:
            show_table(("", *labels), ((key, *map(_short, pair)) for key, pair in changes[part].items()))
    _show_results(changes["results"])


def _short(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    is_hash = isinstance(value, str) and len(value) == 64 and value.isalnum()
    return "absent" if value is None else str(value)[: 12 if is_hash else None]


def _show_results(results: Mapping[str, Any] | None) -> None:
    heading("Catalogues" + ("" if results else ": not both runs have one"))
    if results:
        say(
            "{in_both:,} sources in both, {only_in_first:,} only in the first, {only_in_second:,} only in the second; "
            "{changed_kind_of_solution:,} changed between five parameters and two.\n".format(**results)
        )
        rows = (
            (
                name,
                *(f"{1000 * each[key]:.3f}" for key in ("median_mas", "rms_mas", "largest_mas")),
                f"{each['rms_over_error']:.4f}",
            )
            for name, each in results["differences"].items()
        )
        show_table(("Second − first, µas or µas/yr", ">Median", ">RMS", ">Largest", ">RMS over error"), rows)
