"""`agis fit`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from agis import fitting
from agis.epochs.bulk import Input, fitted
from agis.epochs.fit import FitOptions
from agis.errors import InputError
from agis.formats.writing import check_destination, write_table, write_tables
from agis.solver.workers import worker_count

from .terminal import progress_display, say


def fit(arguments: Namespace) -> None:
    tables = [path for path in (arguments.output, arguments.residuals) if path]
    _check_flags(arguments, tables)
    files = fitting.epoch_files(arguments.files, outputs=tables)
    for path in tables:
        check_destination(path, [*files, *filter(None, [arguments.sources])])
    options = fitting.fit_options(arguments.model, arguments.reference_epoch, arguments.sources)
    (_fit_recorded if arguments.record else _fit_here)(arguments, files, options)


def _check_flags(arguments: Namespace, tables: list[Path]) -> None:
    if not (arguments.output or arguments.record):
        raise InputError("Give --output FILE, or --record, or both.")
    if len({path.resolve() for path in tables}) < len(tables):
        raise InputError("--output and --residuals must be two files.")
    if arguments.record and (arguments.residuals or arguments.plot):
        raise InputError("--residuals and --plot do not go with --record.")
    if arguments.name and not arguments.record:
        raise InputError("--name needs --record.")
    if arguments.source is not None and not arguments.plot:
        raise InputError("--source names the source for --plot.")
    if arguments.plot and (
        arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg") or not arguments.plot.parent.is_dir()
    ):
        raise InputError(f"{arguments.plot}: the plot must be a .png, .pdf or .svg file in a folder that exists.")


def _fit_here(arguments: Namespace, files: list[Path], options: FitOptions) -> None:
    def wants_residuals(source_ids: np.ndarray) -> np.ndarray:
        return (
            source_ids == arguments.source
            if arguments.source is not None and not arguments.residuals
            else fitting.every_source(source_ids)
        )

    inputs, reasons = list(map(Input.of_file, files)), Counter[str]()
    wanted = wants_residuals if arguments.residuals or arguments.plot else None
    with (
        progress_display() as progress,
        fitted(inputs, options, wanted, worker_count(arguments.workers), progress) as results,
    ):
        write_tables(fitting.solution_tables(results.solutions(), options, inputs[0].name, reasons), arguments.output)
        if arguments.residuals:
            write_tables(fitting.residual_tables(results), arguments.residuals)
        _tell(reasons, options, f"into {arguments.output}")
        if arguments.plot:
            fitting.figure_of(results, arguments.source, options.reference_epoch).savefig(arguments.plot)


def _fit_recorded(arguments: Namespace, files: list[Path], options: FitOptions) -> None:
    from ..flows.launch import run_here
    from ..flows.storage import open_storage
    from ..models import exports
    from ..models.fits import NewFit
    from .reports import show_next_commands, show_outcome

    request = NewFit(files, arguments.sources, options.model, options.reference_epoch, arguments.name)
    with open_storage() as storage:
        with progress_display() as progress:
            description = run_here(request.create, worker_count(arguments.workers), progress)
        if arguments.output:
            write_table(
                exports.export_table(storage.catalogue, storage.store, description["id"], "sources")[1],
                arguments.output,
            )
    show_outcome(description)
    show_next_commands(description)


def _tell(reasons: Mapping[str, int], options: FitOptions, where: str) -> None:
    say(f"Fitted {reasons.get('', 0):,} of {sum(reasons.values()):,} sources ({options.model}) {where}.")
    for reason, count in reasons.items():
        if reason:
            say(f"{count:,} with the `reason`: {reason}.")
