"""Runs: making them, finding them, and their attempts at each step."""

import socket
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, false, func, insert, literal, select, update
from sqlalchemy.dialects.postgresql import JSONB

from agis.errors import InputError
from agis.instrument.manifest import Manifest
from agis.kinds.kind import DeliveryKind
from agis.kinds.registry import kind_of_format
from agis.kinds.summaries import Summary
from agis.settings.file import Settings, changed_settings

from ..schema.database import Lock, hold
from ..schema.fit_manifest import FitManifest
from ..schema.step_summaries import summary_from
from ..schema.steps import ACTIVE, RESUMABLE, SOLVED, AnyStep, FitStep, Status, Step
from ..schema.tables import run, step_attempt, store_folder
from . import alerts, audit, seals

LATEST = "latest"
# The kinds of run.
SOLUTION, FIT = "solution", "fit"
_KINDS = {SOLUTION: "a global solution", FIT: "a fit of epoch astrometry"}
# Every run but the copies that a replay works on.
LISTED = select(run).filter_by(replay_of=None).order_by(run.c.id.desc())
_MAX_NAME_LENGTH = 200
_MAX_ID_DIGITS = 18


def home_id(db: Connection) -> str:
    """Return the name of this catalogue's folder in the store, which stays when the home is moved or restored."""
    return db.execute(select(store_folder.c.name)).scalar_one()


def check_name(name: str) -> None:
    if name == LATEST or name.isdecimal():
        raise InputError(f"A run cannot be named {name!r}: numbers are ids, and `{LATEST}` is the newest run.")
    if not (name.strip() and name.isprintable() and len(name) <= _MAX_NAME_LENGTH):
        raise InputError(f"A run's name must be 1 to {_MAX_NAME_LENGTH} printable characters, not {name[:60]!r}.")


def create_run(
    db: Connection, name: str | None, delivery: Path, manifest: Manifest | FitManifest, settings: Settings, **links: Any
) -> int:
    """Record a new run as queued, and return its id.

    A run that stopped without a solution gives up its name, so that a command can simply be repeated.
    """
    hold(db, Lock.NAMES)
    if name is None:
        label = "".join(filter(str.isprintable, manifest.name))[:100].strip() or "run"
        name = unused_name(db, f"{label}-{datetime.now(UTC):%Y%m%d-%H%M%S}")
    check_name(name)
    if holder := db.execute(select(run).filter_by(name=name)).first():
        if holder.status not in (*RESUMABLE, Status.PRUNED):
            raise InputError(f"A run named {name!r} already exists. Choose another name.")
        db.execute(update(run).filter_by(id=holder.id).values(name=unused_name(db, f"{name}~{holder.id}")))
    if isinstance(manifest, Manifest):
        settings = kind_of_format(manifest.format).settings(settings)
    values = {"delivery_path": str(delivery.resolve()), "manifest": manifest.model_dump(mode="json")}
    statement = insert(run).values(name=name, status=Status.QUEUED, settings=settings.of_a_run(), **values, **links)
    run_id = db.execute(statement.returning(run.c.id)).scalar_one()
    seals.seal_small(db, run_id, seals.Besides.REQUEST)
    return run_id


def unused_name(db: Connection, name: str) -> str:
    candidates = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(each for each in candidates if not db.scalar(select(run.c.id).filter_by(name=each)))


def find_run(
    db: Connection, reference: str | int, solved: bool = False, lock: bool = False, kind: str | None = None
) -> Row:
    """Return the run with this name or id, or the latest.

    With `solved` it must have a catalogue. With `lock` its status cannot change during the transaction.
    """
    reference = str(reference)
    query: Select = LISTED.limit(1)
    if reference.isdecimal() and len(reference) <= _MAX_ID_DIGITS:
        query = select(run).filter_by(id=int(reference))
    elif reference != LATEST:
        query = query.where(run.c.name == reference if reference.isprintable() else false())
    elif solved:
        query = query.where(run.c.status.in_(SOLVED), _strips() == literal([], JSONB))
    if kind and reference == LATEST:
        query = query.filter_by(kind=kind)
    found = db.execute(query.with_for_update(key_share=True) if lock else query).first()
    if found is None:
        if reference == LATEST:
            raise InputError(f"There is no {'finished ' * solved}run yet. `agis demo` makes one.")
        raise InputError(f"There is no run {reference!r}. `agis runs` lists them.")
    if kind and found.kind != kind:
        raise InputError(f"Run {found.name!r} is {_KINDS[found.kind]}, and this needs {_KINDS[kind]}.")
    if solved and found.status not in SOLVED:
        raise InputError(f"Run {found.name!r} has no solution: its status is {found.status}.")
    return found


