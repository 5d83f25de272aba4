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
    used_lines: np.ndarray

    def whole(self) -> Shard:
        return Shard(self.sources, Observations(**self.store.get(self.digest))).on_lines(self.used_lines)

    def regular(self, keep: np.ndarray) -> Shard:
        """Return some sources, with the observations that the primary solution uses."""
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
    return ShardLoader(run.store, run.shards[shard].sha256, sources, run.mission.timeline, run.mission.used_lines)


def loaders(run: Run, sources: np.ndarray) -> list[ShardLoader]:
    return [loader(run, shard, own) for shard, own in enumerate(run.by_shard(sources))]
