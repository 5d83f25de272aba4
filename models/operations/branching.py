"""A new run that reuses the first steps of another. It gets copies, so either can be pruned alone."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, insert, literal, select

from agis.delivery.record import Changes
from agis.errors import InputError
from agis.instrument.manifest import Manifest
from agis.kinds.registry import open_delivery
from agis.settings.file import Settings

from ..integrity.unsealed import unsealed_damage
from ..records import audit, inputs, runs, seals
from ..records.seals import Rows
from ..schema.invalidation import first_step_using
from ..schema.steps import AnyStep, Status, Step
from ..schema.tables import seal, step_attempt
from .deliveries import require_in_place


def branch_run(
    db: Connection,
    parent: Row,
    first: Step,
    settings: Settings,
    name: str | None,
    who: audit.Who | None = None,
    publishes: bool = True,
) -> int:
    """Record a run that is done up to `first`, and return its id. The caller has locked the parent."""
    reused = [step for step in Step if step.number < first.number]
    if reused and parent.status == Status.PRUNED:
        raise InputError(f"Run {parent.name!r} has been pruned, so none of its steps can be reused.")
    if (undone := runs.next_step(db, parent.id)) in reused and undone:
        raise InputError(f"Run {parent.name!r} has not finished step {undone.heading}. Use --from {undone}.")
    changed = settings.changes_from(parent.settings)
    only_candidates = Step.PRELIMINARY in reused and runs.solved_only_candidates(db, parent.id)
    if stale := [(step, key) for key in changed if (step := first_step_using(key, only_candidates)) in reused]:
        step, key = min(stale, key=lambda pair: pair[0].number)
        raise InputError(f"The changed setting `{key}` would invalidate step {step.heading}. Use --from {step}.")
    if Step.SECONDARY in reused:
        seals.require_none(parent.id, unsealed_damage(db, parent))
    if not reused and (record := inputs.record_of(db, parent)):
        require_unchanged(parent, record.plain_changes(open_delivery(require_in_place(parent))))

    manifest = Manifest.model_validate(parent.manifest)
    links = {"parent_id": parent.id, "previous_id": parent.previous_id, "publishes": publishes}
    run_id = runs.create_run(db, name, Path(parent.delivery_path), manifest, settings, **links)
    copy_steps(db, parent.id, run_id, reused)
    facts = {"parent_id": parent.id, "from_step": first, "changed": changed, "publishes": publishes}
    audit.record(db, audit.Action.REDO, who or audit.Who.here(), run_id, **facts)
    return run_id


def require_unchanged(record: Row, changes: Changes) -> None:
    """Refuse to redo a run on other data than it had."""
    if changes:
        raise InputError(
            f"{record.delivery_path} is no longer what the run to be redone read: {changes}. "
            "`agis run` solves a delivery as it is now."
        )


def copy_steps(db: Connection, from_id: int, to_id: int, steps: Iterable[AnyStep]) -> None:
    """Copy finished steps, with their seals, so that damage to the originals shows in the copies too."""
    for step in steps:
        for rows in (*seals.results_of(step), Rows(seal, (seal.c.step == step,))):
            copy_rows(db, rows, from_id, run_id=to_id)
        done = Rows(step_attempt, (step_attempt.c.step == step, step_attempt.c.status == Status.COMPLETED))
        copy_rows(db, done, from_id, run_id=to_id, attempt=1, reused_from=from_id)


def copy_rows(db: Connection, rows: Rows, from_id: int, **replaced: Any) -> None:
    table = rows.table
    columns = [literal(replaced[column.name]) if column.name in replaced else column for column in table.c]
    originals = select(*columns).where(table.c.run_id == from_id, *rows.conditions)
    db.execute(insert(table).from_select(table.c.keys(), originals))
