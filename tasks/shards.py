"""Shards as workers load them. Each loader is small enough to send to another process."""

from dataclasses import dataclass

import numpy as np

from agis.formats.store import ArrayStore
from agis.instrument.manifest import Timeline
from agis.instrument.observations import Observations, Shard
from agis.solver.regeneration import FixedSources

from .context import Run


@dataclass(frozen=True)
class ShardLoader:
    store: ArrayStore
    digest: str
    sources: np.ndarray
    timeline: Timeline

    def whole(self) -> Shard:
        return Shard(self.sources, Observations(**self.store.get(self.digest)))

    def regular(self, keep: np.ndarray) -> Shard:
        """Return some sources, with the observations that the primary solution uses."""
        shard = self.whole()
        return shard.with_sources(keep, self.timeline.is_regular(shard.observations.time_ns))

    def excluded(self, keep: np.ndarray, solutions: np.ndarray) -> FixedSources:
        """Return some sources, with their solutions and their observations in the excluded intervals."""
        shard = self.whole()
        return FixedSources(
            shard.with_sources(keep, self.timeline.is_excluded(shard.observations.time_ns)), solutions[keep]
        )


def loader(run: Run, shard: int, sources: np.ndarray) -> ShardLoader:
    return ShardLoader(run.store, run.shards[shard].sha256, sources, run.mission.manifest.timeline)


def loaders(run: Run, sources: np.ndarray) -> list[ShardLoader]:
    return [loader(run, shard, own) for shard, own in enumerate(run.by_shard(sources))]
