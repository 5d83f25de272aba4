"""Publication. Each delivery has one published run, which its view shows."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection, Engine, Row, func, insert, select

from agis.errors import DamageError, InputError
from agis.formats.store import ArrayStore
from agis.solver.decisions.data_checks import CHANGING

from ..integrity.soundness import file_damage, require_sound
from ..records import audit, runs, seals, views
from ..records.audit import Action, Who
from ..schema.bulk import fetch_records
from ..schema.database import Lock, hold, snapshot
from ..schema.steps import Status, Step
from ..schema.tables import catalogue_source, publication, run, step_attempt

_COMPARED = np.dtype(
    [("source_id", np.int64)] + [(f"{x}{end}", np.float64) for x in CHANGING for end in ("", "_error")]
)


def published_runs(db: Connection) -> dict[str, int]:
    """Return the id of the published run of each delivery, by its path."""
    history = select(run.c.delivery_path, run.c.id).join_from(publication, run).order_by(publication.c.id)
    return dict(db.execute(history).all())


def sample_of(db: Connection, run_id: int) -> np.ndarray | None:
    """Return the parallaxes and proper motions, with their errors, of a random sample of a run's catalogue.

    Returns None if they have been altered.
    """
    if seals.broken(db, run_id, only=[seals.SAMPLE]):
        return None
    columns = catalogue_source.c[_COMPARED.names or ()]
    query = select(*columns).filter_by(run_id=run_id).where(catalogue_source.c.random_index < seals.SAMPLED_SOURCES)
    return fetch_records(db, query, _COMPARED)


def conclude(db: Connection, record: Row, objections: list[str]) -> None:
    """End a run whose catalogue is stored, and publish it unless the gate objects or there is a reason not to."""
    if objections:
        runs.end_run(db, record.id, Status.WITHHELD, " ".join(objections))
        return
    hold(db, Lock.PUBLICATION)
    # Read again, as the delivery may have moved while the run was at work.
    record = runs.find_run(db, record.id)
    current, excuse = published_runs(db).get(record.delivery_path), None
    if strips := runs.strips_of(record):
        excuse = f"Not published, as it uses only strips {', '.join(map(str, strips))}."
    elif not record.publishes:
        excuse = "Not published, as it was told not to be."
    elif current and _recency(db, current) > _recency(db, record.id):
        excuse = f"Not published, as the newer run {current} of the same delivery already is."
    runs.end_run(db, record.id, Status.COMPLETED, excuse)
    if not excuse:
        _publish(db, record, Action.PUBLISH, audit.starter_of(db, record.id), by_operator=False)


def _publish(db: Connection, record: Row, action: Action, who: Who, by_operator: bool) -> None:
    facts = {"replaces": published_runs(db).get(record.delivery_path), "by_operator": by_operator}
    values = {"run_id": record.id, "by_operator": by_operator, "published_at": func.clock_timestamp()}
    facts["publication_id"] = db.scalar(insert(publication).values(**values).returning(publication.c.id))
    views.add_missing(db)
    audit.record(db, action, who, record.id, solution_id=record.solution_id, delivery=record.delivery_path, **facts)


def _recency(db: Connection, run_id: int) -> tuple[datetime, int]:
    """Order runs by when their input was read: one that reuses step 1 is as old as that step."""
    ingest = select(step_attempt.c.started_at).filter_by(run_id=run_id, step=Step.PREPROCESS, status=Status.COMPLETED)
    return db.execute(ingest).scalar_one(), run_id


def publish_checked(catalogue: Engine, store: ArrayStore, reference: str, force: bool, who: Who) -> tuple[Row, Action]:
    """Publish a run that is as it was stored. `force` overrides the gate and damaged files, but never altered rows."""
    with snapshot(catalogue) as db:
        record = _publishable(db, reference, force)
        require_sound(db, record)
        if (damage := file_damage(db, store, record.id)) and not force:
            raise DamageError(
                f"{damage[0].problem} `agis verify {record.id} --repair` makes it again. The catalogue itself is "
                "sound, and --force publishes it as it is."
            )
    with catalogue.begin() as db:
        return publish_again(db, str(record.id), force, who, despite_damage=bool(damage))


def publish_again(
    db: Connection, reference: str, force: bool, who: Who | None = None, despite_damage: bool = False
) -> tuple[Row, Action]:
    """Publish a finished run. It is a rollback if the run has been published before, and a later one is now."""
    record = _publishable(db, reference, force, lock=True)
    hold(db, Lock.PUBLICATION)
    if record.status == Status.COMPLETED:
        runs.change_run(db, record.id, reason=None)  # it said why the run was not published
    was_published = db.execute(select(publication).filter_by(run_id=record.id).limit(1)).first() is not None
    action = Action.PUBLISH
    if record.status == Status.WITHHELD or despite_damage:
        action = Action.FORCE_PUBLISH
    elif was_published and record.id < published_runs(db)[record.delivery_path]:
        action = Action.ROLLBACK
    _publish(db, record, action, who or Who.here(), by_operator=True)
    return record, action


def _publishable(db: Connection, reference: str, force: bool, lock: bool = False) -> Row:
    record = runs.find_run(db, reference, solved=True, lock=lock, kind=runs.SOLUTION)
    if runs.strips_of(record):
        raise InputError(f"Run {record.name!r} uses only some strips, and cannot be published.")
    if record.status == Status.WITHHELD and not force:
        raise InputError(
            f"Run {record.name!r} failed the publication gate. {record.reason} --force publishes it anyway."
        )
    return record


def history_of(db: Connection, delivery_path: str) -> list[dict[str, Any]]:
    """Return each publication of a delivery, the oldest first, with who made it and until when it stood."""
    query = select(publication, run.c.name).join_from(publication, run).where(run.c.delivery_path == delivery_path)
    rows = db.execute(query.order_by(publication.c.id)).all()
    logged = {each.details.get("publication_id"): each for each in audit.entries(db, None, audit.PUBLICATIONS)}
    history: list[dict[str, Any]] = []
    for row in rows:
        entry = logged.get(row.id)
        at = audit.utc(entry.at if entry else row.published_at)
        if history:
            history[-1] |= {"until": at, "replaced_by": row.run_id}
        who = Who.of(entry) if entry else Who(audit.Via.UNKNOWN)
        history.append(
            {"run_id": row.run_id, "run": row.name, "at": at, "action": entry.action if entry else Action.PUBLISH}
            | {"by": str(who), "reason": who.reason, "by_operator": row.by_operator, "is_logged": bool(entry)}
            | {"until": None, "replaced_by": None}
        )
    return history


def publications_of(db: Connection, record: Row) -> list[dict[str, Any]]:
    """Return those items of its delivery's `history_of` that published this run."""
    return [each for each in history_of(db, record.delivery_path) if each["run_id"] == record.id]


def in_words(event: Mapping[str, Any]) -> str:
    """Return one publication of `history_of` as sentences."""
    verbs = {Action.PUBLISH: "Published", Action.FORCE_PUBLISH: "Published by force", Action.ROLLBACK: "Rolled back to"}
    by = f"by {event['by']}" if event["by_operator"] else "as it passed the gate"
    by += f", having been started by {event['by']}" * (not event["by_operator"] and event["is_logged"])
    reason = f', with the reason "{event["reason"]}"' if event["reason"] else ""
    end = f" Run {event['replaced_by']} took its place at {event['until']}." if event["until"] else ""
    return f"{verbs[event['action']]} at {event['at']} {by}{reason}.{end}"


def announcement(record: Row, action: Action) -> str:
    how = {Action.FORCE_PUBLISH: " by force", Action.ROLLBACK: " again, as a rollback"}.get(action, "")
    return f"Run {record.id}, {record.name}, is published{how}."
