"""Step 1 for a delivery of CCD centroids: sort its observations, and derive the two correctors."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Sorting, StoredForm
from agis.errors import InputError
from agis.formats.reading import read_batches
from agis.formats.store import ArrayStore
from agis.instrument.corrective import CorrectiveAttitude, Curve
from agis.instrument.manifest import Timeline
from agis.instrument.observations import Shard
from agis.kinds.centroids.checking import COLUMNS, Repeat, checked, repeat_in, time_checks
from agis.kinds.centroids.corrective.derive import derive_corrective
from agis.kinds.centroids.corrective.givers import RATE_LIMITS_MAG, RateGivers, rate_census
from agis.kinds.centroids.delivery import CentroidDelivery
from agis.kinds.centroids.mission import CentroidMission
from agis.kinds.centroids.summaries import CentroidsIngested
from agis.kinds.centroids.tables import MissionTables, basic_angle_of
from agis.kinds.centroids.transit_table import by_source_and_time, observations_in, transit_table
from agis.kinds.kind import Correctors, Ingested, totals_of
from agis.numerics.groups import run_starts
from agis.numerics.search import count_edges_up_to
from agis.numerics.spline import Knots
from agis.parallel.division import Division
from agis.settings.solution import SolutionOptions
from agis.solver.gathering import StoredShard
from agis.solver.problem import Divide

# A file whose rows of one transit lie together has about nine rows for each change of source or transit.
_FEWEST_ROWS_PER_RUN = 4
_BATCH_ROWS = 250_000


class _Seen(NamedTuple):
    """What step 1 needs of a shard."""

    repeat: Repeat | None
    left_out: Counter[str]
    by_magnitude: np.ndarray  # see `rate_census`
    nodes: np.ndarray  # some samples of the start attitude
    n_at_nodes: np.ndarray  # the observations just before each


@dataclass(frozen=True)
class CentroidForm(StoredForm[_Seen]):
    delivery: CentroidDelivery
    mission: CentroidMission

    def parsed(self, path: Path, plan: ShardPlan) -> Iterator[pa.Table]:
        for batch in read_batches(path, COLUMNS, _BATCH_ROWS):
            observations = checked(batch, plan.locate(batch, self.delivery), self.delivery, self.mission)
            rows = transit_table(observations, self.mission.focal_plane)
            is_scattered = _FEWEST_ROWS_PER_RUN * len(rows) > len(batch)
            yield transit_table(by_source_and_time(observations), self.mission.focal_plane) if is_scattered else rows

    def to_store(self, rows: pa.Table) -> pa.Table:
        return transit_table(by_source_and_time(observations_in([rows])), self.mission.focal_plane)

    def as_released(self, stored: pa.Table) -> pa.Table:
        return pa.table(observations_in([stored])._asdict())

    def surveyed(self, layers: Sequence[pa.Table], sources: np.ndarray, is_reused: bool) -> tuple[int, _Seen]:
        shard, timeline = Shard(sources, observations_in(layers)), self.mission.timeline
        time_ns = np.sort(shard.observations.time_ns)  # so that each search starts beside its answer
        if is_reused:
            self._require_covered(shard)
        is_regular = timeline.is_regular(time_ns)
        in_gaps = int(timeline.is_in_gap(time_ns[~is_regular]).sum())
        left_out = Counter(excluded=int(np.sum(~is_regular)) - in_gaps, in_gaps=in_gaps)

        node = count_edges_up_to(self.mission.start_attitude.node_ns, time_ns[is_regular] - 1)
        (first,) = np.nonzero(run_starts(node))
        nodes, n_at_nodes = node[first].astype(np.int32), np.diff(first, append=len(node))
        return len(time_ns), _Seen(repeat_in(shard, self.mission), left_out, rate_census(shard), nodes, n_at_nodes)

    def _require_covered(self, shard: Shard) -> None:
        """The attitude, the orbit or the timeline may have changed since these observations were checked."""
        source, _, time_ns, *_ = shard.observations
        for is_inside, problem in time_checks(time_ns, self.delivery, self.mission):
            for row in np.flatnonzero(~is_inside)[:1]:
                raise InputError(
                    f"{self.delivery.folder}, table `observations`, column `obs_time_tcb`: the value {time_ns[row]} "
                    f"of source {shard.sources['source_id'][source[row]]} {problem}."
                )


def ingest(sorting: Sorting, settings: SolutionOptions, divide: Divide) -> Ingested:
    delivery, store = cast(CentroidDelivery, sorting.delivery), sorting.store
    tables = MissionTables.of(delivery)
    mission = tables.mission(settings)
    monitor = basic_angle_of(delivery, mission, settings.basic_angle)
    mission = mission.with_basic_angle(monitor.corrector) if monitor else mission

    # The coverage lets a later run tell where this one had data.
    coverage = np.zeros(len(mission.start_attitude.node_ns), dtype=np.int64)
    shards, left_out, by_magnitude = [], Counter[str](), np.zeros(len(RATE_LIMITS_MAG), np.int64)
    for shard, seen in sorting.shards(CentroidForm(delivery, mission)):
        if seen.repeat:
            raise seen.repeat.refusal(delivery)
        shards.append(shard)
        left_out.update(seen.left_out)
        by_magnitude += seen.by_magnitude
        coverage[seen.nodes] += seen.n_at_nodes

    corrective = CorrectiveAttitude.none()
    if settings.corrective.enabled and by_magnitude[-1]:
        sorting.on_progress(0, None, "corrective attitude")
        givers = RateGivers.of(mission, by_magnitude, settings.corrective)
        loaders = givers.loaders(partial(_giving_rates, store, sorting.plan, mission.timeline, givers), shards)
        division = divide(mission, int(by_magnitude[-1]))
        division = Division(sorting.workers, division.n_groups, division.budget._replace(folder=sorting.plan.folder))
        corrective = derive_corrective(mission, division, loaders, givers.n_observations, settings.corrective)

    stored = tables.put_in(store) | store_rest(store, corrective) | {"coverage": store.put({"observations": coverage})}
    summary = CentroidsIngested(
        **totals_of(shards),
        excluded=left_out["excluded"],
        in_gaps=left_out["in_gaps"],
        monitor_samples=len(monitor.is_spike) if monitor else 0,
        spikes=int(monitor.is_spike.sum()) if monitor else 0,
        jumps=len(monitor.corrector.jump_ns) if monitor else 0,
        monitor_scatter_mas=monitor.scatter_mas if monitor else None,
        monitor_coverage=monitor.coverage if monitor else None,
        corrective_attitude=settings.corrective.enabled,
        clanks=len(corrective.clanks),
        hits=len(corrective.hits),
        corrective_spline_mas=float(corrective.rest.coefficients_mas.std()) if corrective.rest else 0.0,
    )
    return Ingested(shards, stored, summary, Correctors(mission.basic_angle, corrective.clanks, corrective.hits))


def _giving_rates(
    store: ArrayStore, plan: ShardPlan, timeline: Timeline, givers: RateGivers, shards: dict[int, StoredShard]
) -> Shard:
    parts = []
    for number, stored in shards.items():
        sources = plan.sources_in(number)
        (places,) = np.nonzero(givers.marks(sources))
        parts.append(Shard(sources[places], observations_in(list(map(store.get_table, stored.digests)), places)))
    shard = Shard.joined(parts)
    return shard.with_observations(~timeline.is_in_gap(shard.observations.time_ns))


def store_rest(store: ArrayStore, corrective: CorrectiveAttitude) -> dict[str, str]:
    """Put the spline of the corrective attitude in the store, if there is one, and return its files' names."""
    if corrective.rest is None:
        return {}
    knots, coefficients_mas = corrective.rest
    segments = {
        "start_tcb": knots.segments_ns[:, 0],
        "end_tcb": knots.segments_ns[:, 1],
        "intervals": knots.n_intervals,
    }
    return {"corrective_knots": store.put(segments), "corrective_spline": store.put({"angle_z": coefficients_mas})}


def load_rest(store: ArrayStore, digests: Mapping[str, str]) -> Curve | None:
    if "corrective_spline" not in digests:
        return None
    start_ns, end_ns, n_intervals = store.get(digests["corrective_knots"]).values()
    knots = Knots(np.c_[start_ns, end_ns], n_intervals.copy())
    return Curve(knots, store.get(digests["corrective_spline"])["angle_z"].copy())
