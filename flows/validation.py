"""`agis validate` as a function."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

from agis.formats.kinds import format_of
from agis.formats.matching.notice import Notice
from agis.formats.packing import is_hats
from agis.formats.reading import FilePath
from agis.parallel.workers import Threads, Workers, worker_count
from agis.progress import Progress, silent
from agis.validation.catalogue import COLUMNS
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
    columns: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Validate a run, or `gaia_source` rows in a file or a table, and return the contents of report.json.

    With `output`, also write report.html and report.json into that folder. `columns` gives a table's own names.
    """
    notice, extras = Notice(columns, known=COLUMNS), Extras(vlbi, against, truth, all_quasars)
    report = make_report(subject, Path(output) if output else None, extras, silent, notice)
    notice.tell_python()
    return report.figures


def names_a_run(subject: object) -> TypeGuard[str | int]:
    """Say whether a subject is a run. `try.txt` is one unless the file exists, but `try.csv` never is."""
    if not isinstance(subject, str):
        return isinstance(subject, int)
    return not (os.path.isfile(subject) or format_of(Path(subject)) or is_hats(Path(subject)))  # noqa: PTH113


def make_report(
    subject: "Table | FilePath | int",
    folder: Path | None,
    extras: Extras,
    progress: Progress,
    notice: Notice | None = None,
) -> Report:
    if folder:
        check_folder(folder)
    with Threads(worker_count(None)) as workers, _opened(subject, workers, notice) as own:
        own = extras.added_to(own, notice)
        if notice:
            notice.conclude()
        report = build_report(own, workers, progress)
    if folder:
        write_report(report, folder)
    return report


@contextmanager
def _opened(subject: "Table | FilePath | int", workers: Workers, notice: Notice | None) -> Iterator[Subject]:
    """Yield a table, or a run whose catalogue stays open meanwhile."""
    if not names_a_run(subject):
        title = Path(subject).name if isinstance(subject, str | os.PathLike) else "a table"
        yield Subject(title, read_catalogue(subject, notice=notice))
        return
    from ..models.operations.run_reports import subject_of_run
    from .storage import open_storage

    with open_storage() as storage:
        yield subject_of_run(storage.catalogue, storage.store, storage.find_run(subject, solved=True).id, workers)
