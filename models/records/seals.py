"""Seals: checksums of a run's rows, committed together with them and compared before they are used.

The tables with a row for each source are sealed from the values in memory, a shard at a time. The others are
small, and are sealed by reading them back.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    Connection,
    Integer,
    Row,
    Table,
    Text,
    any_,
    bindparam,
    delete,
    func,
    literal_column,
    select,
)
from sqlalchemy.dialects.postgresql import aggregate_order_by, insert

from agis.errors import DamageError
from agis.formats.checksums import Checksum

from ..schema import tables
from ..schema.bulk import BinaryQuery
from ..schema.steps import STEPS, AnyStep, FitStep, Stage, Status, Step
from ..schema.tables import catalogue_source, execution, run, seal, step_attempt

WHOLE = -1
# In place of the step of something damaged that cannot be computed again.
BEYOND_REPAIR = "beyond repair"
# The gate compares a new catalogue with this many sources of the published one.
SAMPLED_SOURCES = 20_000
SAMPLE = "catalogue_sample"
_ROWS_PER_PIECE = 1000
_BY_SHARD = (tables.source, tables.source_solution, catalogue_source, tables.fitted_source, tables.orbit_source)
# The steps of a recorded fit write into the tables of these.
_LIKE: dict[str, Step] = {FitStep.INGEST: Step.PREPROCESS, FitStep.FIT: Step.SECONDARY}


class Besides(StrEnum):
    """What is sealed besides the results of the steps."""

    REQUEST = "request"
    ENDING = "ending"
    # These two can be made again after a run has ended.
    DRAWS = "draws"
    REPORT = "report"


class Damage(NamedTuple):
    """Something of a run that is not as it was written. `step` is the one that made it, or one of `Besides`."""

    step: str
    name: str
    problem: str
    is_file: bool = False


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a run that one seal covers."""

    table: Table
    conditions: tuple[ColumnElement, ...] = ()
    columns: tuple[str, ...] = ()

    @property
    def column_names(self) -> list[str]:
        return list(self.columns) or [column.name for column in self.table.c if column.name != "run_id"]

    def checksum(self, db: Connection, run_id: int, column_names: Sequence[str]) -> Checksum:
        """Return the SHA-256 of the rows as PostgreSQL sends them, which is the same on every server and version."""
        n_rows, digest = 0, sha256()
        for count, piece in _in_pieces(self, tuple(column_names)).rows(db, run_id=run_id):
            n_rows += count
            digest.update(piece)
        return Checksum(n_rows, digest.hexdigest())


@cache
def _in_pieces(rows: Rows, column_names: tuple[str, ...]) -> BinaryQuery:
    """Return a query for the rows' count and bytes in the order of their keys, joined into pieces by the server."""
    # A row at a time is slow, and no single value may exceed 1 GB.
    run_key, *keys = rows.table.primary_key
    order = [key.collate("C") if isinstance(key.type, Text) else key for key in keys]
    sent = func.record_send(func.row(*rows.table.c[column_names])).label("bytes")
    numbered = select(sent, func.row_number().over(order_by=order or None).label("number"))
    each = numbered.where(run_key == bindparam("run_id"), *rows.conditions).subquery().c
    rows_per_piece = rows.table.info.get("rows_per_piece", _ROWS_PER_PIECE)
    piece = each.number.op("/")(literal_column(str(rows_per_piece)))
    joined = func.string_agg(each.bytes, aggregate_order_by(literal_column("''"), each.number))
    return BinaryQuery(select(func.count(), joined).group_by(piece).order_by(piece))


# These run for every shard, so they are built once.
_PUT = insert(seal).on_conflict_do_update(
    index_elements=list(seal.primary_key),
    set_={name: insert(seal).excluded[name] for name in ("n_rows", "checksum", "column_names")},
)
_RECORDED = select(*seal.c["shard", "n_rows", "checksum"]).filter_by(
    **{key: bindparam(key) for key in ("run_id", "step", "name")}
)
_OF_SHARDS = _RECORDED.where(seal.c.shard == any_(bindparam("shards", type_=ARRAY(Integer))))
_LASTING = Rows(seal, (seal.c.step.not_in([str(Besides.DRAWS), str(Besides.REPORT)]),))


def results_of(step: AnyStep) -> Iterator[Rows]:
    """Yield all the rows that a step makes, parents before their children."""
    like = _LIKE.get(step, step)
    stages = [str(stage) for stage in Stage if stage.step == like]
    for table, role in tables.results():
        if role.made_by is tables.BY_STAGE and stages:
            yield Rows(table, (table.c.stage.in_(stages),))
        elif role.made_by in (step, like) and table is not tables.drawn_shard:
            yield Rows(table)


