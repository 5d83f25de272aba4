"""The copy of a run on which a replay works, and how its results compare with the original's."""

from collections.abc import Collection
from datetime import timedelta
from pathlib import Path

from sqlalchemy import Connection, Row, delete, func, insert, select

from agis.delivery.folder import MANIFEST_NAME
from agis.delivery.record import changes_on_disk
from agis.errors import AgisError, InputError
from agis.formats.checksums import Checksum
from agis.settings.file import differences

from ..integrity.soundness import shard_checksums
from ..records import inputs, instrument, provenance, runs, seals, sources
from ..records.executions import executions_of
from ..records.final_rows import FinalRows
from ..schema import tables
from ..schema.database import Lock, hold
from ..schema.steps import ACTIVE, AnyStep, Stage, Status
from ..schema.tables import run
from .branching import copy_rows, copy_steps

# These hold times, or say how the work went, and are no results.
_NOT_COMPARED = {
    each.name for each in (tables.step_attempt, tables.solver_pass, tables.solved_shard, tables.input_file)
}


def finished_steps(db: Connection, record: Row) -> list[AnyStep]:
    """Return the steps of a run that a replay can be held against."""
    if record.status in ACTIVE:
        raise InputError(f"Run {record.name!r} is {record.status}. Wait for it to end.")
    if not (steps := [step for step in runs.steps_of(record) if runs.is_done(db, record.id, step)]):
        raise InputError(f"Run {record.name!r} has finished no step, so there is nothing to compare with.")
    if record.status == Status.PRUNED and not all(seals.small_seals(db, record.id, [step]) for step in steps):
        raise InputError(f"Run {record.name!r} is older than seals and has been pruned, so it has left no results.")
    return steps


def require_inputs(db: Connection, record: Row) -> list[str]:
    """Refuse unless every file that a run read is still there as it was. Returns what is worth a note."""
    folder = Path(record.delivery_path)
    instead = f"`agis replay {record.id} --from 2` starts from the store instead."
    if not folder.exists():
        moved = " If it has moved, `agis relocate` records where." * (record.kind == runs.SOLUTION)
        raise AgisError(f"The input of run {record.id}, {folder}, is no longer there.{moved} {instead}")
    changes = changes_on_disk(folder, inputs.input_files(db, record.id))
    if in_data := changes._replace(changed=[name for name in changes.changed if name != MANIFEST_NAME]):
        raise AgisError(f"Step 1 of run {record.id} cannot be computed again. In {folder}, {in_data}. {instead}")
    return [f"{MANIFEST_NAME} has changed since, so the values that the run recorded of it were used."] * bool(changes)


def make_copy(db: Connection, record: Row, reused: Collection[AnyStep]) -> int:
    """Record a run like this one, which publishes nothing and is listed nowhere, and return its id."""
    if reused and record.status == Status.PRUNED:
        raise InputError(f"Run {record.name!r} has been pruned, so a replay must start from step 1.")
    discard_copies(db)
    hold(db, Lock.NAMES)
    keys = ("kind", "delivery_path", "manifest", "settings", "previous_id", "has_added_columns")
    same = {key: getattr(record, key) for key in keys}
    own = {"name": runs.unused_name(db, f"replay of run {record.id}"), "status": Status.QUEUED, "publishes": False}
    copy_id = db.execute(insert(run).values(**same, **own, replay_of=record.id).returning(run.c.id)).scalar_one()
    copy_steps(db, record.id, copy_id, reused)
    return copy_id


def discard_copies(db: Connection, own_id: int | None = None) -> None:
    """Delete this copy, and those that killed replays have left, with all their rows."""
    is_left = (run.c.status == Status.CRASHED) | (run.c.finished_at < func.now() - timedelta(days=1))
    db.execute(delete(run).where(run.c.replay_of.is_not(None), is_left | (run.c.id == own_id)))


def differing_tables(db: Connection, record: Row, copy_id: int, step: AnyStep) -> list[str]:
    """Name the tables in which a step of the copy differs from the original's seals, or without those its rows."""
    sealed = {each.name: each for each in seals.small_seals(db, record.id, [step])}
    differing = []
    for name, rows in seals.small_rows(step).items():
        if name not in _NOT_COMPARED:
            seal = sealed.get(name)
            columns = seal.column_names if seal else rows.column_names
            then = Checksum(seal.n_rows, seal.checksum) if seal else rows.checksum(db, record.id, columns)
            differing += [name] * (rows.checksum(db, copy_id, columns) != then)
    for stage in (None, Stage.PRELIMINARY, Stage.FINAL):
        maker, table = sources.sealed_as(stage)
        if maker == step:
            by_shard = seals.recorded(db, record.id, step, table.name)
            if len(by_shard) < len(inputs.shard_files(db, record.id)):
                by_shard = {n: each for some in shard_checksums(db, record.id, stage) for n, each in some.items()}
            differing += [table.name] * (seals.recorded(db, copy_id, step, table.name) != by_shard)
    if (final := FinalRows.of(record)).step == step:
        now = final._replace(run_id=copy_id).sealed(db)
        differing += [final.table.name] * (now != (final.sealed(db) or final.checksum(db)))
    return differing


def changed_circumstances(db: Connection, record: Row, steps: Collection[AnyStep]) -> list[str]:
    """Name what is not as it was when these steps were computed: code, libraries, processor or warm start."""
    changes, now = [], provenance.versions()
    for maker_id in dict.fromkeys(runs.maker_of(db, record, step).id for step in steps):
        for execution in executions_of(db, maker_id):
            for part, (then, today) in differences(execution.versions, now).items():
                changes.append(f"{provenance.LABELS.get(part, part)} was {then or 'not recorded'}, and is {today}")
    if record.previous_id and not instrument.has_instrument(db, record.previous_id, Stage.PRIMARY):
        changes.append(f"run {record.previous_id}, its warm start, has been pruned together with its instrument")
    return list(dict.fromkeys(changes))


def adopt_rows(db: Connection, record: Row, copy_id: int, step: AnyStep) -> None:
    """Replace the rows of a run's step by those of the copy, which have been found to match the run's seals."""
    is_pruned = runs.find_run(db, record.id, lock=True).status == Status.PRUNED
    own = [rows for rows in seals.results_of(step) if rows.table not in (tables.solver_pass, tables.input_file)]
    if is_pruned:
        own = [rows for rows in own if rows.table.info["role"].gives_start]
    for rows in reversed(own):
        db.execute(delete(rows.table).where(rows.table.c.run_id == record.id, *rows.conditions))
    for rows in own:
        copy_rows(db, rows, copy_id, run_id=record.id)


def forget_unfinished(db: Connection, record: Row, step: AnyStep) -> None:
    """Delete what a step that is not done has stored so far, so that a resumed run begins it afresh."""
    is_idle = db.scalar(select(run.c.status).filter_by(id=record.id).with_for_update(key_share=True)) not in ACTIVE
    if is_idle and not runs.is_done(db, record.id, step):
        for rows in (*reversed(list(seals.results_of(step))), seals.Rows(tables.seal, (tables.seal.c.step == step,))):
            db.execute(delete(rows.table).where(rows.table.c.run_id == record.id, *rows.conditions))
