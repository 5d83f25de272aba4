"""What a tick of a schedule does about each delivery in its inbox."""

import time
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Row, select
from sqlalchemy.dialects.postgresql import insert

from agis.delivery.arrival import last_change_s, still_arriving
from agis.delivery.folder import Delivery, IncompleteDeliveryError
from agis.errors import InputError

from ..records import inputs
from ..records.executions import executions_of
from ..records.runs import SOLUTION
from ..schema.steps import ACTIVE, Status
from ..schema.tables import inbox_delivery, run

# A run that keeps dying, as one does that runs out of memory, is left to the operator.
_MAX_EXECUTIONS = 3
# For how long a delivery lies unchanged before it is read, and before one that is incomplete is refused.
SETTLE_S, STALLED_S = 30.0, 3600.0


class Action(StrEnum):
    RUN = "run"
    RESUME = "resume"
    WAIT = "wait"
    REFUSE = "refuse"
    NOTHING = "nothing"


class Decision(NamedTuple):
    action: Action
    why: str
    last_run: Row | None = None
    stamp: str = ""


def decide(db: Connection, folder: Path, settle_s: float, stalled_s: float = STALLED_S) -> Decision:
    last = db.execute(select(run).filter_by(delivery_path=str(folder), kind=SOLUTION).order_by(run.c.id.desc())).first()
    if last and last.status in ACTIVE:
        return Decision(Action.WAIT, f"run {last.id} is {last.status}")
    try:
        if reason := still_arriving(folder, time.time() - settle_s):
            return _unfinished(folder, "still being copied", reason, max(settle_s, stalled_s))
        delivery = Delivery.open(folder)
        stamp = delivery.stamp()
        change = "new" if last is None else _change_since(db, last, delivery, stamp)
    except (IncompleteDeliveryError, OSError) as error:
        return _unfinished(folder, "not a whole delivery", str(error), max(settle_s, stalled_s))
    except InputError as error:
        return Decision(Action.REFUSE, str(error))
    if change or last is None:
        return Decision(Action.RUN, change or "new", last, stamp)
    if last.status in (Status.CRASHED, Status.INTERRUPTED) and len(executions_of(db, last.id)) < _MAX_EXECUTIONS:
        return Decision(Action.RESUME, f"run {last.id} was {last.status}", last, stamp)
    return Decision(Action.NOTHING, f"unchanged since run {last.id} ({last.status})", last, stamp)


def _unfinished(folder: Path, state: str, sign: str, stalled_s: float) -> Decision:
    """Wait for a delivery only while there is hope that its copy goes on."""
    changed_s = last_change_s(folder)
    if time.time() - changed_s <= stalled_s:
        return Decision(Action.WAIT, f"{state}: {sign}")
    since = f"{datetime.fromtimestamp(changed_s, UTC):%Y-%m-%d %H:%M} UTC"
    sign = sign.removeprefix(f"{folder}: ").rstrip(".")
    return Decision(Action.REFUSE, f"{folder}: incomplete or damaged, and unchanged since {since}: {sign}.")


def _change_since(db: Connection, last: Row, delivery: Delivery, stamp: str) -> str | None:
    """Compare sizes and times first, and read the files only if those differ."""
    if db.scalar(select(inbox_delivery.c.stamp).filter_by(path=last.delivery_path)) == stamp:
        return None
    before, now = set(inputs.input_files(db, last.id)), set(map(delivery.hashed, delivery.files))
    if now == before:
        return None
    return f"{'has grown' if before and before < now else 'has changed'} since run {last.id}"


def remember(db: Connection, folder: Path, stamp: str) -> None:
    """Note that a delivery in this state has been dealt with."""
    statement = insert(inbox_delivery).values(path=str(folder), stamp=stamp)
    db.execute(statement.on_conflict_do_update(index_elements=["path"], set_={"stamp": stamp}))
