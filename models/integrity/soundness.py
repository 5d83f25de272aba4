"""Checking a run against what was recorded of it: its rows, its files, and its entries in the audit log."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Row, func, select

from agis.formats.checksums import Checksum
from agis.formats.store import ArrayStore

from ..records import audit, inputs, instrument, reports, runs, seals, sources
from ..records.audit import Action
from ..records.final_rows import FinalRows
from ..records.seals import BEYOND_REPAIR, SAMPLE, Besides, Damage
from ..schema import tables
from ..schema.steps import SOLVED, Stage, Status, Step
from .unsealed import unsealed_damage, unsealed_limits

_SHARDS_AT_ONCE = 16
_BY_SOURCE = (None, Stage.PRELIMINARY, Stage.FINAL)


class Verdict(NamedTuple):
    """What was checked, what is wrong, and what could not be checked."""

    checked: list[str]
    damage: list[Damage]
    limits: list[str]


def verify_run(db: Connection, store: ArrayStore, report_folders: Path, record: Row) -> Verdict:
    """Check everything of a run. Give it a snapshot, so that a run at work or a pruning cannot look like damage."""
    damage = [*row_damage(db, record), *file_damage(db, store, record.id)]
    damage += [*reports.report_damage(db, record.id, report_folders / str(record.id)), *log_damage(db, record)]
    n_files, limits = len(_files_of(db, record.id)), unsealed_limits(db, record, report_folders / str(record.id))
    checked = [f"{n_files:,} files in the store, against their SHA-256"] * bool(n_files)
    if seals.small_seals(db, record.id):
        checked.append("its rows in the catalogue, against their seals")
    if reports.sealed_sha256(db, record.id):
        checked.append("its validation report")
    if record.status == Status.PRUNED:
        limits.append("It has been pruned, so only what pruning keeps was checked.")
    if record.previous_id and instrument.has_instrument(db, record.previous_id, Stage.PRIMARY):
        checked.append(f"the instrument of run {record.previous_id}, from which it starts")
        for each in start_damage(db, store, start_id := record.previous_id):
            problem = f"In its warm start: {each.problem} `agis verify {start_id} --repair` mends that."
            damage.append(each._replace(step=BEYOND_REPAIR, problem=problem))
    return Verdict([*checked, "the audit log"], list(dict.fromkeys(damage)), limits)


def require_sound(db: Connection, record: Row) -> None:
    """Raise `DamageError` unless all of a run's rows are as they were written."""
    seals.require_none(record.id, row_damage(db, record))


def row_damage(db: Connection, record: Row) -> list[Damage]:
    """Return what is wrong with any of a run's rows in the catalogue. It reads them all."""
    damage = small_damage(db, record)
    if record.status != Status.PRUNED:
        damage += [each for stage in _BY_SOURCE for each in shard_damage(db, record, stage)]
        damage += FinalRows.of(record).damage(db)
    return list(dict.fromkeys(damage))


def small_damage(db: Connection, record: Row) -> list[Damage]:
    """Check all but the tables with a row for each source, which are checked as they are loaded."""
    if record.status == Status.PRUNED:
        kept = _names_kept(with_start=instrument.has_instrument(db, record.id, Stage.PRIMARY))
    else:
        kept = {each.name for each in seals.small_seals(db, record.id)} - {SAMPLE}
    damage = [*seals.broken(db, record.id, only=kept), *_ending_damage(db, record), *unsealed_damage(db, record)]
    for table, role in tables.results():
        if role.made_by is tables.BY_STAGE and table is not tables.source_solution:
            strays = select(table.c.stage).filter_by(run_id=record.id).where(table.c.stage.not_in(list(Stage)))
            if db.execute(strays.limit(1)).first():
                problem = f"The table `{table.name}` has rows of no known stage."
                damage.append(Damage(BEYOND_REPAIR, table.name, problem))
    return damage


def start_damage(db: Connection, store: ArrayStore, run_id: int) -> list[Damage]:
    """Check what a warm start, or a use of a run's calibration, reads."""
    files = ((Step.PREPROCESS, digest) for digest in inputs.stored_tables(db, run_id).values())
    return [*seals.broken(db, run_id, only=_names_kept(with_start=True)), *_damaged(store, list(files))]


