"""Freeing the space of old runs. A pruned run keeps its provenance, so no line of descent breaks."""

import time
from collections.abc import Sequence

from sqlalchemy import Connection, Row, delete, func, select, union

from agis.errors import InputError
from agis.formats.store import ArrayStore

from ..records import runs
from ..schema import tables
from ..schema.database import Lock, hold
from ..schema.steps import ACTIVE, RESUMABLE, Status, Step
from ..schema.tables import execution, run
from .publication import published_runs

# Allows for clocks that differ between the hosts that share the store.
_CLOCK_MARGIN_S = 600


def choose(db: Connection, references: Sequence[str], keep: int | None) -> list[Row]:
    """Return the named runs, or all but the newest `keep`, and lock out whatever would make one needed."""
    unpruned = select(run).where(run.c.status != Status.PRUNED).order_by(run.c.id.desc())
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


def prune(db: Connection, run_id: int) -> None:
    for table, role in reversed(tables.results()):
        if not role.outlasts_pruning:
            db.execute(delete(table).filter_by(run_id=run_id))
    runs.change_run(db, run_id, status=Status.PRUNED)


def sweep_store(db: Connection, store: ArrayStore) -> int:
    """Delete the files that no run lists, and return their size in bytes.

    Step 1 lists its files only as it ends, so whatever is as new as a running run is left.
    """
    now_s, now = time.time(), db.execute(select(func.now())).scalar_one()
    running = select(func.min(execution.c.started_at)).join_from(execution, run).where(run.c.status == Status.RUNNING)
    oldest = db.scalar(running)
    listings = tables.shard, tables.stored_table, tables.drawn_shard
    listed = set(db.scalars(union(*(select(table.c.sha256) for table in listings))))
    return store.sweep(listed, now_s - (now - oldest).total_seconds() - _CLOCK_MARGIN_S if oldest else now_s - 1)
