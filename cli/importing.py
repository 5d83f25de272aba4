"""`agis import`."""

import shlex
from argparse import Namespace

from agis.imported.api import imported
from agis.solver.workers import worker_count

from .terminal import progress_display, say


def import_files(arguments: Namespace) -> None:
    lists = arguments.sources, arguments.quasars, arguments.vlbi
    with progress_display() as progress:
        result = imported(arguments.files, arguments.output, *lists, worker_count(arguments.workers), progress)
    for note in (*result.warnings, *result.notes):
        say(note)
    say(f"Imported {result.observations:,} usable observations of {result.sources:,} sources.")
    say(f"To solve: agis run {shlex.quote(str(result.delivery))}")
