"""Step 1: check a delivery, keep what the later steps need, and derive the basic-angle corrector."""

import hashlib
from collections import Counter
from pathlib import Path

import numpy as np
from sqlalchemy import Connection

from agis.errors import InputError
from agis.formats.delivery import Delivery
from agis.formats.mission_tables import MissionTables, basic_angle_of
from agis.formats.sharding import shards_of

from ..models import inputs, instrument, sources
from ..models.inputs import InputFile, ShardFile
from ..models.steps import Step
from .context import Run
from .step import Outcome, step


@step(Step.PREPROCESS)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery, and derive effective wavenumbers and the basic-angle corrector."""
    delivery = Delivery.open(Path(run.record.delivery_path))
    stamps = _stamps(delivery)
    files = [_hashed(delivery, path) for path in delivery.files]
    tables = MissionTables.of(delivery)
    vlbi, agn = delivery.vlbi(), delivery.agn()
    mission = tables.mission(run.settings)
    monitor = basic_angle_of(delivery, mission, run.settings.basic_angle)

    shards: list[ShardFile] = []
    shard_sources, counts = [], Counter(excluded=0, in_gaps=0)
    observed_knots = np.zeros(mission.knots.size, dtype=np.int64)
    timeline = mission.manifest.timeline

    def on_progress(done: int, total: int, note: str) -> None:
        run.progress(Step.PREPROCESS.heading, done, total, note)

    for shard in shards_of(delivery, mission, run.settings.storage.sources_per_shard, run.store.folder, on_progress):
        time_ns = shard.observations.time_ns
        shards.append(
            ShardFile(len(shards), run.store.put(shard.observations._asdict()), len(shard.sources), len(time_ns))
        )
        shard_sources.append(shard.sources)
        counts.update(excluded=int(timeline.is_excluded(time_ns).sum()), in_gaps=int(timeline.is_in_gap(time_ns).sum()))
        first = mission.knots.locate(time_ns[timeline.is_regular(time_ns)]).first
        observed_knots += np.bincount(first, minlength=mission.knots.size)

    if (
        _stamps(Delivery.open(delivery.folder)) != stamps
        or delivery.manifest.model_dump(mode="json") != run.record.manifest
    ):
        raise InputError(f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?")
    stored = inputs.store_mission_tables(run.store, tables) | {
        "vlbi": run.store.put_records(vlbi),
        "agn": run.store.put_records(agn),
        "coverage": run.store.put({"observations": observed_knots}),
    }

    def save(db: Connection) -> None:
        inputs.save_listing(db, run.id, files, stored, shards)
        instrument.save_basic_angle(db, run.id, monitor.corrector if monitor else mission.basic_angle)
        for number, records in enumerate(shard_sources):
            sources.save_sources(db, run.id, number, records)

    summary = {
        "sources": sum(shard.n_sources for shard in shards),
        "observations": sum(shard.n_observations for shard in shards),
        **counts,
        "shards": len(shards),
        "monitor_samples": len(monitor.is_spike) if monitor else 0,
        "spikes": int(monitor.is_spike.sum()) if monitor else 0,
        "jumps": len(monitor.corrector.jump_ns) if monitor else 0,
        "monitor_scatter_mas": monitor and monitor.scatter_mas,
    }
    return Outcome(summary, save)


def _stamps(delivery: Delivery) -> list[tuple[Path, int, int]]:
    return [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in delivery.files]


def _hashed(delivery: Delivery, path: Path) -> InputFile:
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    return InputFile(path.relative_to(delivery.folder).as_posix(), digest, path.stat().st_size)
