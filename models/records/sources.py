"""A run's sources, their solutions at each stage, and the primaries among them.

Records come back shard after shard, each in the order of its observation file.
"""

from collections import Counter

import numpy as np
from sqlalchemy import Connection, Select, Table, delete, func, insert, select

from agis.formats.records import columns_of
from agis.instrument.observations import SOURCE
from agis.solver.decisions.selection import Selection
from agis.solver.global_solution.quasars import VLBI, Anchors
from agis.solver.sources.solutions import SOLUTION

from ..schema.bulk import copy_in, fetch_columns, fetch_packed
from ..schema.steps import Stage
from ..schema.tables import primary_source, solved_shard, source, source_solution


def _placed_query(table: Table, dtype: np.dtype, run_id: int, shard: int | None) -> Select:
    query = select(*table.c[(*(dtype.names or ()), "shard", "place")]).where(table.c.run_id == run_id)
    return query if shard is None else query.where(table.c.shard == shard)


def _placed(records: np.ndarray) -> dict[str, np.ndarray]:
    return columns_of(records) | {"place": np.arange(len(records))}


def save_sources(db: Connection, run_id: int, shard: int, sources: np.ndarray) -> None:
    copy_in(db, source, _placed(sources), run_id=run_id, shard=shard)


def load_sources(db: Connection, run_id: int, shard: int | None = None) -> np.ndarray:
    return fetch_packed(db, _placed_query(source, SOURCE, run_id, shard), SOURCE)


def save_solutions(db: Connection, run_id: int, stage: Stage, shard: int, solutions: np.ndarray) -> None:
    """Store a shard's solutions together with its "done" mark."""
    db.execute(insert(solved_shard).values(run_id=run_id, stage=stage, shard=shard))
    copy_in(db, source_solution, _placed(solutions), run_id=run_id, stage=str(stage), shard=shard)


def load_solutions(db: Connection, run_id: int, stage: Stage, shard: int | None = None) -> np.ndarray:
    query = _placed_query(source_solution, SOLUTION, run_id, shard).where(source_solution.c.stage == stage)
    return fetch_packed(db, query, SOLUTION)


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


def save_selection(db: Connection, run_id: int, source_ids: np.ndarray, selection: Selection) -> None:
    anchors = selection.anchors.take(selection.is_primary)
    columns = {"source_id": source_ids[selection.is_primary], "frame_rotator_object_type": anchors.object_type}
    columns |= {f"vlbi_{name}": values for name, values in columns_of(anchors.vlbi).items()}
    copy_in(db, primary_source, columns, run_id=run_id)


def load_selection(db: Connection, run_id: int, source_ids: np.ndarray) -> Selection:
    """Return the selection, with one row for each of the given sources."""
    query = select(primary_source).where(primary_source.c.run_id == run_id)
    stored = fetch_columns(db, query)
    _, rows, stored_rows = np.intersect1d(source_ids, stored["source_id"], assume_unique=True, return_indices=True)
    n = len(source_ids)
    selection = Selection(np.zeros(n, dtype=bool), Anchors(np.zeros(n, dtype=np.int64), np.full(n, np.nan, dtype=VLBI)))
    selection.is_primary[rows] = True
    selection.anchors.object_type[rows] = stored["frame_rotator_object_type"][stored_rows]
    for name in VLBI.names or ():
        selection.anchors.vlbi[name][rows] = stored[f"vlbi_{name}"][stored_rows]
    return selection
