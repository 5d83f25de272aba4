"""What a tick of a schedule does about each delivery in its inbox."""

import time
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from agis.delivery.arrival import last_change_s, still_arriving
from agis.delivery.folder import Delivery, IncompleteDeliveryError
from agis.errors import InputError
from agis.kinds.registry import open_delivery
from agis.settings.file import Settings, differences

from ..records import inputs
from ..records.audit import Via, Who
from ..records.executions import executions_of
from ..records.runs import LISTED, SOLUTION, kind_of_run
from ..schema.database import upsert
from ..schema.invalidation import changes_results
from ..schema.steps import ACTIVE, Status
from ..schema.tables import inbox_delivery, inbox_tick, publication, run
from .deliveries import recognise
from .layering import known_files

# A run that keeps dying, as one does that runs out of memory, is left to the operator.
_MAX_EXECUTIONS = 3
# For how long a delivery lies unchanged before it is read, and before one that is incomplete is refused.
SETTLE_S, STALLED_S = 30.0, 3600.0
OTHER_SETTINGS = "whose settings differ from the schedule's in"


class Action(StrEnum):
    RUN = "run"
    RESUME = "resume"
    WAIT = "wait"
    REFUSE = "refuse"
    NOTHING = "nothing"
    MOVED = "moved"  # commit that, which holds locks that others wait for, and then decide again


class Decision(NamedTuple):
    action: Action
    why: str
    last_run: Row | None = None
    stamp: str = ""


class Wanted(NamedTuple):
    """The settings that an inbox's schedule has now."""

    inbox: str
    settings: Settings
    file: str = ""

    @property
    def given(self) -> dict[str, Any]:
        """Return the values that the settings file names."""
        return self.settings.model_dump(mode="json", exclude_unset=True)


def decide(
    db: Connection, folder: Path, settle_s: float, stalled_s: float = STALLED_S, wanted: Wanted | None = None
) -> Decision:
    """Decide what a tick does about a delivery, by comparing it with its last run.

    Runs that were told not to publish are an operator's trials, and count only once they are published.
    """
    own = LISTED.filter_by(delivery_path=str(folder), kind=SOLUTION).limit(1)
    own = own.where(run.c.publishes | run.c.id.in_(select(publication.c.run_id)))
    last = db.execute(own).first()
    if last and last.status in ACTIVE:
        return Decision(Action.WAIT, f"run {last.id} is {last.status}")
    try:
        if reason := still_arriving(folder, time.time() - settle_s):
            return _unfinished(folder, "still being copied", reason, max(settle_s, stalled_s))
        delivery = open_delivery(folder)
        if last is None and recognise(db, delivery, Who(Via.SCHEDULE)):
            return Decision(Action.MOVED, "it has moved here")
        stamp = delivery.stamp()
        change = "new" if last is None else _change_since(db, last, delivery, stamp)
    except (IncompleteDeliveryError, OSError) as error:
        return _unfinished(folder, "not a whole delivery", str(error), max(settle_s, stalled_s))
    except InputError as error:
        return Decision(Action.REFUSE, str(error))
    if change or last is None:
        return Decision(Action.RUN, change or "new", last, stamp)
    unlike = _unlike(last, wanted.settings) if wanted else []
    if wanted and (news := [key for key in _changed_in_file(db, last, wanted) if key in unlike]):
        return Decision(Action.RUN, f"the schedule's settings have changed in {_named(news)}", last, stamp)
    if last.status in (Status.CRASHED, Status.INTERRUPTED) and len(executions_of(db, last.id)) < _MAX_EXECUTIONS:
        return Decision(Action.RESUME, f"run {last.id} was {last.status}", last, stamp)
    hint = f", {OTHER_SETTINGS} {_named(unlike)}" if unlike else ""
    return Decision(Action.NOTHING, f"unchanged since run {last.id} ({last.status}){hint}", last, stamp)


def _named(keys: list[str]) -> str:
    return ", ".join(keys[:5]) + f" and {len(keys) - 5} more" * (len(keys) > 5)


def _unlike(last: Row, settings: Settings) -> list[str]:
    """Return the keys, among those that can change a result, in which a run differs from these settings."""
    return list(filter(changes_results, kind_of_run(last).settings(settings).changes_from(last.settings)))


def _changed_in_file(db: Connection, last: Row, wanted: Wanted) -> list[str]:
    """Return the keys that were edited since the last tick. So a redo by hand, or a new default, starts no run."""
    before = (db.scalar(select(inbox_delivery.c.settings).filter_by(path=last.delivery_path)) or {}).get(wanted.inbox)
    return [] if before is None else list(differences(before, wanted.given))


def _unfinished(folder: Path, state: str, sign: str, stalled_s: float) -> Decision:
    """Wait for an incomplete delivery, or refuse it once it has not changed for `stalled_s` seconds."""
    changed_s = last_change_s(folder)
    if time.time() - changed_s <= stalled_s:
        return Decision(Action.WAIT, f"{state}: {sign}")
    since = f"{datetime.fromtimestamp(changed_s, UTC):%Y-%m-%d %H:%M} UTC"
    sign = sign.removeprefix(f"{folder}: ").rstrip(".")
    return Decision(Action.REFUSE, f"{folder}: incomplete or damaged, and unchanged since {since}: {sign}.")


def _change_since(db: Connection, last: Row, delivery: Delivery, stamp: str) -> str | None:
    """Say how a delivery differs from what its last run read, if it does. Files are hashed only if stamps differ."""
    if db.scalar(select(inbox_delivery.c.stamp).filter_by(path=last.delivery_path)) == stamp:
        return None
    if (record := inputs.record_of(db, last)) is None:
        return f"has changed since run {last.id}"
    known = known_files(db, last.id, delivery)
    files = (known.get(path) or delivery.hashed(path) for path in delivery.files)
    if not (changes := record.changes(delivery.manifest, files)):
        return None
    return f"has {'changed' if changes.changed or changes.missing else 'grown'} since run {last.id}"


def remember(db: Connection, folder: Path, stamp: str, wanted: Wanted) -> None:
    """Note that a delivery in this state has been dealt with, under these settings."""
    statement = insert(inbox_delivery).values(path=str(folder), stamp=stamp, settings={wanted.inbox: wanted.given})
    merged = inbox_delivery.c.settings.concat(statement.excluded.settings)
    db.execute(statement.on_conflict_do_update(index_elements=["path"], set_={"stamp": stamp, "settings": merged}))


def note_tick(db: Connection, inbox: str, succeeded: bool) -> None:
    times = {"ended_at": func.now()} | ({"succeeded_at": func.now()} if succeeded else {})
    upsert(db, inbox_tick, {"inbox": inbox}, **times)


def forget_ticks(db: Connection, inbox: str) -> None:
    db.execute(delete(inbox_tick).filter_by(inbox=inbox))