def kind_of_run(record: Row) -> DeliveryKind:
    """Return the kind of delivery of a global solution."""
    return kind_of_format(record.manifest["format"])


def own_settings(record: Row) -> str:
    """Return, as TOML, those of a run's settings that are not the defaults for its kind of delivery."""
    defaults = kind_of_run(record).settings(Settings()) if record.kind == SOLUTION else Settings()
    return changed_settings(defaults.of_a_run(), record.settings)


def strips_of(record: Row) -> list[int]:
    """Return the strips of a split-field solution, and none for any other run."""
    return record.settings["solver"].get("strips", [])


def _strips() -> ColumnElement:
    return func.coalesce(run.c.settings["solver"]["strips"], literal([], JSONB))


def latest_with_strips(db: Connection, parent_id: int, strips: Sequence[int]) -> Row | None:
    query = LISTED.filter_by(parent_id=parent_id).where(_strips() == literal(list(strips), JSONB))
    return db.execute(query).first()


def change_run(db: Connection, run_id: int, **values: Any) -> None:
    db.execute(update(run).filter_by(id=run_id).values(**values))


def end_run(db: Connection, run_id: int, status: Status, reason: str | None = None, at: datetime | None = None) -> None:
    """End a run that is queued or running, and with it any attempt at a step."""
    still_active = update(run).filter_by(id=run_id).where(run.c.status.in_(ACTIVE))
    if db.execute(still_active.values(status=status, reason=reason, finished_at=at or func.clock_timestamp())).rowcount:
        alerts.note_ending(db, run_id)
        outcome = {"status": status, "note": reason}
        if status in SOLVED:
            seals.seal_small(db, run_id, seals.Besides.ENDING)
            outcome["seals"] = seals.fingerprint(db, run_id)
        audit.record(db, audit.Action.FINISH, audit.starter_of(db, run_id)._replace(reason=None), run_id, **outcome)
    if status in RESUMABLE:
        _end_open_attempts(db, run_id, status, reason, at)


def _end_open_attempts(
    db: Connection, run_id: int, status: Status, error: str | None, at: datetime | None = None
) -> None:
    still_open = update(step_attempt).filter_by(run_id=run_id, status=Status.RUNNING)
    finished_at = func.greatest(step_attempt.c.started_at, at or func.clock_timestamp())
    db.execute(still_open.values(status=status, error=error, finished_at=finished_at))


def _stored_summary(db: Connection, run_id: int, step: AnyStep) -> dict[str, Any] | None:
    return db.scalar(select(step_attempt.c.summary).filter_by(run_id=run_id, step=step, status=Status.COMPLETED))


def is_done(db: Connection, run_id: int, step: AnyStep) -> bool:
    return _stored_summary(db, run_id, step) is not None


def summary_of(db: Connection, run_id: int, step: AnyStep) -> Summary:
    """Return the summary of a step that is done."""
    return summary_from(step, _stored_summary(db, run_id, step) or {}, find_run(db, run_id).manifest)


def solved_only_candidates(db: Connection, run_id: int) -> bool:
    return bool((_stored_summary(db, run_id, Step.PRELIMINARY) or {}).get("only_candidates"))


def steps_of(record: Row) -> list[AnyStep]:
    return [*FitStep] if record.kind == FIT else [*Step]


def next_step(db: Connection, run_id: int) -> AnyStep | None:
    return next((step for step in steps_of(find_run(db, run_id)) if not is_done(db, run_id, step)), None)


def maker_of(db: Connection, record: Row, step: AnyStep) -> Row:
    """Return the run that computed a step: this one, or the ancestor from which it was reused."""
    reused = select(step_attempt.c.reused_from).filter_by(step=step, status=Status.COMPLETED)
    while ancestor_id := db.scalar(reused.filter_by(run_id=record.id)):
        record = find_run(db, ancestor_id)
    return record


def begin_attempt(db: Connection, run_id: int, step: AnyStep, flow_run_id: str | None) -> int:
    _end_open_attempts(db, run_id, Status.FAILED, "The catalogue could not be reached.")
    earlier = select(func.count(step_attempt.c.attempt)).filter_by(run_id=run_id, step=step)
    attempt = 1 + db.execute(earlier).scalar_one()
    values = {"status": Status.RUNNING, "host": socket.gethostname(), "flow_run_id": flow_run_id}
    db.execute(insert(step_attempt).values(run_id=run_id, step=step, attempt=attempt, **values))
    return attempt


def end_attempt(db: Connection, run_id: int, step: AnyStep, attempt: int, status: Status, **outcome: Any) -> None:
    still_open = update(step_attempt).filter_by(run_id=run_id, step=step, attempt=attempt, status=Status.RUNNING)
    db.execute(still_open.values(status=status, finished_at=func.clock_timestamp(), **outcome))
