"""`agis validate` and `agis split` as functions."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agis.formats.reading import FilePath, format_of
from agis.progress import Progress, silent
from agis.solver.workers import Threads, worker_count
from agis.validation.inputs import Extras, read_catalogue
from agis.validation.report import Report, Subject, build_report, check_folder, write_report

if TYPE_CHECKING:
    from astropy.table import Table


def validate(
    subject: "Table | FilePath | int",
    output: FilePath | None = None,
    *,
    vlbi: "Table | FilePath | None" = None,
    against: "Table | FilePath | None" = None,
    truth: "Table | FilePath | None" = None,
    all_quasars: bool = False,
) -> dict[str, Any]:
    """Validate a run, or `gaia_source` rows in a file or a table, and return the contents of report.json.

    With `output`, also write report.html and report.json into that folder.
    """
    return make_report(
        subject, Path(output) if output else None, Extras(vlbi, against, truth, all_quasars), silent
    ).figures


def make_report(subject: "Table | FilePath | int", folder: Path | None, extras: Extras, progress: Progress) -> Report:
    threads = worker_count(None)
    if folder:
        check_folder(folder)
    if not isinstance(subject, str | os.PathLike | int):
        report = build_report(extras.added_to(Subject("a table", read_catalogue(subject))), threads, progress)
    elif isinstance(subject, os.PathLike) or os.path.isfile(str(subject)) or format_of(Path(str(subject))):  # noqa: PTH113
        path = Path(subject)  # type: ignore[arg-type]
        report = build_report(extras.added_to(Subject(path.name, read_catalogue(path))), threads, progress)
    else:
        report = _report_on_run(subject, extras, threads, progress)
    if folder:
        write_report(report, folder)
    return report


def _report_on_run(reference: str | int, extras: Extras, threads: int, progress: Progress) -> Report:
    from ..models import runs
    from ..models.run_reports import subject_of_run
    from .storage import open_storage

    with open_storage() as storage, Threads(threads) as workers:
        with storage.catalogue.connect() as db:
            run_id = runs.find_run(db, reference, solved=True).id
        return build_report(
            extras.added_to(subject_of_run(storage.catalogue, storage.store, run_id, workers)), threads, progress
        )


def split_here(reference: str, threads: int | None, progress: Progress) -> Path:
    """Run the split-field flow in this process, and return the folder of the run's report."""
    from ..models import runs
    from .prefect_client import connected, settle_flow_runs, wait_for_task_records
    from .storage import open_storage

    with open_storage() as storage:
        with storage.catalogue.connect() as db:
            run_id = runs.find_run(db, reference, solved=True, kind=runs.SOLUTION).id
        with connected(storage.services) as client:
            from ..models.steps import REPORT_TASK
            from .split_field import TERMINAL, split_field_solutions

            settle_flow_runs(client, storage.catalogue)
            TERMINAL.set((threads, progress))
            state = split_field_solutions(str(run_id), return_state=True)
            if state.is_completed() and state.state_details.flow_run_id:
                wait_for_task_records(client, state.state_details.flow_run_id, REPORT_TASK)
            state.result()
        return storage.reports / str(run_id)
