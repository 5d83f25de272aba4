"""Step 1 for a delivery of CCD centroids: sort its observations, and derive the two correctors."""

import threading
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.corrective.derive import derive_corrective, faint_limit_mag
from agis.delivery.folder import Delivery
from agis.delivery.mission_tables import MissionTables, basic_angle_of
from agis.delivery.sharding import StoredShard, shards_of
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics.search import count_edges_up_to

from ..models.records import disturbances, inputs, instrument
from ..models.schema.steps import Step
from ..models.schema.summaries import CentroidsIngested
from .support.context import Run
from .support.shards import Ingested, ShardLoader


class _Sorted(NamedTuple):
    loaders: list[ShardLoader]
    n_observations: list[np.ndarray]  # per source
    counts: Counter[str]
    coverage: np.ndarray  # per sample of the start attitude, for a later run to tell where this one had data


def ingest_centroids(run: Run, delivery: Delivery) -> Ingested:
    tables = MissionTables.of(delivery)
    mission = tables.mission(run.settings)
    monitor = basic_angle_of(delivery, mission, run.settings.basic_angle)
    mission = mission.with_basic_angle(monitor.corrector) if monitor else mission
    ingested = _ingest(run, delivery, mission)
    corrective = _corrective_attitude(run, mission, ingested)

    shards = [
        StoredShard(loader.digest, loader.sources, int(counts.sum()))
        for loader, counts in zip(ingested.loaders, ingested.n_observations, strict=True)
    ]
    stored = inputs.store_mission_tables(run.store, tables) | disturbances.store_rest(run.store, corrective)
    stored["coverage"] = run.store.put({"observations": ingested.coverage})

    def save(db: Connection) -> None:
        instrument.save_basic_angle(db, run.id, mission.basic_angle)
        disturbances.save_events(db, run.id, corrective)

    summary = CentroidsIngested(
        sources=sum(len(shard.sources) for shard in shards),
        observations=sum(shard.n_observations for shard in shards),
        shards=len(shards),
        excluded=ingested.counts["excluded"],
        in_gaps=ingested.counts["in_gaps"],
        monitor_samples=len(monitor.is_spike) if monitor else 0,
        spikes=int(monitor.is_spike.sum()) if monitor else 0,
        jumps=len(monitor.corrector.jump_ns) if monitor else 0,
        monitor_scatter_mas=monitor.scatter_mas if monitor else None,
        monitor_coverage=monitor.coverage if monitor else None,
        corrective_attitude=run.settings.corrective.enabled,
        clanks=len(corrective.clanks),
        hits=len(corrective.hits),
        corrective_spline_mas=float(corrective.rest.coefficients_mas.std()) if corrective.rest else 0.0,
    )
    return Ingested(shards, stored, summary, save)


def _ingest(run: Run, delivery: Delivery, mission: Mission) -> _Sorted:
    timeline, node_ns, counting = mission.timeline, mission.start_attitude.node_ns, threading.Lock()
    ingested = _Sorted([], [], Counter(excluded=0, in_gaps=0), np.zeros(len(node_ns), dtype=np.int64))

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


def _corrective_attitude(run: Run, mission: Mission, ingested: _Sorted) -> CorrectiveAttitude:
    g_mag = np.concatenate([loader.sources["phot_g_mean_mag"] for loader in ingested.loaders])
    counts = np.concatenate(ingested.n_observations)
    if not (run.settings.corrective.enabled and counts.any()):
        return CorrectiveAttitude.none()
    run.progress(Step.PREPROCESS.heading, 0, None, "corrective attitude")
    limit_mag = faint_limit_mag(mission, g_mag, counts)
    shards = [partial(loader.outside_gaps, limit_mag) for loader in ingested.loaders]
    division = run.division_for(mission, int(counts.sum()))
    return derive_corrective(mission, division, shards, int(counts[g_mag < limit_mag].sum()), run.settings.corrective)
