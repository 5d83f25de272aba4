"""`agis fit` and `agis orbits`."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from agis.epochs.fitter import Fitter
from agis.epochs.job import Job, Tally, every_source
from agis.epochs.reading import epoch_files
from agis.epochs.table import epochs_of
from agis.errors import InputError
from agis.formats.writing import check_destination, write_tables
from agis.orbits.fitter import OrbitFitter
from agis.parallel.workers import Workers, worker_count

from ..flows.fit_api import stored_calibrator
from .notices import show_notice
from .terminal import progress_display, say


def fit(arguments: Namespace) -> None:
    _fit(Fitter, arguments)


def orbits(arguments: Namespace) -> None:
    _fit(OrbitFitter, arguments)


def _fit(kind: type[Fitter], arguments: Namespace) -> None:
    tables = [path for path in (arguments.output, arguments.residuals) if path]
    _check_flags(arguments, tables)
    files = epoch_files(arguments.files, outputs=tables)
    for path in tables:
        check_destination(path, [*files, *filter(None, [arguments.sources])])
    given = arguments.model, arguments.reference_epoch, arguments.sources, arguments.columns
    calibrator = stored_calibrator(arguments.calibration)
    job = Job.of(kind, files, *given, calibrator, with_labels=bool(arguments.residuals))
    if arguments.record:
        _fit_recorded(arguments, files, job)
    else:
        _fit_here(arguments, job)


def _check_flags(arguments: Namespace, tables: list[Path]) -> None:
    if not (arguments.output or arguments.record):
        raise InputError("Give --output FILE, or --record, or both.")
    if len({path.resolve() for path in tables}) < len(tables):
        raise InputError("--output and --residuals must be two files.")
    if arguments.record and (arguments.residuals or arguments.plot or arguments.columns):
        raise InputError("--residuals, --plot and --column do not go with --record.")
    if arguments.record and arguments.calibration:
        raise InputError("--calibration does not go with --record.")
    if (arguments.name or arguments.reason) and not arguments.record:
        raise InputError(f"{'--name' if arguments.name else '--reason'} needs --record.")
    if arguments.per_transit and not arguments.residuals:
        raise InputError("--per-transit needs --residuals FILE.")
    if arguments.source is not None and not arguments.plot:
        raise InputError("--source names the source for --plot.")
    if (plot := arguments.plot) and not (plot.suffix.lower() in (".png", ".pdf", ".svg") and plot.parent.is_dir()):
        raise InputError(f"{plot}: the plot must be a .png, .pdf or .svg file in a folder that exists.")


def _fit_here(arguments: Namespace, job: Job) -> None:
    wanted = every_source if arguments.residuals else job.marking(arguments.source) if arguments.plot else None
    tally, threads = Tally(), worker_count(arguments.workers)
    with (
        _cluster(threads) if arguments.cluster else nullcontext() as cluster,
        progress_display() as progress,
        job.fitted(wanted, threads, progress, cluster) as results,
    ):
        show_notice(job.notice)
        write_tables(job.solution_tables(results, tally), arguments.output)
        if arguments.residuals:
            write_tables(job.residual_tables(results, arguments.per_transit), arguments.residuals)
        _tell(tally, job.fitter.options.model, arguments.output)
        if arguments.plot:
            job.figure(results, arguments.source).savefig(arguments.plot)


def _cluster(threads: int) -> AbstractContextManager[Workers]:
    from ..services.cluster.named import named_cluster

    if (cluster := named_cluster(threads)) is None:
        raise InputError("--cluster needs AGIS_DASK_SCHEDULER or AGIS_SLURM.")
    return cluster


def _fit_recorded(arguments: Namespace, files: list[Path], job: Job) -> None:
    from ..flows.execution import Terminal
    from ..flows.launch import run_here
    from ..flows.storage import open_storage
    from ..models.exporting.stamping import Export
    from ..models.records.recorded_fits import NewFit
    from .reports import show_next_commands, show_outcome

    request = NewFit(files, arguments.sources, job.fitter, arguments.name, arguments.reason)
    with open_storage() as storage:
        with progress_display() as progress:
            description = run_here(request.create, Terminal(arguments.workers, progress))
        _show_how_it_was_read(job)
        if arguments.output:
            table = Export.of(storage.catalogue, storage.store, description["id"], "sources")
            table.arranged(job.names.in_order).write(storage.catalogue, arguments.output)
    show_outcome(description)
    show_next_commands(description)


def _show_how_it_was_read(job: Job) -> None:
    """Print the notices about a recorded fit's input, which its flow read out of this command's sight.

    One batch of each file gives them, unless the file has names to collect.
    """
    for file, own in enumerate(job.inputs):
        for batch in own.batches():
            epochs_of(batch, file, job.fitter.options.model == "dr4")
            if not batch.has("name"):
                break
    show_notice(job.notice)


def _tell(tally: Tally, model: str, output: Path) -> None:
    say(f"Fitted {tally.reasons['']:,} of {tally.reasons.total():,} sources ({model}) into {output}.")
    reasons = {f"with the `reason`: {reason}": count for reason, count in tally.reasons.items() if reason}
    for words, count in (reasons | +tally.findings).items():
        say(f"{count:,} {words}.")
