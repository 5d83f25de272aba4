"""Runs, their attempts at each step, and publication."""

import socket
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, Select, func, insert, select, update
from sqlalchemy.dialects import postgresql

from agis.errors import InputError
from agis.instrument.manifest import Manifest

from .database import Lock, hold
from .settings import Settings
from .steps import Status, Step
from .tables import publication, run, step_attempt

LATEST = "latest"
_MAX_NAME_LENGTH = 200
_MAX_ID_DIGITS = 18

Summary = Mapping[str, Any]


def check_name(name: str) -> None:
    if name == LATEST or name.isdecimal():
        raise InputError(f"A run cannot be named {name!r}: numbers are ids, and `{LATEST}` is the newest run.")
    if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
        raise InputError(f"A run's name must be 1 to {_MAX_NAME_LENGTH} printable characters, not {name[:60]!r}.")


def create_run(
    db: Connection,
    name: str | None,
    delivery: Path,
    manifest: Manifest,
    settings: Settings,
    versions: Mapping[str, str],
    previous_id: int | None,
) -> int:
    """Record a new run, and return its id. Only a run that did not complete gives up its name."""
    label = "".join(filter(str.isprintable, manifest.name))[:100].strip() or "run"
    stamp = f"{label}-{datetime.now(UTC):%Y%m%d-%H%M%S}"
    values = {
        "status": Status.RUNNING,
        "delivery_path": str(delivery.resolve()),
        "manifest": manifest.model_dump(mode="json"),
        "settings": settings.of_a_run(),
        "versions": dict(versions),
        "previous_id": previous_id,
    }
    for candidate in [name] if name else [stamp, *(f"{stamp}-{number}" for number in range(2, 100))]:
        statement = postgresql.insert(run).values(name=candidate, **values).on_conflict_do_nothing()
        if run_id := db.scalar(statement.returning(run.c.id)):
            return run_id
    raise InputError(f"A run named {candidate!r} already exists. Choose another --name.")


def find_run(db: Connection, reference: str | int, completed: bool = False) -> Row:
    """Return the run with this name or id, or the latest. With `completed`, it must have a catalogue."""
    reference = str(reference)
    query: Select = select(run).order_by(run.c.id.desc()).limit(1)
    if reference.isdecimal() and len(reference) <= _MAX_ID_DIGITS:
        query = query.where(run.c.id == int(reference))
    elif reference != LATEST:
        query = query.where(run.c.name == reference if reference.isprintable() else run.c.name.is_(None))
    elif completed:
        query = query.where(run.c.status == Status.COMPLETED)
    found = db.execute(query).first()
    if found is None:
        if reference == LATEST:
            raise InputError(f"There is no {'completed ' * completed}run yet. `agis demo` makes one.")
        raise InputError(f"There is no run {reference!r}. `agis runs` lists them.")
    if completed and found.status != Status.COMPLETED:
        raise InputError(f"Run {found.name!r} has no solution: its status is {found.status}.")
    return found


def end_run(db: Connection, run_id: int, status: Status, error: str | None = None) -> None:
    """End a run that is still running, and with it any attempt that is."""
    for table, key in ((run, run.c.id), (step_attempt, step_attempt.c.run_id)):
        still_running = update(table).where(key == run_id, table.c.status == Status.RUNNING)
        db.execute(still_running.values(status=status, error=error, finished_at=func.clock_timestamp()))


def is_done(db: Connection, run_id: int, step: Step) -> bool:
    return summary_of(db, run_id, step) is not None


def summary_of(db: Connection, run_id: int, step: Step) -> Summary | None:
    attempts = step_attempt.c
    done = (attempts.run_id == run_id) & (attempts.step == step) & (attempts.status == Status.COMPLETED)
    return db.scalar(select(attempts.summary).where(done))


def begin_attempt(db: Connection, run_id: int, step: Step, flow_run_id: str | None) -> int:
    attempts = step_attempt.c
    attempt = 1 + db.execute(select(func.count()).where(attempts.run_id == run_id, attempts.step == step)).scalar_one()
    values = {"status": Status.RUNNING, "host": socket.gethostname(), "flow_run_id": flow_run_id}
    db.execute(insert(step_attempt).values(run_id=run_id, step=step, attempt=attempt, **values))
    return attempt


def end_attempt(db: Connection, run_id: int, step: Step, attempt: int, status: Status, **outcome: Any) -> None:
    attempts = step_attempt.c
    this = (attempts.run_id == run_id) & (attempts.step == step) & (attempts.attempt == attempt)
    still_running = update(step_attempt).where(this, attempts.status == Status.RUNNING)
    db.execute(still_running.values(status=status, finished_at=func.clock_timestamp(), **outcome))


def published_run_id(db: Connection) -> int | None:
    return db.scalar(select(publication.c.run_id).order_by(publication.c.id.desc()).limit(1))


def publish(db: Connection, run_id: int) -> None:
    """Make a run's catalogue the one that `gaia_source` shows, once this transaction commits."""
    hold(db, Lock.PUBLICATION)
    db.execute(insert(publication).values(run_id=run_id))
