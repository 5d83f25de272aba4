"""Recorded fits of epoch astrometry: runs whose manifest lists the files, and their results."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from agis.epochs.fit import Model
from agis.settings.file import Settings

from ..schema.fit_manifest import FitManifest
from ..schema.tables import fitted_source
from . import audit, runs


class NewFit(NamedTuple):
    files: Sequence[Path]
    sources: Path | None
    model: Model
    reference_epoch: float
    name: str | None
    reason: str | None = None

    def create(self, db: Connection) -> int:
        files = tuple(path.absolute() for path in self.files)
        listed = self.sources and self.sources.absolute()
        manifest = FitManifest(
            name="fit", files=files, sources=listed, model=self.model, reference_epoch=self.reference_epoch
        )
        run_id = runs.create_run(db, self.name, Path(os.path.commonpath(files)), manifest, Settings(), kind=runs.FIT)
        audit.record(db, audit.Action.START, audit.Who.here(self.reason), run_id)
        return run_id


def count_fitted(db: Connection, run_id: int) -> Counter[int]:
    kind = fitted_source.c.astrometric_params_solved
    return Counter(dict(db.execute(select(kind, func.count()).filter_by(run_id=run_id).group_by(kind)).all()))