def _names_kept(with_start: bool) -> set[str]:
    results = (table for table, role in tables.results() if role.outlasts_pruning or (with_start and role.gives_start))
    return {table.name for table in (*results, tables.run, tables.execution, tables.step_attempt)}


def shard_checksums(db: Connection, run_id: int, stage: Stage | None) -> Iterator[dict[int, Checksum]]:
    """Yield, for a few shards at a time, the checksums of the solutions of a stage, or for None of the sources."""
    shards = [each.shard for each in inputs.shard_files(db, run_id)]
    for first in range(0, len(shards), _SHARDS_AT_ONCE):
        found = sources.read_shards(db, run_id, stage, shards[first : first + _SHARDS_AT_ONCE])
        yield {shard: Checksum.of_records(records) for shard, records in found.items()}


def shard_damage(db: Connection, record: Row, stage: Stage | None) -> list[Damage]:
    step, table = sources.sealed_as(stage)
    damage, n_read = list[Damage](), 0
    if not (runs.is_done(db, record.id, Step.PREPROCESS) and seals.recorded(db, record.id, step, table.name)):
        return damage
    for found in shard_checksums(db, record.id, stage):
        damage += seals.broken_shards(db, record.id, step, table, found)
        n_read += sum(each.n_rows for each in found.values())
    own = select(func.count(table.c.source_id)).filter_by(run_id=record.id, **({"stage": stage} if stage else {}))
    if not damage and db.scalar(own) != n_read:
        damage.append(Damage(step, table.name, f"The table `{table.name}` has rows that belong to no shard."))
    return damage


def _files_of(db: Connection, run_id: int) -> list[tuple[str, str]]:
    """Return each listed file's maker and name."""
    listed = inputs.listed_files().c
    return sorted(set(map(tuple, db.execute(select(listed.maker, listed.sha256).where(listed.run_id == run_id)))))


def file_damage(db: Connection, store: ArrayStore, run_id: int) -> list[Damage]:
    return _damaged(store, _files_of(db, run_id))


def _damaged(store: ArrayStore, files: list[tuple[str, str]]) -> list[Damage]:
    problems = ((maker, digest, store.problem_with(digest)) for maker, digest in files)
    return [Damage(maker, digest, problem, is_file=True) for maker, digest, problem in problems if problem]


def _ending_damage(db: Connection, record: Row) -> list[Damage]:
    """Hold a run's status and seals against the entry with which it ended."""
    entry = audit.latest(db, record.id, Action.FINISH)
    ending = entry.details if entry else {}
    problems = []
    if "seals" in ending:
        if ending["seals"] != seals.fingerprint(db, record.id):
            problems.append("Its seals are not those that the audit log has for it.")
        if record.status != (Status.PRUNED if audit.latest(db, record.id, Action.PRUNE) else ending["status"]):
            problems.append(f"Its status is {record.status}, but by the audit log it ended as {ending['status']}.")
    elif not record.replay_of and (
        seals.small_seals(db, record.id, [Besides.ENDING]) or (record.status in SOLVED and entry)
    ):
        problems.append("The audit log does not show that it reached its end.")
    return [Damage(BEYOND_REPAIR, tables.run.name, problem) for problem in problems]


def log_damage(db: Connection, record: Row) -> list[Damage]:
    """Check the log's chain, and that it accounts for every publication of the run's delivery."""
    problems = []
    if entry_id := audit.first_broken_entry(db):
        problems.append(f"Entry {entry_id} of the audit log was altered, or the one before it removed.")
    own = set(db.scalars(select(tables.run.c.id).filter_by(delivery_path=record.delivery_path)))
    published = tables.publication.c
    since = select(tables.audit_state.c.last_unlogged_publication).scalar_subquery()
    rows = {tuple(each) for each in db.execute(select(published.id, published.run_id).where(published.id > since))}
    logged = {(each.details.get("publication_id"), each.run_id) for each in audit.entries(db, None, audit.PUBLICATIONS)}
    for run_id in sorted({run_id for _, run_id in rows ^ logged} & own):
        problems.append(f"The table `publication` and the audit log disagree on when run {run_id} was published.")
    return [Damage(BEYOND_REPAIR, tables.audit_log.name, problem) for problem in problems]
