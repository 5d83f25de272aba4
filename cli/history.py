"""`agis runs`, `agis show` and `agis compare`."""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from agis.errors import InputError

from ..flows.storage import open_storage
from ..models.operations import history
from ..models.operations.comparison import as_parts, compare_runs
from ..models.records import runs
from ..models.schema.database import snapshot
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
    with open_storage() as storage, snapshot(storage.catalogue) as db:
        first, second = runs.find_run(db, arguments.first), runs.find_run(db, arguments.second)
        changes = compare_runs(db, storage.store, first, second)
    if arguments.json:
        print(json.dumps(changes, indent=2))
        return
    for each in changes["runs"]:
        say("Run {id} is {name} ({status}).".format(**each))
    for part in as_parts(changes):
        heading(part.title)
        if part.lines:
            say("\n".join(part.lines) + "\n" * bool(part.rows))
        if part.rows:
            show_table(part.headings, part.rows)
