"""Step 1: check a delivery, keep what the later steps need, and derive the basic-angle corrector."""

from collections import Counter
from pathlib import Path

import numpy as np
from sqlalchemy import Connection

from agis.errors import InputError
from agis.formats.delivery import Delivery
from agis.formats.mission_tables import MissionTables, basic_angle_of
from agis.formats.sharding import shards_of

from ..models import inputs, instrument, runs, sources
from ..models.inputs import ShardFile
from ..models.steps import Step
from .context import Run
from .step import Outcome, step


@step(Step.PREPROCESS)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery, and derive effective wavenumbers and the basic-angle corrector."""
    delivery = Delivery.open(Path(run.record.delivery_path))
    stamp, files = delivery.stamp(), delivery.hashed_files()
    tables = MissionTables.of(delivery)
    vlbi, agn = delivery.vlbi(), delivery.agn()
    mission = tables.mission(run.settings)
    monitor = basic_angle_of(delivery, mission, run.settings.basic_angle)

    shards: list[ShardFile] = []
    shard_sources, counts = [], Counter(excluded=0, in_gaps=0)
    # Per sample of the start attitude, for a later run to tell where this one had data.
    node_ns = mission.start_attitude.node_ns
    coverage = np.zeros(len(node_ns), dtype=np.int64)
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
        coverage += np.bincount(np.searchsorted(node_ns, time_ns[timeline.is_regular(time_ns)]), minlength=len(node_ns))

    if Delivery.open(delivery.folder).stamp() != stamp:
        raise InputError(f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?")
    stored = inputs.store_mission_tables(run.store, tables) | {
        "vlbi": run.store.put_records(vlbi),
        "agn": run.store.put_records(agn),
        "coverage": run.store.put({"observations": coverage}),
    }

    def save(db: Connection) -> None:
        runs.change_run(db, run.id, manifest=delivery.manifest.model_dump(mode="json"))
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
