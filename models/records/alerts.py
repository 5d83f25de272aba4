"""What an operator must hear of. An alert commits with its cause, and waits here until Prefect has taken it."""

from datetime import timedelta
from enum import StrEnum

from sqlalchemy import Connection, Row, func, insert, select, update

from ..schema.steps import Status
from ..schema.tables import alert, run

# Under a day, so that a nightly tick is not silenced by the night before.
_REPEAT_AFTER = timedelta(hours=20)


class Event(StrEnum):
    FAILED = "agis.run.failed"
    CRASHED = "agis.run.crashed"
    WITHHELD = "agis.run.withheld"
    REFUSED = "agis.run.refused"  # asked for through Prefect, and never made
    TICK_FAILED = "agis.tick.failed"


_ENDINGS = {
    Status.FAILED: (Event.FAILED, "failed"),
    Status.CRASHED: (Event.CRASHED, "crashed"),
    Status.WITHHELD: (Event.WITHHELD, "is withheld"),
}


def note_ending(db: Connection, run_id: int) -> None:
    """Raise an alert for a run that has just ended, if it ended badly."""
    record = db.execute(select(run).filter_by(id=run_id)).one()
    if record.status in _ENDINGS:
        event, verb = _ENDINGS[record.status]
        facts = {"run_id": run_id, "run": record.name, "delivery": record.delivery_path}
        _note(db, event, f"agis.run.{run_id}", f"Run {run_id}, {record.name}, {verb}.", record.reason, **facts)


def note_refusal(db: Connection, flow_run_id: str, reason: str) -> None:
    _note(db, Event.REFUSED, f"prefect.flow-run.{flow_run_id}", "A run could not begin.", reason)


def note_failed_tick(db: Connection, inbox: str, reason: str) -> None:
    """A tick may fail every minute for one reason, which is then told once a day."""
    subject = f"agis.inbox.{inbox}"
    recent = select(alert.c.id).filter_by(subject=subject).where(alert.c.raised_at > func.now() - _REPEAT_AFTER)
    if not db.scalar(recent.where(alert.c.details["reason"].astext == reason)):
        _note(db, Event.TICK_FAILED, subject, f"A tick of {inbox} failed.", reason, inbox=inbox)


def _note(db: Connection, event: Event, subject: str, headline: str, reason: str | None, **facts: object) -> None:
    details = {"text": f"{headline} {reason or ''}".strip(), "reason": reason, **facts}
    db.execute(insert(alert).values(event=event, subject=subject, details=details))


def any_unsent(db: Connection) -> bool:
    return db.scalar(select(alert.c.id).filter_by(sent_at=None).limit(1)) is not None


def take_unsent(db: Connection) -> list[Row]:
    """Return the alerts that nobody else is sending. They count as sent if the transaction commits."""
    waiting = select(alert.c.id).filter_by(sent_at=None).with_for_update(skip_locked=True)
    return sorted(db.execute(update(alert).where(alert.c.id.in_(waiting)).values(sent_at=func.now()).returning(alert)))
