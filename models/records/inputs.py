"""What step 1 keeps of a delivery: files in the store, which the catalogue lists."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, Subquery, func, insert, literal, select, union_all

from agis.delivery.folder import InputFile
from agis.delivery.record import Record
from agis.formats.store import ArrayStore
from agis.instrument.manifest import Manifest
from agis.instrument.mission import Mission
from agis.kinds.kind import Kept
from agis.settings.file import Settings
from agis.solver.gathering import StoredShard, StoredSky

from ..schema.steps import Step
from ..schema.tables import drawn_shard, input_file, shard, stored_table
from .disturbances import load_correctors, load_noise, load_noise_model
from .runs import find_run, kind_of_run
from .seals import Besides


class ShardFile(NamedTuple):
    shard: int
    sha256: str
    n_sources: int
    n_observations: int
    added_sha256: list[str] | None = None  # its files in the layers after the first

    @classmethod
    def of(cls, number: int, stored: StoredShard) -> "ShardFile":
        first, *added = stored.digests
        return cls(number, first, stored.n_sources, stored.n_observations, added or None)

    @property
    def digests(self) -> tuple[str, ...]:
        return self.sha256, *(self.added_sha256 or ())


def save_listing(
    db: Connection,
    run_id: int,
    inputs: Sequence[InputFile],
    tables: Mapping[str, str],
    shards: Sequence[ShardFile],
    notes: Sequence[Mapping[str, Any]] | None = None,
) -> None:
    """Record a run's input files, stored tables and shards. `notes` has the `layer` and the `stamp` of each input."""
    rows = [{**each._asdict(), **note} for each, note in zip(inputs, notes or [{}] * len(inputs), strict=True)]
    db.execute(insert(input_file).values(run_id=run_id), rows)
    db.execute(insert(stored_table).values(run_id=run_id), [{"name": n, "sha256": d} for n, d in tables.items()])
    db.execute(insert(shard).values(run_id=run_id), [each._asdict() for each in shards])


def input_files(db: Connection, run_id: int) -> list[InputFile]:
    query = select(*input_file.c[InputFile._fields]).filter_by(run_id=run_id).order_by(input_file.c.path)
    return [InputFile(*row) for row in db.execute(query)]


def record_of(db: Connection, run: Row) -> Record | None:
    """Return the delivery that a run read, or that it must read as a redo of another. None if there is none yet."""
    while not (files := input_files(db, run.id)):
        if not (origin_id := run.replay_of or run.parent_id):
            return None
        run = find_run(db, origin_id)
    return Record(Manifest.model_validate(run.manifest), files)


def stored_tables(db: Connection, run_id: int) -> dict[str, str]:
    return {row.name: row.sha256 for row in db.execute(select(stored_table).filter_by(run_id=run_id))}


def shard_files(db: Connection, run_id: int) -> list[ShardFile]:
    query = select(*shard.c[ShardFile._fields]).filter_by(run_id=run_id).order_by(shard.c.shard)
    return [ShardFile(*row) for row in db.execute(query)]


def load_sky(db: Connection, store: ArrayStore, run_id: int) -> StoredSky:
    files = shard_files(db, run_id)
    return StoredSky(store, [StoredShard(each.digests, each.n_sources, each.n_observations) for each in files])


def load_kept(db: Connection, store: ArrayStore, run_id: int) -> Kept:
    manifest = Manifest.model_validate(find_run(db, run_id).manifest)
    return Kept(manifest, store, stored_tables(db, run_id), load_correctors(db, run_id))


def load_first_mission(db: Connection, store: ArrayStore, run_id: int) -> Mission:
    """Rebuild a run's mission from what step 1 kept; the delivery itself is no longer needed."""
    run = find_run(db, run_id)
    return kind_of_run(run).mission(load_kept(db, store, run_id), Settings.stored(run.settings))


def with_stored_noise(db: Connection, run_id: int, mission: Mission) -> Mission:
    """Return a run's first mission with the noise that step 2 has found."""
    model = None if mission.noise_model is None else load_noise_model(db, run_id)
    return mission.with_noise(load_noise(db, run_id)).with_noise_model(model)


def load_mission(db: Connection, store: ArrayStore, run_id: int) -> Mission:
    return with_stored_noise(db, run_id, load_first_mission(db, store, run_id))


def listed_files() -> Subquery:
    """Select the `run_id`, `maker` and `sha256` of every file in the store that a run lists."""
    listings = (
        (shard, shard.c.sha256, Step.PREPROCESS),
        (shard, func.unnest(shard.c.added_sha256), Step.PREPROCESS),
        (stored_table, stored_table.c.sha256, Step.PREPROCESS),
        (drawn_shard, drawn_shard.c.sha256, Besides.DRAWS),
    )
    selects = (
        select(table.c.run_id, literal(str(maker)).label("maker"), name.label("sha256"))
        for table, name, maker in listings
    )
    return union_all(*selects).subquery()
