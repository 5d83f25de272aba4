"""Recorded fits of epoch astrometry: runs whose manifest lists the files, and their results."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Row, select

from agis.epochs.fitter import Fitter
from agis.kinds.summaries import SourcesFitted
from agis.settings.file import Settings

from ..schema.bulk import pages_of
from ..schema.fit_manifest import FitManifest
from . import audit, runs
from .final_rows import FinalRows


class NewFit(NamedTuple):
    files: Sequence[Path]
    sources: Path | None
    fitter: Fitter
    name: str | None
    reason: str | None = None

    def create(self, db: Connection) -> int:
        files = tuple(path.absolute() for path in self.files)
        listed = self.sources and self.sources.absolute()
        model, epoch, _ = self.fitter.options
        manifest = FitManifest.model_validate(
            {"name": self.fitter.command, "files": files, "sources": listed, "model": model, "reference_epoch": epoch}
        )
        run_id = runs.create_run(db, self.name, Path(os.path.commonpath(files)), manifest, Settings(), kind=runs.FIT)
        audit.record(db, audit.Action.START, audit.Who.here(self.reason), run_id)
        return run_id


def summary_of_fit(db: Connection, record: Row, fitter: Fitter) -> SourcesFitted:
    names, final = ("source_id", "astrometric_params_solved", *fitter.telling), FinalRows.of(record)
    solved, findings = Counter[int](), Counter[str]()
    for page in pages_of(db, select(*final.table.c[names]).filter_by(run_id=record.id)):
        solved.update(page["astrometric_params_solved"].to_pylist())
        findings.update(fitter.findings(page))
    return SourcesFitted.of(solved, model=fitter.options.model, findings=+findings)
