"""Step 1 for a delivery of CCD centroids: sort its observations, and derive the two correctors."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.corrective.derive import FAINT_LIMIT_MAG, derive_corrective, faint_limit_mag
from agis.delivery.mission_tables import MissionTables, basic_angle_of
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sharding import shards_of
from agis.delivery.sorting import Sorting, StoredShard
from agis.formats.store import ArrayStore
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.manifest import Timeline
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics.groups import run_starts
from agis.numerics.search import count_edges_up_to

from ..models.records import disturbances, inputs, instrument
from ..models.schema.steps import Step
from ..models.schema.summaries import CentroidsIngested
from .support.context import Run
from .support.shards import Ingested


class _Kept(NamedTuple):
    """A stored shard, its observations by kind, and their number before each of some samples of the start attitude."""

    shard: StoredShard
    counts: Counter[str]
    nodes: np.ndarray
    n_at_nodes: np.ndarray


def ingest_centroids(run: Run, sorting: Sorting) -> Ingested:
    tables = MissionTables.of(sorting.delivery)
    mission = tables.mission(run.settings)
    monitor = basic_angle_of(sorting.delivery, mission, run.settings.basic_angle)
    mission = mission.with_basic_angle(monitor.corrector) if monitor else mission
    # The coverage lets a later run tell where this one had data.
    shards, counts, coverage = [], Counter[str](), np.zeros(len(mission.start_attitude.node_ns), dtype=np.int64)
    for kept in shards_of(sorting, mission, partial(_keep, run.store)):
        shards.append(kept.shard)
        counts.update(kept.counts)
        np.add.at(coverage, kept.nodes, kept.n_at_nodes.astype(np.int64))
    corrective = _corrective_attitude(run, mission, sorting.plan, shards, counts["bright"])

    stored = inputs.store_mission_tables(run.store, tables) | disturbances.store_rest(run.store, corrective)
    stored["coverage"] = run.store.put({"observations": coverage})

    def save(db: Connection) -> None:
        instrument.save_basic_angle(db, run.id, mission.basic_angle)
        disturbances.save_events(db, run.id, corrective)

    summary = CentroidsIngested(
        sources=sum(shard.n_sources for shard in shards),
        observations=sum(shard.n_observations for shard in shards),
        shards=len(shards),
        excluded=counts["excluded"],
        in_gaps=counts["in_gaps"],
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


def _keep(store: ArrayStore, shard: Shard, mission: Mission) -> _Kept:
    (sources, observations, _), timeline = shard, mission.timeline
    is_regular, in_gaps = timeline.is_regular(observations.time_ns), int(timeline.is_in_gap(observations.time_ns).sum())
    n_bright = int(np.sum((sources["phot_g_mean_mag"] < FAINT_LIMIT_MAG)[observations.source]))
    counts = Counter(excluded=int(np.sum(~is_regular)) - in_gaps, in_gaps=in_gaps, bright=n_bright)
    node = count_edges_up_to(mission.start_attitude.node_ns, observations.time_ns[is_regular] - 1)
    (starts,) = np.nonzero(run_starts(node))
    stored = StoredShard(store.put(observations._asdict()), len(sources), len(observations.source))
    return _Kept(stored, counts, node[starts].astype(np.int32), np.diff(starts, append=len(node)).astype(np.int32))


def _corrective_attitude(
    run: Run, mission: Mission, plan: ShardPlan, shards: list[StoredShard], n_bright: int
) -> CorrectiveAttitude:
    n_observations = sum(shard.n_observations for shard in shards)
    if not (run.settings.corrective.enabled and n_observations):
        return CorrectiveAttitude.none()
    run.progress(Step.PREPROCESS.heading, 0, None, "corrective attitude")
    limit_mag, division = faint_limit_mag(mission, n_bright), run.division_for(mission, n_observations)
    division = division._replace(budget=division.budget._replace(folder=plan.folder))
    load = partial(_giving_rates, run.store, plan, mission.timeline, limit_mag)
    loaders = [partial(load, number, shard.digest) for number, shard in enumerate(shards)]
    n_used = n_bright if np.isfinite(limit_mag) else n_observations
    return derive_corrective(mission, division, loaders, n_used, run.settings.corrective)


def _giving_rates(
    store: ArrayStore, plan: ShardPlan, timeline: Timeline, limit_mag: float, number: int, digest: str
) -> Shard:
    sources = plan.sources_in(number)
    (places,) = np.nonzero(sources["phot_g_mean_mag"] < limit_mag)
    shard = inputs.load_shard(store, digest, sources[places], None, places)
    return shard.with_observations(~timeline.is_in_gap(shard.observations.time_ns))
