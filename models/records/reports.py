"""A run's validation report in the home, and the seals of its two files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine

from agis.formats.checksums import Checksum, file_sha256

from ..schema.steps import SOLVED
from . import runs, seals
from .seals import WHOLE, Besides, Damage

PAGE, FIGURES = "report.html", "report.json"


@contextmanager
def sealing_report(catalogue: Engine, run_id: int, folder: Path) -> Iterator[None]:
    """Seal the report that the block writes. If that is cut short, the report has no seal, and not a wrong one."""
    with catalogue.begin() as db:
        for name in (PAGE, FIGURES):
            seals.forget(db, run_id, Besides.REPORT, name)
    yield
    with catalogue.begin() as db:
        for name in (PAGE, FIGURES):
            seals.put(db, run_id, Besides.REPORT, name, Checksum(1, file_sha256(folder / name)))


def sealed_sha256(db: Connection, run_id: int, name: str = PAGE) -> str | None:
    sealed = seals.recorded(db, run_id, Besides.REPORT, name).get(WHOLE)
    return sealed.value if sealed else None


def report_damage(db: Connection, run_id: int, folder: Path) -> list[Damage]:
    found = []
    for path in (folder / PAGE, folder / FIGURES):
        if (then := sealed_sha256(db, run_id, path.name)) and not (path.is_file() and file_sha256(path) == then):
            problem = f"The file {path} is {'damaged' if path.is_file() else 'missing'}."
            found.append(Damage(Besides.REPORT, path.name, problem, is_file=True))
    return found


def lacks_report(db: Connection, run_id: int, folder: Path) -> bool:
    """Say whether a run has a catalogue, but not the report that its settings ask for."""
    record = runs.find_run(db, run_id)
    is_wanted = record.kind == runs.SOLUTION and record.settings.get("validation", {}).get("report", True)
    return is_wanted and record.status in SOLVED and not (folder / PAGE).is_file()
