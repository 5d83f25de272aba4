"""`agis runs`, `agis show` and `agis export`."""

import json
from argparse import Namespace

from agis.formats.writing import check_destination, write_table

from ..flows.launch import open_storage
from ..models import exports, history, runs
from .reports import show_outcome, show_provenance, status_in_words
from .terminal import duration, say, show_table


def list_runs(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.connect() as db:
        listed = history.list_runs(db)
    if arguments.json:
        print(json.dumps(listed, indent=2))
    elif not listed:
        say("There is no run yet. `agis demo` makes one.")
    else:
        show_table(
            (">Id", "Name", "Status", "Started (UTC)", ">Time", "Delivery"),
            (
                (
                    run["id"],
                    run["name"],
                    status_in_words(run),
                    run["started_at"][:16].replace("T", " "),
                    duration(run["seconds"]),
                    run["delivery"],
                )
                for run in listed
            ),
        )


def show(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.connect() as db:
        description = history.describe_run(db, runs.find_run(db, arguments.run))
    if arguments.json:
        print(json.dumps(description, indent=2))
    else:
        show_outcome(description)
        show_provenance(description)


def export(arguments: Namespace) -> None:
    check_destination(arguments.file)
    with open_storage() as storage, storage.catalogue.connect() as db:
        run = runs.find_run(db, arguments.run, completed=True)
        table = exports.export_table(db, storage.store, run, arguments.table)
    write_table(table, arguments.file)
    say(f"Wrote {table.num_rows:,} rows of `{arguments.table}` from run {run.id}, {run.name}, to {arguments.file}.")
