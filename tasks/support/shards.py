"""Shards as workers load them. Each loader is small enough to send to another process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.delivery.sharding import StoredShard
from agis.formats.store import ArrayStore
from agis.instrument.manifest import Timeline
from agis.instrument.observations import Shard
from agis.solver.regeneration import FixedSources

from ...models.records.inputs import epoch_columns, load_shard
from ...models.schema.summaries import Sharded
from .context import Run


class Ingested(NamedTuple):
    """What step 1 made of a delivery: its shards, the names of its other files in the store, and its figures."""

    shards: list[StoredShard]
    stored: dict[str, str]
    summary: Sharded
    save: Callable[[Connection], None] = lambda db: None


@dataclass(frozen=True)
class ShardLoader:
    store: ArrayStore
    digest: str
    sources: np.ndarray
    timeline: Timeline
    used_lines: np.ndarray
    epoch_columns: tuple[str, ...] | None = None

    def whole(self) -> Shard:
        return load_shard(self.store, self.digest, self.sources, self.epoch_columns).on_lines(self.used_lines)

    def regular(self, keep: np.ndarray) -> Shard:
        """Return some sources, with the observations that the primary solution uses."""
        if self.epoch_columns is not None and not keep.all():
            # Its rows are picked before they are unpacked, which is most of the work.
            return replace(self, sources=self.sources[keep]).regular(keep[keep])
        shard = self.whole()
        return shard.with_sources(keep, self.timeline.is_regular(shard.observations.time_ns))

    def outside_gaps(self, faint_limit_mag: float) -> Shard:
        shard = self.whole()
        is_bright = self.sources["phot_g_mean_mag"] < faint_limit_mag
        return shard.with_sources(is_bright, ~self.timeline.is_in_gap(shard.observations.time_ns))

    def excluded(self, keep: np.ndarray, solutions: np.ndarray) -> FixedSources:
        """Return some sources, with their solutions and their observations in the excluded intervals."""
        shard = self.whole()
        return FixedSources(
            shard.with_sources(keep, self.timeline.is_excluded(shard.observations.time_ns)), solutions[keep]
        )

    def count_excluded(self, keep: np.ndarray) -> int:
        observations = self.whole().observations
        return int(np.sum(self.timeline.is_excluded(observations.time_ns) & keep[observations.source]))


def loader(run: Run, shard: int, sources: np.ndarray) -> ShardLoader:
    mission, digest = run.mission, run.shards[shard].sha256
    return ShardLoader(run.store, digest, sources, mission.timeline, mission.used_lines, epoch_columns(mission))


def loaders(run: Run, sources: np.ndarray) -> list[ShardLoader]:
    return [loader(run, shard, own) for shard, own in enumerate(run.by_shard(sources))]
