"""Step 1: check a delivery, keep what the later steps need, and derive the two correctors."""

import threading
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.corrective.derive import derive_corrective, faint_limit_mag
from agis.errors import InputError
from agis.formats.delivery import Delivery
from agis.formats.mission_tables import MissionTables, basic_angle_of
from agis.formats.sharding import shards_of
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics.search import count_edges_up_to

from ..models import disturbances, inputs, instrument, runs, sources
from ..models.inputs import ShardFile
from ..models.steps import Step
from .context import Run
from .shards import ShardLoader
from .step import Outcome, step


class _Ingested(NamedTuple):
    loaders: list[ShardLoader]
    n_observations: list[np.ndarray]  # per source
    counts: Counter[str]
    coverage: np.ndarray  # per sample of the start attitude, for a later run to tell where this one had data


@step(Step.PREPROCESS)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery; derive wavenumbers, the basic-angle corrector and the corrective attitude."""
    delivery = Delivery.open(Path(run.record.delivery_path))
    stamp, files = delivery.stamp(), delivery.hashed_files()
    tables = MissionTables.of(delivery)
    vlbi, agn = delivery.vlbi(), delivery.agn()
    mission = tables.mission(run.settings)
    monitor = basic_angle_of(delivery, mission, run.settings.basic_angle)
    mission = mission.with_basic_angle(monitor.corrector) if monitor else mission
    ingested = _ingest(run, delivery, mission)
    if Delivery.open(delivery.folder).stamp() != stamp:
        raise InputError(f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?")
    corrective = _corrective_attitude(run, mission, ingested)

    shards = [
        ShardFile(number, loader.digest, len(counts), int(counts.sum()))
        for number, (loader, counts) in enumerate(zip(ingested.loaders, ingested.n_observations, strict=True))
    ]
    stored = inputs.store_mission_tables(run.store, tables) | disturbances.store_rest(run.store, corrective)
    stored |= {"vlbi": run.store.put_records(vlbi), "agn": run.store.put_records(agn)}
    stored["coverage"] = run.store.put({"observations": ingested.coverage})

    def save(db: Connection) -> None:
        runs.change_run(db, run.id, manifest=delivery.manifest.model_dump(mode="json"))
        inputs.save_listing(db, run.id, files, stored, shards)
        instrument.save_basic_angle(db, run.id, mission.basic_angle)
        disturbances.save_events(db, run.id, corrective)
        for number, loader in enumerate(ingested.loaders):
            sources.save_sources(db, run.id, number, loader.sources)

    summary = {
        "sources": sum(shard.n_sources for shard in shards),
        "observations": sum(shard.n_observations for shard in shards),
        **ingested.counts,
        "shards": len(shards),
        "monitor_samples": len(monitor.is_spike) if monitor else 0,
        "spikes": int(monitor.is_spike.sum()) if monitor else 0,
        "jumps": len(monitor.corrector.jump_ns) if monitor else 0,
        "monitor_scatter_mas": monitor and monitor.scatter_mas,
        "corrective_attitude": run.settings.corrective.enabled,
        "clanks": len(corrective.clanks),
        "hits": len(corrective.hits),
        "corrective_spline_mas": float(corrective.rest.coefficients_mas.std()) if corrective.rest else 0.0,
    }
    return Outcome(summary, save)


def _ingest(run: Run, delivery: Delivery, mission: Mission) -> _Ingested:
    timeline, node_ns, counting = mission.timeline, mission.start_attitude.node_ns, threading.Lock()
    ingested = _Ingested([], [], Counter(excluded=0, in_gaps=0), np.zeros(len(node_ns), dtype=np.int64))

    every_line = np.ones_like(mission.used_lines)

    def keep(shard: Shard) -> tuple[ShardLoader, np.ndarray]:
        time_ns = shard.observations.time_ns
        is_regular, in_gaps = timeline.is_regular(time_ns), int(timeline.is_in_gap(time_ns).sum())
        node = count_edges_up_to(node_ns, time_ns[is_regular] - 1)
        with counting:
            ingested.counts.update(excluded=int(np.sum(~is_regular)) - in_gaps, in_gaps=in_gaps)
            np.add.at(ingested.coverage, node, 1)
        loader = ShardLoader(
            run.store, run.store.put(shard.observations._asdict()), shard.sources, timeline, every_line
        )
        return loader, np.bincount(shard.observations.source, minlength=len(shard.sources))

    on_progress = partial(run.progress, Step.PREPROCESS.heading)
    size, threads = run.settings.storage.sources_per_shard, run.workers.local_threads
    for loader, n_observations in shards_of(delivery, mission, size, run.store.folder, on_progress, threads, keep):
        ingested.loaders.append(loader)
        ingested.n_observations.append(n_observations)
    return ingested


def _corrective_attitude(run: Run, mission: Mission, ingested: _Ingested) -> CorrectiveAttitude:
    g_mag = np.concatenate([loader.sources["phot_g_mean_mag"] for loader in ingested.loaders])
    counts = np.concatenate(ingested.n_observations)
    if not (run.settings.corrective.enabled and counts.any()):
        return CorrectiveAttitude.none()
    run.progress(Step.PREPROCESS.heading, 0, None, "corrective attitude")
    limit_mag = faint_limit_mag(mission, g_mag, counts)
    shards = [partial(loader.outside_gaps, limit_mag) for loader in ingested.loaders]
    division = run.division_for(mission, int(counts.sum()))
    return derive_corrective(mission, division, shards, int(counts[g_mag < limit_mag].sum()), run.settings.corrective)
