"""A run's sources, their solutions at each stage, and the primaries among them.

Records come back shard after shard, each in the order of its observation file and checked against its seal.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from sqlalchemy import ARRAY, Connection, Integer, Table, any_, bindparam, delete, func, insert, select, text

from agis.formats.checksums import Checksum, with_one_nan
from agis.formats.records import columns_of, records_of
from agis.instrument.observations import SOURCE
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.quasars import VLBI, Anchors
from agis.solver.sources.solutions import SOLUTION

from ..schema.bulk import Encoded, PackedQuery, copy_encoded, copy_in, encoded, fetch_columns
from ..schema.steps import Stage, Step
from ..schema.tables import primary_source, solved_shard, source, source_solution
from . import seals


@cache
def _of_shards(table: Table, dtype: np.dtype, *keys: str) -> PackedQuery:
    query = select(*table.c[(*(dtype.names or ()), "shard", "place")]).filter_by(
        **{key: bindparam(key) for key in keys}
    )
    return PackedQuery(query.where(table.c.shard == any_(bindparam("shards", type_=ARRAY(Integer)))), dtype)


def read_shards(db: Connection, run_id: int, stage: Stage | None, shards: Sequence[int]) -> dict[int, np.ndarray]:
    """Return, unchecked, each shard's SOLUTION records of a stage, or for None its SOURCE records."""
    keys = {"run_id": run_id} | ({"stage": str(stage)} if stage else {})
    query = _of_shards(*((source_solution, SOLUTION) if stage else (source, SOURCE)), *keys)
    found = query.fetch(db, **keys, shards=list(shards))
    return {shard: found.get(shard, np.empty(0, query.dtype)) for shard in sorted(shards)}


def sealed_as(stage: Stage | None) -> tuple[Step, Table]:
    return (stage.step, source_solution) if stage else (Step.PREPROCESS, source)


def load_shards(db: Connection, run_id: int, stage: Stage | None, shards: Sequence[int]) -> dict[int, np.ndarray]:
    """As `read_shards`, but raise `DamageError` unless each shard agrees with its seal."""
    found = read_shards(db, run_id, stage, shards)
    checksums = {shard: Checksum.of_records(records) for shard, records in found.items()}
    seals.require_none(run_id, seals.broken_shards(db, run_id, *sealed_as(stage), checksums))
    return found


def _placed(by_shard: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
    sizes = list(map(len, by_shard.values()))
    shard, place = np.repeat(list(by_shard), sizes), np.concatenate(list(map(np.arange, sizes)))
    return columns_of(np.concatenate(list(by_shard.values()))) | {"shard": shard, "place": place}


class Packed(NamedTuple):
    """Some shards' records, ready to be stored, and their seals. A worker can make this without the catalogue."""

    rows: Encoded
    checksums: dict[int, Checksum]

    @classmethod
    def of(cls, run_id: int, stage: Stage | None, by_shard: Mapping[int, np.ndarray]) -> "Packed":
        """Pack the SOLUTION records of a stage, or for None the SOURCE records."""
        keys = {"run_id": run_id} | ({"stage": str(stage)} if stage else {})
        checksums = {shard: Checksum.of_records(with_one_nan(records)) for shard, records in by_shard.items()}
        return cls(encoded(sealed_as(stage)[1], _placed(by_shard), **keys), checksums)


def save_packed(db: Connection, run_id: int, stage: Stage | None, packed: Packed) -> None:
    """Store shards' records together with their seals, and solutions also with their "done" marks."""
    step, table = sealed_as(stage)
    if stage:
        mark_done(db, run_id, stage, *packed.checksums)
    copy_encoded(db, packed.rows)
    seals.put_shards(db, run_id, step, table.name, packed.checksums)


def delete_sources(db: Connection, run_id: int) -> None:
    db.execute(delete(source).filter_by(run_id=run_id))
    seals.forget(db, run_id, Step.PREPROCESS, source.name)


def load_sources(db: Connection, run_id: int, *shards: int) -> np.ndarray:
    return np.concatenate(list(load_shards(db, run_id, None, shards).values()))


def update_statistics(db: Connection) -> None:
    """A planner that has not heard of a run's rows may read them all to find one shard's."""
    db.execute(text("ANALYZE (SKIP_LOCKED) source (run_id, shard), source_solution (run_id, stage, shard)"))


def mark_done(db: Connection, run_id: int, stage: Stage, *shards: int) -> None:
    db.execute(insert(solved_shard), [{"run_id": run_id, "stage": stage, "shard": shard} for shard in shards])


def load_solutions(db: Connection, run_id: int, stage: Stage, *shards: int) -> np.ndarray:
    return np.concatenate(list(load_shards(db, run_id, stage, shards).values()))


def count_solutions(db: Connection, run_id: int, stage: Stage) -> Counter[int]:
    """Count the solutions by their `astrometric_params_solved`."""
    kind = source_solution.c.astrometric_params_solved
    query = select(kind, func.count()).filter_by(run_id=run_id, stage=stage).group_by(kind)
    return Counter(dict(db.execute(query).all()))


def solved_shards(db: Connection, run_id: int, stage: Stage) -> set[int]:
    marks = solved_shard.c
    return set(db.scalars(select(marks.shard).where(marks.run_id == run_id, marks.stage == stage)))


def delete_solutions(db: Connection, run_id: int, stage: Stage) -> None:
    for table in (solved_shard, source_solution):
        db.execute(delete(table).where(table.c.run_id == run_id, table.c.stage == stage))


def save_selection(db: Connection, run_id: int, selection: Selection) -> None:
    primaries, anchors = selection
    columns = {"source_id": primaries.sources["source_id"], "frame_rotator_object_type": anchors.object_type}
    columns |= {f"vlbi_{name}": values for name, values in columns_of(anchors.vlbi).items()}
    copy_in(db, primary_source, columns, run_id=run_id)


class StoredSelection(NamedTuple):
    """The primaries, in the order of their identifiers."""

    source_id: np.ndarray
    anchors: Anchors

    def marks(self, source_ids: np.ndarray) -> tuple[np.ndarray, Anchors]:
        """Return which of these sources are primaries, and what each is to the frame."""
        rows = np.minimum(np.searchsorted(self.source_id, source_ids), len(self.source_id) - 1)
        is_primary, anchors = self.source_id[rows] == source_ids, Anchors.none(len(source_ids))
        for column, stored in zip(anchors, self.anchors, strict=True):
            column[is_primary] = stored[rows[is_primary]]
        return is_primary, anchors


def load_selection(db: Connection, run_id: int) -> StoredSelection:
    stored = fetch_columns(db, select(primary_source).filter_by(run_id=run_id).order_by(primary_source.c.source_id))
    vlbi = records_of({name: stored[f"vlbi_{name}"] for name in VLBI.names or ()}, VLBI)
    return StoredSelection(stored["source_id"], Anchors(stored["frame_rotator_object_type"], vlbi))
