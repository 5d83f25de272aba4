"""A new run that reuses the first steps of another. It gets copies, so either can be pruned alone."""

from pathlib import Path

from sqlalchemy import ColumnElement, Connection, Row, Table, insert, literal, select

from agis.errors import InputError
from agis.instrument.manifest import Manifest
from agis.settings.file import Settings, differences

from ..records import runs
from ..schema import tables
from ..schema.steps import Stage, Status, Step
from .invalidation import first_step_using


def branch_run(db: Connection, parent: Row, first: Step, settings: Settings, name: str | None) -> int:
    """Record a run that is done up to `first`, and return its id. The caller has locked the parent."""
    reused = [step for step in Step if step.number < first.number]
    if reused and parent.status == Status.PRUNED:
        raise InputError(f"Run {parent.name!r} has been pruned, so none of its steps can be reused.")
    if (undone := runs.next_step(db, parent.id)) in reused and undone:
        raise InputError(f"Run {parent.name!r} has not finished step {undone.heading}. Use --from {undone}.")
    changed = differences(Settings.stored(parent.settings).of_a_run(), settings.of_a_run())
    if stale := [(first_step_using(key), key) for key in changed if first_step_using(key) in reused]:
        step, key = min(stale, key=lambda pair: pair[0].number)
        raise InputError(f"The changed setting `{key}` would invalidate step {step.heading}. Use --from {step}.")

    manifest = Manifest.model_validate(parent.manifest)
    links = {"parent_id": parent.id, "previous_id": parent.previous_id}
    run_id = runs.create_run(db, name, Path(parent.delivery_path), manifest, settings, **links)
    stages = [stage for stage in Stage if stage.step in reused]
    for table, role in tables.results():
        if role.made_by is tables.BY_STAGE:
            _copy(db, table, parent.id, {"run_id": run_id}, table.c.stage.in_(stages))
        elif role.made_by in reused:
            _copy(db, table, parent.id, {"run_id": run_id})
    for step in reused:
        attempts = tables.step_attempt
        done = (attempts.c.step == step) & (attempts.c.status == Status.COMPLETED)
        _copy(db, attempts, parent.id, {"run_id": run_id, "attempt": 1, "reused_from": parent.id}, done)
    return run_id


def _copy(db: Connection, table: Table, parent_id: int, replaced: dict[str, int], *conditions: ColumnElement) -> None:
    columns = [literal(replaced[column.name]) if column.name in replaced else column for column in table.c]
    db.execute(
        insert(table).from_select(table.c.keys(), select(*columns).where(table.c.run_id == parent_id, *conditions))
    )
