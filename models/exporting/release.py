"""A release: all that an archive needs of a run, in one folder that is also a HATS dataset."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sqlalchemy import ARRAY, BigInteger, Connection, Engine, Row, any_, literal, select

from agis.formats.checksums import Checksum, file_sha256
from agis.formats.durable import new_folder
from agis.formats.store import ArrayStore
from agis.formats.writers.labels import Label
from agis.formats.writers.stamp import CONTENT_CHECKSUM
from agis.formats.writing import with_origin, with_units, write_table, write_tables
from agis.parallel.workers import Threads, worker_count
from agis.progress import Progress
from agis.published import gaia_source
from agis.published.hats import write_hats
from agis.published.release_files import MANIFEST, write_manifest
from agis.validation.report import build_report, write_report

from ..integrity.soundness import row_damage
from ..operations.history import describe_run
from ..operations.run_reports import SOURCES_IN_OWN_REPORT, subject_of_run
from ..records import audit, reports, runs, seals
from ..records.final_rows import FinalRows
from ..schema.bulk import copy_out, pages_of
from ..schema.database import snapshot
from ..schema.tables import catalogue_source
from . import tables
from .stamping import RELEASE, Export, origin_of, record_file

_NOT_OF_THE_INSTRUMENT = (tables.SOURCES, tables.EPOCHS, "formal_errors")
_HEADING = "Release"


def write_release(
    catalogue: Engine,
    store: ArrayStore,
    report_folders: Path,
    reference: str,
    folder: Path,
    rows_per_file: int,
    who: audit.Who,
    progress: Progress,
) -> dict[str, Any]:
    """Write a release, whole or not at all, and return its manifest."""
    with snapshot(catalogue) as db:
        run = runs.find_run(db, reference, solved=True, kind=runs.SOLUTION)
        with new_folder(folder) as draft:
            progress(_HEADING, 0, None, "checking the run")
            report = report_folders / str(run.id)
            seals.require_none(run.id, [*row_damage(db, run), *reports.report_damage(db, run.id, report)])
            origin = origin_of(db, store, run)
            content = _write_catalogue(db, run, origin, draft, rows_per_file, progress)
            _write_instrument(db, store, run, draft / "instrument")
            _write_report(catalogue, store, run, report, draft / "report", progress)
            write_table(pa.Table.from_pylist(list(_columns_in(draft))), draft / "columns.csv")
            description = describe_run(db, run)
            facts = origin | {"home": str(origin["home"]), "sources": content.n_rows, CONTENT_CHECKSUM: content.value}
            manifest = write_manifest(draft, facts | {"provenance": description})
    with catalogue.begin() as db:
        record_file(db, run.id, RELEASE, sha256 := file_sha256(folder / MANIFEST), content)
        audit.record(db, audit.Action.RELEASE, who, run.id, text=str(folder.absolute()), manifest_sha256=sha256)
    return manifest


def _write_catalogue(
    db: Connection, run: Row, origin: dict[str, Any], folder: Path, rows_per_file: int, progress: Progress
) -> Checksum:
    final, listed, written = FinalRows.of(run), catalogue_source.c, Checksum()
    labels = {key: origin[key] for key in ("creator", "run", "run_id", "solution_id", "home_id", "gate")}

    def rows_of(source_ids: np.ndarray) -> pa.Table:
        nonlocal written
        wanted = listed.source_id == any_(literal(source_ids.tolist(), ARRAY(BigInteger)))
        rows = copy_out(db, final.query.where(wanted))
        written = Checksum.total([written, Checksum.of_rows(rows)])
        progress(_HEADING, 0, None, f"{written.n_rows:,} sources")
        rows = rows.take(np.searchsorted(rows["source_id"].to_numpy(), source_ids))
        return with_origin(with_units(rows, gaia_source.UNITS), **labels)

    positions = pages_of(db, select(*listed["source_id", "ra", "dec"]).filter_by(run_id=run.id))
    write_hats(folder, run.name, positions, rows_of, rows_per_file)
    seals.require_none(run.id, final.damage(db, written))
    return written


def _write_instrument(db: Connection, store: ArrayStore, run: Row, folder: Path) -> None:
    folder.mkdir()
    for name in tables.names_of(run):
        if name not in _NOT_OF_THE_INSTRUMENT:
            write_tables(Export.of_checked(db, store, run, name).stamped(), folder / f"{name}.parquet")


def _write_report(catalogue: Engine, store: ArrayStore, run: Row, own: Path, folder: Path, progress: Progress) -> None:
    """Copy the run's own report if its seal vouches for it, and else make one."""
    with catalogue.connect() as db:
        is_sealed = reports.sealed_sha256(db, run.id) is not None
    if is_sealed:
        folder.mkdir()
        for name in (reports.PAGE, reports.FIGURES):
            shutil.copyfile(own / name, folder / name)
        return
    with Threads(worker_count(None)) as workers:
        subject = subject_of_run(catalogue, store, run.id, workers, SOURCES_IN_OWN_REPORT, is_checked=True)
        write_report(build_report(subject, workers, progress), folder)


def _columns_in(folder: Path) -> Iterator[dict[str, str]]:
    files = {tables.SOURCES: folder / "dataset" / "_common_metadata"}
    for name, path in (files | {path.stem: path for path in sorted(folder.glob("instrument/*"))}).items():
        for field in pq.read_schema(path):
            yield {"table": name, "column": field.name, "type": str(field.type), **Label.of(field)._asdict()}
