"""Recorded fits of epoch astrometry: runs whose manifest lists the files, and their results."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from sqlalchemy import Connection, Select, func, select

from agis.epochs.fit import Model
from agis.epochs.tables import COLUMNS
from agis.settings.file import Settings

from ..schema.bulk import copy_in
from ..schema.fit_manifest import FitManifest
from ..schema.steps import Stage
from ..schema.tables import fitted_source
from . import runs
from .sources import mark_done


class NewFit(NamedTuple):
    files: Sequence[Path]
    sources: Path | None
    model: Model
    reference_epoch: float
    name: str | None

    def create(self, db: Connection) -> int:
        files = tuple(path.absolute() for path in self.files)
        listed = self.sources and self.sources.absolute()
        manifest = FitManifest(
            name="fit", files=files, sources=listed, model=self.model, reference_epoch=self.reference_epoch
        )
        return runs.create_run(db, self.name, Path(os.path.commonpath(files)), manifest, Settings(), kind=runs.FIT)


def save_fitted(db: Connection, run_id: int, shard: int, rows: pa.Table) -> None:
    """Store a shard's solutions together with its "done" mark."""
    mark_done(db, run_id, Stage.FINAL, shard)
    copy_in(db, fitted_source, rows, run_id=run_id)


def fitted_rows(run_id: int) -> Select:
    return select(*fitted_source.c[tuple(COLUMNS)]).filter_by(run_id=run_id).order_by(fitted_source.c.source_id)


def count_fitted(db: Connection, run_id: int) -> Counter[int]:
    kind = fitted_source.c.astrometric_params_solved
    return Counter(dict(db.execute(select(kind, func.count()).filter_by(run_id=run_id).group_by(kind)).all()))
