"""Keeping the seals of a run at work, without computing a checksum twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from sqlalchemy import BigInteger, Connection, Executable, bindparam, func, literal, literal_column, select, union_all

from ..schema.tables import solved_shard, step_attempt
from . import seals

# Shards go on being marked as done, side by side, so these two are sealed only as their step ends.
_OF_A_STEPS_END = {solved_shard.name, step_attempt.name}


class Watch:
    """Remembers a trace of each small table as it was when it last matched its seal.

    A trace is the number of rows and the sum of the ids of the transactions that wrote them. Any write changes it.
    """

    def __init__(self, run_id: int) -> None:
        self._run_id = run_id
        self._sound: set[tuple] = set()

    def check(self, db: Connection, only_step: str | None = None) -> None:
        """Raise `DamageError` if a sealed table has been written to, and no longer matches its seal."""
        sealed: dict[str, set[str]] = {}
        for each in seals.small_seals(db, self._run_id, None if only_step is None else [only_step]):
            sealed.setdefault(each.step, set()).add(each.name)
        for step, names in sealed.items():
            if written := {name: trace for name, trace in self._written(db, step).items() if name in names}:
                seals.require_none(self._run_id, seals.broken(db, self._run_id, [step], written))
                self._sound.update(written.values())

    def seal(self, db: Connection, step: str, is_done: bool = True) -> None:
        """Seal those of a step's small tables that have no seal, or were written to since `check`."""
        sealed, written = {each.name for each in seals.small_seals(db, self._run_id, [step])}, self._written(db, step)
        names = (seals.small_rows(step).keys() - sealed | written.keys()) - (set() if is_done else _OF_A_STEPS_END)
        seals.seal_small(db, self._run_id, step, names)
        self._sound.update(trace for name, trace in written.items() if name in names)

    @contextmanager
    def changing(self, db: Connection, step: str) -> Iterator[None]:
        """Check an unfinished step's small tables before the block changes them, and seal them after it."""
        self.check(db, step)
        yield
        self.seal(db, step, is_done=False)

    def _written(self, db: Connection, step: str) -> dict[str, tuple]:
        traces = {row[0]: (step, *row) for row in db.execute(_tracing(step), {"run_id": self._run_id})}
        return {name: trace for name, trace in traces.items() if trace not in self._sound}


@cache
def _tracing(step: str) -> Executable:
    writers = func.sum(literal_column("xmin::text::bigint", BigInteger))
    traces = []
    for name, rows in seals.small_rows(step).items():
        is_of_the_run = rows.table.primary_key.columns[0] == bindparam("run_id")
        traces.append(select(literal(name), func.count(), writers).where(is_of_the_run, *rows.conditions))
    return union_all(*traces)
