"""`agis fit`."""

from argparse import Namespace

import pyarrow.compute as pc

from agis.fitting import fit_files
from agis.formats.writing import check_destination, write_table

from .terminal import progress_display, say


def fit(arguments: Namespace) -> None:
    output = arguments.output
    check_destination(output, arguments.files)
    with progress_display() as progress:
        table = fit_files(arguments.files, arguments.model, progress)
    write_table(table, output)
    unsolved = pc.sum(pc.equal(table["astrometric_params_solved"], 0)).as_py()
    say(f"Fitted {table.num_rows - unsolved:,} of {table.num_rows:,} sources ({arguments.model}) into {output}.")
    if unsolved:
        say(f"{unsolved:,} had too few usable observations; their `astrometric_params_solved` is 0.")
