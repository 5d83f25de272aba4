"""`agis import`."""

import shlex
from argparse import Namespace

from agis.kinds.epochs.api import import_notice, imported
from agis.kinds.epochs.lists import Lists
from agis.parallel.workers import worker_count

from .notices import show_notice
from .terminal import progress_display, say


def import_files(arguments: Namespace) -> None:
    notice = import_notice(arguments.columns)
    lists = Lists(arguments.sources, arguments.quasars, arguments.vlbi, notice)
    with progress_display() as progress:
        result = imported(arguments.files, arguments.output, lists, notice, worker_count(arguments.workers), progress)
    show_notice(notice)
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    for note in result.notes:
        say(note)
    say(f"Imported {result.observations:,} usable observations of {result.sources:,} sources.")
    say(f"To solve: agis run {shlex.quote(str(result.delivery))}")
