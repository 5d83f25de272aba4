"""Which process has a run in hand, and whether it is still alive."""

import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import psutil
from sqlalchemy import Connection, Row, delete, func, insert, select, update

from agis.errors import AgisError, InputError

from ..schema.database import upsert
from ..schema.steps import ACTIVE, RESUMABLE, Status
from ..schema.tables import execution, flow_heartbeat, run
from . import audit, provenance, runs

HEARTBEAT_S = 3
_SILENCE_LIMIT = timedelta(minutes=2)
_SILENCE_LIMIT_IF_SEEN = timedelta(hours=1)
_GRACE = timedelta(seconds=30)


def _process_space() -> str:
    """Name the set of processes that this one can see; containers can share a host name without sharing it."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def claim(db: Connection, run_id: int, flow_run_id: str | None = None, who: audit.Who | None = None) -> int:
    """Take a run in hand for this process, and return the number of the execution.

    If the run had stopped, it is logged as resumed by `who`, or else by this process's user.
    """
    record = runs.find_run(db, run_id, lock=True)
    if record.status not in (Status.QUEUED, *RESUMABLE):
        hint = "" if record.status == Status.RUNNING else " `agis resume RUN --from STEP` redoes steps as a new run."
        raise InputError(f"Run {record.name!r} cannot be resumed: its status is {record.status}.{hint}")
    runs.change_run(db, run_id, status=Status.RUNNING, reason=None, finished_at=None, flow_run_id=flow_run_id)
    number = len(executions_of(db, run_id)) + 1
    owner = {"host": socket.gethostname(), "process_space": _process_space(), "pid": os.getpid()}
    values = {"run_id": run_id, "number": number, "flow_run_id": flow_run_id, "versions": provenance.versions()}
    db.execute(insert(execution).values(**owner, **values))
    if record.status in RESUMABLE:
        audit.record(db, audit.Action.RESUME, who or audit.Who.here(), run_id)
    return number


def attach_flow_run(db: Connection, run_id: int, number: int, flow_run_id: str) -> None:
    runs.change_run(db, run_id, flow_run_id=flow_run_id)
    db.execute(update(execution).filter_by(run_id=run_id, number=number).values(flow_run_id=flow_run_id))


def add_versions(db: Connection, run_id: int, number: int, more: Mapping[str, str]) -> None:
    """Record the versions in which an execution's workers differed from its own process."""
    if more:
        versions = provenance.versions() | dict(more)
        db.execute(update(execution).filter_by(run_id=run_id, number=number).values(versions=versions))


def beat(db: Connection, run_id: int, number: int) -> None:
    db.execute(update(execution).filter_by(run_id=run_id, number=number).values(heartbeat_at=func.now()))


def beat_for_flow_run(db: Connection, flow_run_id: str) -> None:
    upsert(db, flow_heartbeat, {"flow_run_id": flow_run_id}, heartbeat_at=func.now())
    db.execute(delete(flow_heartbeat).where(flow_heartbeat.c.heartbeat_at < func.now() - _SILENCE_LIMIT_IF_SEEN))


def release(
    db: Connection, run_id: int, number: int, status: Status, reason: str, cancelled_by: audit.Who | None = None
) -> None:
    """End a run, unless it has ended or another process has taken it over."""
    if runs.find_run(db, run_id, lock=True).status in ACTIVE and number == len(executions_of(db, run_id)):
        if cancelled_by:
            audit.record_cancel(db, run_id, cancelled_by)
        runs.end_run(db, run_id, status, reason)


def require_in_hand(db: Connection, run_id: int, number: int) -> None:
    """Raise unless this execution still has the run, and lock the run until the transaction ends.

    This stops a process that was taken for crashed from writing on.
    """
    if runs.find_run(db, run_id, lock=True).status != Status.RUNNING or number != len(executions_of(db, run_id)):
        raise AgisError(
            f"Run {run_id} was taken for crashed while this process was silent. `agis resume` continues it."
        )


def executions_of(db: Connection, run_id: int) -> list[Row]:
    return list(db.execute(select(execution).filter_by(run_id=run_id).order_by(execution.c.number)))


def run_of_flow_run(db: Connection, flow_run_id: str) -> Row | None:
    earlier = select(execution.c.run_id).filter_by(flow_run_id=flow_run_id)
    is_its_run = (run.c.flow_run_id == flow_run_id) | run.c.id.in_(earlier)
    return db.execute(select(run).where(is_its_run).order_by(run.c.id.desc())).first()


def queued_runs(db: Connection) -> list[Row]:
    """Return the runs that wait for a worker, which cannot claim them during this transaction."""
    waiting = select(run).filter_by(status=Status.QUEUED).where(run.c.flow_run_id.is_not(None))
    return list(db.execute(waiting.with_for_update(skip_locked=True, key_share=True)))


def mark_crashed(db: Connection) -> None:
    """End the runs whose process is gone: at once on this host, and after two silent minutes on another."""
    running = select(run.c.id).filter_by(status=Status.RUNNING).with_for_update(skip_locked=True, key_share=True)
    now = db.execute(select(func.now())).scalar_one()
    for run_id in db.scalars(running).all():
        owner = executions_of(db, run_id)[-1]
        silence = now - owner.heartbeat_at
        if owner.process_space == _process_space():
            is_dead = _is_gone(owner.pid, now - owner.started_at) or silence > _SILENCE_LIMIT_IF_SEEN
        else:
            is_dead = silence > _SILENCE_LIMIT
        if is_dead:
            reason = f"Process {owner.pid} on {owner.host} ended without a word."
            runs.end_run(db, run_id, Status.CRASHED, reason, at=owner.heartbeat_at)


def _is_gone(pid: int, known_for: timedelta) -> bool:
    """Say whether a process has ended. One that is younger than `known_for` has only inherited the number."""
    try:
        process = psutil.Process(pid)
        age_s = time.time() - process.create_time()
        return process.status() == psutil.STATUS_ZOMBIE or age_s < (known_for - _GRACE).total_seconds()
    except psutil.NoSuchProcess:
        return True


def is_abandoned(db: Connection, record: Row | None, flow_run_id: str, run_count: int, since: datetime) -> bool:
    """Say whether nobody is at work on a flow run that has started `run_count` times and last changed `since`."""
    now = db.execute(select(func.now())).scalar_one()
    if record and record.status == Status.RUNNING and record.flow_run_id == flow_run_id:
        return False
    last_beat = db.scalar(select(flow_heartbeat.c.heartbeat_at).filter_by(flow_run_id=flow_run_id))
    if last_beat and now - last_beat < _GRACE:
        return False
    since = max(since, last_beat or since)
    own = [each for each in executions_of(db, record.id) if each.flow_run_id == flow_run_id] if record else []
    # Prefect counts a start some seconds before the process claims the run, if it lives to do so.
    if not (record and own) or len(own) < run_count:
        return now - since > _SILENCE_LIMIT
    # A process that ended its run itself is given time to tell Prefect so.
    return record.status == Status.CRASHED or record.flow_run_id != flow_run_id or now - own[-1].heartbeat_at > _GRACE
