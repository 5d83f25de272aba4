"""`agis export`, `agis release`, `agis publish`, `agis prune` and `agis relocate`."""

from argparse import Namespace

from agis.errors import InputError
from agis.formats.kinds import format_of
from agis.formats.writing import check_destination
from agis.kinds.registry import open_delivery

from ..flows.storage import open_storage
from ..flows.ui.mirror import tell_prefect
from ..models.exporting.stamping import Export
from ..models.operations import deliveries, pruning, publication
from ..models.records.audit import Who
from .terminal import progress_display, say


def export(arguments: Namespace) -> None:
    check_destination(arguments.file)
    with open_storage() as storage:
        table = Export.of(storage.catalogue, storage.store, arguments.run, arguments.table)
        table.write(storage.catalogue, arguments.file)
    run = table.run
    say(f"Wrote {table.content.n_rows:,} rows of `{table.name}` from run {run.id}, {run.name}, to {arguments.file}.")
    if run.reason:
        say(f"Its status is {run.status}. {run.reason}")
    if format_of(arguments.file) == "csv":
        say("CSV has no place for the run, its provenance or a checksum. `agis verify FILE` finds the run by content.")


def release(arguments: Namespace) -> None:
    # Only here, as the report's plots take a second to import.
    from ..models.exporting.release import write_release

    if arguments.rows_per_file < 1:
        raise InputError(f"--rows-per-file must be 1 or more, not {arguments.rows_per_file}.")
    request = arguments.run, arguments.folder, arguments.rows_per_file, Who.here(arguments.reason)
    with open_storage() as storage:
        with progress_display() as progress:
            manifest = write_release(storage.catalogue, storage.store, storage.reports, *request, progress)
        tell_prefect(storage)
    say("Released {sources:,} sources of run {run_id}, {run}, in {folder}.".format(**manifest, folder=arguments.folder))
    say("The gate: {gate}. {publication}".format(**manifest))


def publish(arguments: Namespace) -> None:
    who = Who.here(arguments.reason)
    with open_storage() as storage:
        done = publication.publish_checked(storage.catalogue, storage.store, arguments.run, arguments.force, who)
        say(publication.announcement(*done))
        tell_prefect(storage)


def prune(arguments: Namespace) -> None:
    pruning.check_choice(arguments.runs, arguments.keep)
    request = arguments.runs, arguments.keep, arguments.dry_run, Who.here(arguments.reason)
    with open_storage() as storage:
        say("\n".join(pruning.prune_runs(storage.catalogue, storage.store, *request).lines()))
        tell_prefect(storage)


def relocate(arguments: Namespace) -> None:
    delivery, who = open_delivery(arguments.new), Who.here(arguments.reason)
    with open_storage() as storage:
        with storage.catalogue.begin() as db:
            n_runs = deliveries.relocate(db, arguments.old.absolute(), delivery, who)
        say(f"The delivery is now at {arguments.new}, with its view and its runs ({n_runs}).")
        tell_prefect(storage)
