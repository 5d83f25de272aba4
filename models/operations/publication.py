"""Publication. Each delivery has one published run, which its view shows."""

from datetime import datetime

import numpy as np
from sqlalchemy import Connection, Row, insert, select

from agis.errors import InputError
from agis.solver.decisions.data_checks import CHANGING

from ..records import runs, views
from ..schema.bulk import fetch_records
from ..schema.database import Lock, hold
from ..schema.steps import Status, Step
from ..schema.tables import catalogue_source, publication, run, step_attempt

_SAMPLED_SOURCES = 20_000
_COMPARED = np.dtype(
    [("source_id", np.int64)] + [(f"{x}{end}", np.float64) for x in CHANGING for end in ("", "_error")]
)


def published_runs(db: Connection) -> dict[str, int]:
    """Return the id of the published run of each delivery, by its path."""
    history = select(run.c.delivery_path, run.c.id).join_from(publication, run).order_by(publication.c.id)
    return dict(db.execute(history).all())


def sample_of(db: Connection, run_id: int) -> np.ndarray:
    """Return the parallaxes and proper motions, with their errors, of a random sample of a run's catalogue."""
    columns = catalogue_source.c[_COMPARED.names or ()]
    query = select(*columns).filter_by(run_id=run_id).where(catalogue_source.c.random_index < _SAMPLED_SOURCES)
    return fetch_records(db, query, _COMPARED)


def conclude(db: Connection, record: Row, objections: list[str]) -> None:
    """End a run whose catalogue is stored, and publish it unless the gate objects or a newer one has been."""
    if objections:
        runs.end_run(db, record.id, Status.WITHHELD, " ".join(objections))
        return
    if strips := runs.strips_of(record):
        runs.end_run(
            db, record.id, Status.COMPLETED, f"Not published, as it uses only strips {', '.join(map(str, strips))}."
        )
        return
    hold(db, Lock.PUBLICATION)
    current = published_runs(db).get(record.delivery_path)
    if current and _recency(db, current) > _recency(db, record.id):
        reason = f"Not published, as the newer run {current} of the same delivery already is."
        runs.end_run(db, record.id, Status.COMPLETED, reason)
    else:
        _publish(db, record.id, by_operator=False)
        runs.end_run(db, record.id, Status.COMPLETED)


def _publish(db: Connection, run_id: int, by_operator: bool) -> None:
    db.execute(insert(publication).values(run_id=run_id, by_operator=by_operator))
    views.add_missing(db)


def _recency(db: Connection, run_id: int) -> tuple[datetime, int]:
    """Order runs by when their input was read: one that reuses step 1 is as old as that step."""
    ingest = select(step_attempt.c.started_at).filter_by(run_id=run_id, step=Step.PREPROCESS, status=Status.COMPLETED)
    return db.execute(ingest).scalar_one(), run_id


def publish_again(db: Connection, reference: str, force: bool) -> Row:
    hold(db, Lock.PUBLICATION)
    record = runs.find_run(db, reference, solved=True, kind=runs.SOLUTION)
    if runs.strips_of(record):
        raise InputError(f"Run {record.name!r} uses only some strips, and cannot be published.")
    if record.status == Status.WITHHELD and not force:
        raise InputError(
            f"Run {record.name!r} failed the publication gate. {record.reason} --force publishes it anyway."
        )
    _publish(db, record.id, by_operator=True)
    return record
