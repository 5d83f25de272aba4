"""Freeing the space of old runs. A pruned run keeps its provenance, and the warm start of any run that stays."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, Engine, Row, delete, func, select

from agis.errors import InputError
from agis.formats.store import ArrayStore

from ..records import audit, runs
from ..records.inputs import listed_files
from ..schema import tables
from ..schema.database import Lock, hold
from ..schema.steps import ACTIVE, RESUMABLE, Status, Step
from ..schema.tables import execution, run
from .publication import published_runs
from .replaying import discard_copies

# Allows for clocks that differ between the hosts that share the store.
_CLOCK_MARGIN_S = 600


class Pruned(NamedTuple):
    runs: list[Row]
    freed_bytes: int | None  # None if nothing was really done

    def lines(self) -> list[str]:
        verb = "Would prune" if self.freed_bytes is None else "Pruned"
        told = [f"{verb} run {each.id}, {each.name}." for each in self.runs] or ["There is no run to prune."]
        return told if self.freed_bytes is None else [*told, f"Freed {self.freed_bytes / 1e6:,.0f} MB of files."]


def check_choice(references: Sequence[str], keep: int | None) -> None:
    if bool(references) == (keep is not None) or (keep or 0) < 0:
        raise InputError("Name the runs to prune, or give --keep N with N zero or more.")


def prune_runs(
    catalogue: Engine, store: ArrayStore, references: Sequence[str], keep: int | None, dry_run: bool, who: audit.Who
) -> Pruned:
    with catalogue.begin() as db:
        chosen = choose(db, references, keep)
        if dry_run:
            return Pruned(chosen, None)
        discard_copies(db)
        _delete_results(db, [each.id for each in chosen])
        for each in chosen:
            audit.record(db, audit.Action.PRUNE, who, each.id, status_before=each.status)
    with catalogue.connect() as db:
        return Pruned(chosen, sweep_store(db, store))


def choose(db: Connection, references: Sequence[str], keep: int | None) -> list[Row]:
    """Return the named runs, or all but the newest `keep`, and lock out whatever would make one needed."""
    unpruned = runs.LISTED.where(run.c.status != Status.PRUNED)
    everything = db.execute(unpruned.with_for_update(key_share=True)).all()
    # After the runs, as step 7 takes them: the other order could deadlock with it.
    hold(db, Lock.PUBLICATION)
    named = {runs.find_run(db, reference).id for reference in references}
    # Split-field solutions do not count, and stay as long as the run that they are of.
    halves = {each.id: each.parent_id for each in everything if each.parent_id and runs.strips_of(each)}
    newest = [each.id for each in everything if each.id not in halves][:keep]
    older = [each for each in everything if halves.get(each.id, each.id) not in newest]
    wanted = [each for each in everything if each.id in named] if keep is None else older

    needed = dict.fromkeys(published_runs(db).values(), "it is published")
    needed |= {each.id: f"it is {each.status}" for each in everything if each.status in ACTIVE}
    # Newest first, so that whether a run stays is known before the run that it starts from is reached.
    for each in everything:
        stays = each.id in needed or each not in wanted
        is_unfinished = each.status in (*ACTIVE, *RESUMABLE)
        if stays and is_unfinished and each.previous_id and not runs.is_done(db, each.id, Step.PRELIMINARY):
            needed.setdefault(each.previous_id, f"the unfinished run {each.id} starts from it")
    if refused := [each for each in wanted if each.id in needed and keep is None]:
        raise InputError(f"Run {refused[0].name!r} cannot be pruned: {needed[refused[0].id]}.")
    return [each for each in wanted if each.id not in needed]


def _delete_results(db: Connection, run_ids: Sequence[int]) -> None:
    """Mark runs as pruned and delete their rows. A pruned run's instrument goes once no kept run starts from it."""
    for run_id in run_ids:
        runs.change_run(db, run_id, status=Status.PRUNED)
    starts = select(run.c.previous_id).where(run.c.status != Status.PRUNED, run.c.previous_id.is_not(None))
    pruned = set(db.scalars(select(run.c.id).filter_by(status=Status.PRUNED)))
    unneeded = sorted(pruned - set(db.scalars(starts)))
    for table, role in reversed(tables.results()):
        if not role.outlasts_pruning:
            db.execute(delete(table).where(table.c.run_id.in_(unneeded if role.gives_start else run_ids)))


def sweep_store(db: Connection, store: ArrayStore) -> int:
    """Delete the files that no run lists, and return their size in bytes.

    Step 1 lists its files only as it ends, so whatever is as new as a running run is left.
    """
    now_s, now = time.time(), db.execute(select(func.now())).scalar_one()
    running = select(func.min(execution.c.started_at)).join_from(execution, run).where(run.c.status == Status.RUNNING)
    oldest = db.scalar(running)
    listed = set(db.scalars(select(listed_files().c.sha256)))
    return store.sweep(listed, now_s - (now - oldest).total_seconds() - _CLOCK_MARGIN_S if oldest else now_s - 1)
