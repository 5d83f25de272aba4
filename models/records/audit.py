"""The audit log: who did what, when and why. An entry commits together with the action that it tells of."""

import hashlib
import json
import os
import pwd
import socket
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, NamedTuple, Self

from sqlalchemy import Connection, Row, cast, func, insert, select
from sqlalchemy.dialects.postgresql import JSONB

from agis.errors import InputError

from ..schema.database import Lock, hold
from ..schema.tables import audit_log, audit_state, run

_MAX_TEXT_LENGTH = 2000


class Action(StrEnum):
    START = "start"
    REDO = "redo"
    RESUME = "resume"
    CANCEL = "cancel"
    FINISH = "finish"
    PUBLISH = "publish"
    FORCE_PUBLISH = "force-publish"
    ROLLBACK = "rollback"
    PRUNE = "prune"
    SCHEDULE = "schedule"
    MOVE = "move"
    REPLAY = "replay"
    REPAIR = "repair"
    RELEASE = "release"


STARTS = (Action.START, Action.REDO, Action.RESUME)
PUBLICATIONS = (Action.PUBLISH, Action.FORCE_PUBLISH, Action.ROLLBACK)


class Via(StrEnum):
    COMMAND = "command"  # also a call from Python
    UI = "ui"  # also Prefect's API, which the UI uses
    SCHEDULE = "schedule"
    SIGNAL = "signal"  # a process is not told who sent it one
    UNKNOWN = "unknown"  # it happened before there was a log


class Who(NamedTuple):
    """Who asks for an action, and why."""

    via: str
    user_name: str | None = None
    host: str | None = None
    reason: str | None = None

    @classmethod
    def here(cls, reason: str | None = None) -> Self:
        """Return the account that this process runs as, whatever its environment says."""
        try:
            name = pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            name = f"uid {os.getuid()}"
        return cls(Via.COMMAND, name, socket.gethostname(), _checked("reason", reason))

    @classmethod
    def in_the_ui(cls, operator: str = "", reason: str = "") -> Self:
        """Return someone in the UI. Prefect has no accounts, so the name is whatever was typed into the form."""
        return cls(Via.UI, _checked("operator's name", operator), None, _checked("reason", reason))

    @classmethod
    def of(cls, entry: Row) -> Self:
        return cls(*(getattr(entry, name) for name in cls._fields))

    def __str__(self) -> str:
        others: dict[str, str] = {
            Via.COMMAND: f"{self.user_name} on {self.host}",
            Via.UI: f"{self.user_name} in the UI" if self.user_name else "the UI",
            Via.SCHEDULE: "the schedule",
            Via.SIGNAL: f"a signal to {self.user_name}'s process on {self.host}",
        }
        return others.get(self.via, "someone, before there was a log")


def _checked(what: str, text: str | None) -> str | None:
    text = (text or "").strip()
    if len(text) > _MAX_TEXT_LENGTH or any(char == "\0" or "\ud800" <= char <= "\udfff" for char in text):
        raise InputError(f"The {what} must be text of at most {_MAX_TEXT_LENGTH:,} characters.")
    return text or None


def record(db: Connection, action: Action, who: Who, run_id: int | None = None, **details: Any) -> None:
    """Append an entry. Others wait to append theirs until this transaction ends, so do nothing slow after it."""
    own = None if run_id is None else db.execute(select(run.c.name, run.c.replay_of).filter_by(id=run_id)).one()
    if own and own.replay_of:
        return
    hold(db, Lock.AUDIT)
    last = db.execute(select(audit_log).order_by(audit_log.c.id.desc()).limit(1)).first()
    # The checksum must be of the details as they will be read back.
    at, stored = db.execute(select(func.clock_timestamp(), cast(details, JSONB))).one()
    entry = {"id": last.id + 1 if last else 1, "at": at, "action": action, "details": stored, **who._asdict()}
    entry |= {"run_id": run_id, "run_name": own and own.name}
    db.execute(insert(audit_log).values(**entry, checksum=_checksum(entry, last.checksum if last else "")))


def _checksum(entry: Mapping[Any, Any], before: str) -> str:
    values = [entry[name] for name in ("id", "action", "run_id", "run_name", *Who._fields, "details")]
    text = json.dumps([before, entry["at"].astimezone(UTC).isoformat(), *values], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def first_broken_entry(db: Connection) -> int | None:
    """Return the id of the first entry that was altered, or that follows one that was removed."""
    before = ""
    for entry in entries(db):
        if entry.checksum != _checksum(entry._mapping, before):
            return entry.id
        before = entry.checksum
    return None


def entries(
    db: Connection, run_id: int | None = None, actions: Collection[Action] = (), after: int = 0, last: int | None = None
) -> list[Row]:
    """Return all entries after an id, or the `last` so many, the oldest first."""
    query = select(audit_log).where(audit_log.c.id > after).order_by(audit_log.c.id.desc()).limit(last)
    query = query if run_id is None else query.filter_by(run_id=run_id)
    return list(db.execute(query.where(audit_log.c.action.in_(actions)) if actions else query))[::-1]


def latest(db: Connection, run_id: int, *actions: Action) -> Row | None:
    return next(iter(entries(db, run_id, actions, last=1)), None)


def starter_of(db: Connection, run_id: int) -> Who:
    """Return who last set a run going. What the run then does by itself is done in that name."""
    entry = latest(db, run_id, *STARTS)
    return Who.of(entry) if entry else Who(Via.UNKNOWN)


def record_cancel(db: Connection, run_id: int, who: Who) -> None:
    """Log a cancel unless that has been done, as both the run's process and the service may notice it."""
    hold(db, Lock.AUDIT)
    last = latest(db, run_id, *STARTS, Action.CANCEL)
    if last is None or last.action != Action.CANCEL:
        record(db, Action.CANCEL, who, run_id)


def began_at(db: Connection) -> datetime:
    """Return when this catalogue got its log."""
    return db.execute(select(audit_state.c.began_at)).scalar_one()


def utc(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")


def described(entry: Row) -> dict[str, Any]:
    """Return an entry as plain values."""
    return {
        "id": entry.id,
        "at": utc(entry.at),
        "action": entry.action,
        "run_id": entry.run_id,
        "run": entry.run_name,
        "by": str(Who.of(entry)),
        "via": entry.via,
        "user": entry.user_name,
        "host": entry.host,
        "reason": entry.reason,
        "details": entry.details,
        "checksum": entry.checksum,
    }


def in_words(entry: Mapping[str, Any]) -> str:
    """Say what an entry that `described` returned did, besides its action, its run and its author."""
    details = entry["details"]
    match entry["action"]:
        case Action.START:
            warm = f", from the instrument of run {details['previous_id']}" if details.get("previous_id") else ""
            return f"{details.get('delivery', 'a fit')}{warm}"
        case Action.REDO:
            changes = "".join(f", {key} = {json.dumps(new)}" for key, (_, new) in details["changed"].items())
            return f"run {details['parent_id']} from {details['from_step']}{changes}"
        case Action.FINISH:
            return details["status"]
        case Action.PUBLISH | Action.FORCE_PUBLISH | Action.ROLLBACK:
            return f"in place of run {details['replaces']}" if details["replaces"] else "the delivery's first"
        case Action.MOVE:
            return f"{details['old_path']} to {details['new_path']}"
    return details.get("text", "")
