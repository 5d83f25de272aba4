"""What an operator must hear of. An alert commits with its cause, and waits here until it has been passed on."""

from datetime import timedelta
from enum import StrEnum

from sqlalchemy import Connection, Row, func, insert, select, update

from ..schema.steps import Status
from ..schema.tables import alert, run

# Under a day, so that a nightly tick is not silenced by the night before.
_REPEAT_AFTER = timedelta(hours=20)
_FIRST_WAIT_S, _LONGEST_WAIT_S = 5, 600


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
    if record.status in _ENDINGS and not record.replay_of:
        event, verb = _ENDINGS[record.status]
        facts = {"run_id": run_id, "run": record.name, "delivery": record.delivery_path}
        _note(db, event, f"agis.run.{run_id}", f"Run {run_id}, {record.name}, {verb}.", record.reason, **facts)


def note_refusal(db: Connection, flow_run_id: str, reason: str) -> None:
    _note(db, Event.REFUSED, f"prefect.flow-run.{flow_run_id}", "A run could not begin.", reason)


def note_failed_tick(db: Connection, inbox: str, reason: str) -> None:
    """Raise an alert for a failed tick. A tick may fail every minute, so the same reason is told once a day."""
    subject = f"agis.inbox.{inbox}"
    recent = select(alert.c.id).filter_by(subject=subject).where(alert.c.raised_at > func.now() - _REPEAT_AFTER)
    if not db.scalar(recent.where(alert.c.details["reason"].astext == reason)):
        _note(db, Event.TICK_FAILED, subject, f"A tick of {inbox} failed.", reason, inbox=inbox)


def _note(db: Connection, event: Event, subject: str, headline: str, reason: str | None, **facts: object) -> None:
    details = {"text": f"{headline} {reason or ''}".strip(), "reason": reason, **facts}
    db.execute(insert(alert).values(event=event, subject=subject, details=details))


def count_waiting(db: Connection) -> int:
    """Count the alerts that Prefect has yet to take, or the webhook to accept."""
    is_waiting = alert.c.sent_at.is_(None) | alert.c.next_call_at.is_not(None)
    return db.execute(select(func.count(alert.c.id)).where(is_waiting)).scalar_one()


def take_unsent(db: Connection, for_webhook: bool = False) -> list[Row]:
    """Return the alerts that nobody else is sending. They count as sent if the transaction commits."""
    waiting = select(alert.c.id).filter_by(sent_at=None).with_for_update(skip_locked=True)
    sent = {"sent_at": func.now(), "next_call_at": func.now() if for_webhook else None}
    return sorted(db.execute(update(alert).where(alert.c.id.in_(waiting)).values(**sent).returning(alert)))


def next_due(db: Connection, after_id: int) -> Row | None:
    """Return, and lock, the oldest alert for which the webhook is to be called now."""
    due = select(alert).where(alert.c.next_call_at <= func.now(), alert.c.id > after_id).order_by(alert.c.id)
    return db.execute(due.limit(1).with_for_update(skip_locked=True)).first()


def note_call(db: Connection, called: Row, error: str | None) -> None:
    """Note that the webhook accepted an alert, or else put the next call off for twice as long as the last."""
    wait = timedelta(seconds=min(_FIRST_WAIT_S * 2 ** min(called.calls, 20), _LONGEST_WAIT_S))
    now = func.clock_timestamp()
    outcome = {"next_call_at": now + wait} if error else {"next_call_at": None, "delivered_at": now}
    db.execute(update(alert).filter_by(id=called.id).values(calls=called.calls + 1, last_error=error, **outcome))


def redirect_calls(db: Connection, has_webhook: bool) -> None:
    """Make the calls that wait due at once for a new address, or drop them if there is none."""
    waiting = update(alert).where(alert.c.next_call_at.is_not(None))
    db.execute(waiting.values(next_call_at=func.now() if has_webhook else None))
