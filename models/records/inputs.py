"""What step 1 keeps of a delivery: files in the store, which the catalogue lists."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, insert, select

from agis.delivery.folder import ORBIT_UNITS, QUATERNION, InputFile, Samples
from agis.delivery.mission_tables import MissionTables
from agis.delivery.record import Record
from agis.formats.store import ArrayStore
from agis.imported.sharding import load_census, read_shard
from agis.instrument.base_mission import BaseMission
from agis.instrument.focal_plane import LINE, FocalPlane
from agis.instrument.gaia.epoch_mission import EpochMission
from agis.instrument.manifest import Manifest
from agis.instrument.observations import Observations, Shard
from agis.settings.file import Settings

from ..schema.tables import input_file, shard, stored_table
from .disturbances import load_corrective, load_noise, load_noise_model
from .instrument import load_basic_angle
from .runs import find_run


class ShardFile(NamedTuple):
    shard: int
    sha256: str
    n_sources: int
    n_observations: int


def store_mission_tables(store: ArrayStore, tables: MissionTables) -> dict[str, str]:
    return {
        "focal_plane": store.put_records(tables.focal_plane.lines),
        "attitude": store.put(tables.attitude.columns(QUATERNION)),
        "orbit": store.put(tables.orbit.columns(ORBIT_UNITS)),
    }


def save_listing(
    db: Connection, run_id: int, inputs: Sequence[InputFile], tables: Mapping[str, str], shards: Sequence[ShardFile]
) -> None:
    db.execute(insert(input_file).values(run_id=run_id), [each._asdict() for each in inputs])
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


def load_mission(db: Connection, store: ArrayStore, run_id: int) -> BaseMission:
    """Rebuild a run's mission from what step 1 kept; the delivery itself is no longer needed."""
    run, digests = find_run(db, run_id), stored_tables(db, run_id)
    manifest, settings = Manifest.model_validate(run.manifest), Settings.stored(run.settings)
    model = load_noise_model(db, run_id) if settings.weights.uses_noise_model else None
    if manifest.holds_epochs:
        return EpochMission.of(manifest, load_census(store, digests), settings).with_noise_model(model)

    def samples(name: str) -> Samples:
        time_ns, *values = store.get(digests[name]).values()
        return Samples(time_ns, np.column_stack(values))

    focal_plane = FocalPlane(store.get_records(digests["focal_plane"], LINE))
    tables = MissionTables(manifest, focal_plane, samples("attitude"), samples("orbit"))
    mission = tables.mission(settings).with_basic_angle(load_basic_angle(db, run_id))
    corrective = load_corrective(db, store, run_id, digests, tables.manifest.instrument.scale)
    return mission.with_corrective(corrective).with_noise(load_noise(db, run_id)).with_noise_model(model)


def epoch_columns(mission: BaseMission) -> tuple[str, ...] | None:
    """Return what `load_shard` must know of a mission: None for CCD centroids."""
    return mission.columns_read if isinstance(mission, EpochMission) else None


def load_shard(
    store: ArrayStore,
    digest: str,
    sources: np.ndarray,
    columns: tuple[str, ...] | None,
    places: np.ndarray | None = None,
) -> Shard:
    """`sources` are all those of the shard, or those at `places` in it."""
    if columns is None:
        observations = Observations(**store.get(digest))
        return Shard(sources, observations if places is None else observations.of_sources(places))
    return read_shard(store, digest, sources, columns)
