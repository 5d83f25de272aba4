"""`agis export`, `agis publish` and `agis prune`."""

from argparse import Namespace

import pyarrow as pa

from agis.errors import InputError
from agis.formats.writing import check_destination, write_tables

from ..flows.storage import open_storage
from ..models.operations import exports, pruning, publication
from .terminal import say


def export(arguments: Namespace) -> None:
    check_destination(arguments.file)
    with open_storage() as storage:
        run, parts = exports.export_parts(storage.catalogue, storage.store, arguments.run, arguments.table)
    counts: list[int] = []

    def counted(part: pa.Table) -> pa.Table:
        counts.append(len(part))
        return part

    write_tables(map(counted, parts), arguments.file)
    say(f"Wrote {sum(counts):,} rows of `{arguments.table}` from run {run.id}, {run.name}, to {arguments.file}.")
    if run.reason:
        say(f"Its status is {run.status}. {run.reason}")


def publish(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.begin() as db:
        run = publication.publish_again(db, arguments.run, arguments.force)
    say(f"Run {run.id}, {run.name}, is published.")


def prune(arguments: Namespace) -> None:
    if bool(arguments.runs) == (arguments.keep is not None) or (arguments.keep or 0) < 0:
        raise InputError("Name the runs to prune, or give --keep N with N zero or more.")
    with open_storage() as storage:
        with storage.catalogue.begin() as db:
            chosen = pruning.choose(db, arguments.runs, arguments.keep)
            for run in () if arguments.dry_run else chosen:
                pruning.prune(db, run.id)
        for run in chosen:
            say(f"{'Would prune' if arguments.dry_run else 'Pruned'} run {run.id}, {run.name}.")
        if not chosen:
            say("There is no run to prune.")
        if not arguments.dry_run:
            with storage.catalogue.connect() as db:
                say(f"Freed {pruning.sweep_store(db, storage.store) / 1e6:,.0f} MB of files.")