@cache
def small_rows(step: str) -> dict[str, Rows]:
    """Return what is sealed by reading it back, by the seal's name."""
    if step in STEPS:
        done = (step_attempt.c.step == str(step), step_attempt.c.status == str(Status.COMPLETED))
        own = [*results_of(STEPS[step]), Rows(step_attempt, done, ("host", "started_at", "summary"))]
        return {rows.table.name: rows for rows in own if rows.table not in _BY_SHARD}
    compared = ("source_id", "parallax", "parallax_error", "pmra", "pmra_error", "pmdec", "pmdec_error")
    besides: dict[str, dict[str, Rows]] = {
        Besides.REQUEST: {"run": Rows(run, (), ("kind", "manifest", "settings", "previous_id", "parent_id"))},
        Besides.ENDING: {
            "run": Rows(run, (), ("solution_id",)),
            "execution": Rows(execution, (), ("number", "host", "versions", "started_at")),
            SAMPLE: Rows(catalogue_source, (catalogue_source.c.random_index < SAMPLED_SOURCES,), compared),
        },
        Besides.DRAWS: {"drawn_shard": Rows(tables.drawn_shard)},
    }
    return besides.get(step, {})


def put(db: Connection, run_id: int, step: str, name: str, checksum: Checksum) -> None:
    """Store the seal of something as a whole, in place of any that it had."""
    put_shards(db, run_id, step, name, {WHOLE: checksum})


def put_shards(
    db: Connection,
    run_id: int,
    step: str,
    name: str,
    by_shard: Mapping[int, Checksum],
    columns: list[str] | None = None,
) -> None:
    """Store a seal for each shard. `columns` are those that the seal of a small table covers."""
    key = {"run_id": run_id, "step": step, "name": name, "column_names": columns}
    db.execute(_PUT, [key | {"shard": n, "n_rows": x.n_rows, "checksum": x.value} for n, x in by_shard.items()])


def forget(db: Connection, run_id: int, step: str, name: str) -> None:
    db.execute(delete(seal).filter_by(run_id=run_id, step=step, name=name))


def recorded(
    db: Connection, run_id: int, step: str, name: str, shards: Collection[int] | None = None
) -> dict[int, Checksum]:
    """Return the seals of one name by their shard. A run of an earlier release has none."""
    key = {"run_id": run_id, "step": step, "name": name}
    rows = db.execute(_RECORDED, key) if shards is None else db.execute(_OF_SHARDS, key | {"shards": list(shards)})
    return {shard: Checksum(*rest) for shard, *rest in rows}


def seal_small(db: Connection, run_id: int, step: str, only: Collection[str] | None = None) -> None:
    for name, rows in small_rows(step).items():
        if only is None or name in only:
            put_shards(db, run_id, step, name, {WHOLE: rows.checksum(db, run_id, rows.column_names)}, rows.column_names)


def small_seals(db: Connection, run_id: int, steps: Collection[str] | None = None) -> list[Row]:
    query = select(seal).filter_by(run_id=run_id).where(seal.c.column_names.is_not(None)).order_by("step", "name")
    return list(db.execute(query if steps is None else query.where(seal.c.step.in_(steps))))


def broken(
    db: Connection, run_id: int, steps: Collection[str] | None = None, only: Collection[str] | None = None
) -> list[Damage]:
    """Compare a run's small rows with their seals: all, or those of some steps, or of some names."""
    found = []
    for each in small_seals(db, run_id, steps):
        rows = small_rows(each.step).get(each.name)
        if only is None or each.name in only:
            is_readable = rows is not None and set(each.column_names) <= set(rows.table.c.keys())
            now = rows.checksum(db, run_id, each.column_names) if rows and is_readable else Checksum()
            if now != (then := Checksum(each.n_rows, each.checksum)):
                found.append(altered(each.step, rows.table.name if rows else each.name, then, now))
    return found


def altered(step: str, name: str, then: Checksum, now: Checksum, shard: int = WHOLE) -> Damage:
    where = f", from step {STEPS[step].number}" if step in STEPS else ""
    where += f", shard {shard}" * (shard != WHOLE)
    how = "a value has changed" if now.n_rows == then.n_rows else f"{then.n_rows:,} rows have become {now.n_rows:,}"
    return Damage(step, name, f"In the table `{name}`{where}, {how}.")


def broken_shards(db: Connection, run_id: int, step: Step, table: Table, found: Mapping[int, Checksum]) -> list[Damage]:
    sealed = recorded(db, run_id, step, table.name, found)
    return [altered(step, table.name, then, found[at], at) for at, then in sealed.items() if found[at] != then]


def fingerprint(db: Connection, run_id: int) -> str:
    """Return one checksum of all the seals that stay as they are once a run has ended. The audit log holds it."""
    return _LASTING.checksum(db, run_id, ("step", "name", "shard", "n_rows", "checksum", "column_names")).value


def require_none(run_id: int, damage: Sequence[Damage]) -> None:
    """Raise `DamageError`, with the remedy, if anything was found."""
    if damage:
        more = f" {len(damage) - 1:,} more things are wrong too." * (len(damage) > 1)
        remedy = f" `agis verify {run_id} --repair` computes it again. If that fails, restore a backup."
        remedy *= damage[0].step != BEYOND_REPAIR
        raise DamageError(f"Run {run_id} is not as it was stored. {damage[0].problem}{more}{remedy}")
