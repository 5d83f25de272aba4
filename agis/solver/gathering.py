"""Shards as workers load them. Each loader is small enough to send to another process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.formats.store import ArrayStore
from agis.instrument.manifest import Timeline
from agis.instrument.mission import Mission
from agis.instrument.observations import Observations, Shard
from agis.parallel.workers import Workers
from agis.solver.sources.placed import Placed

IsWanted = Callable[[Timeline, np.ndarray], np.ndarray]

_COLUMN = "column "
# So many parts can be shared evenly among two or four workers.
_PARTS_IN_STEPS_OF = 4


@dataclass(frozen=True)
class ShardLoader:
    """`sources` are all those of a stored shard, or the ones at `places` in it."""

    store: ArrayStore
    digests: tuple[str, ...]
    sources: np.ndarray
    places: np.ndarray | None

    def load(self, mission: Mission) -> Shard:
        return mission.shard(self.store, self.digests, self.sources, self.places).on_lines(mission.used_lines)


class StoredShard(NamedTuple):
    digests: tuple[str, ...]  # of its file in each layer
    n_sources: int
    n_observations: int

    def loader(self, store: ArrayStore, sources: np.ndarray, places: np.ndarray | None = None) -> ShardLoader:
        return ShardLoader(store, self.digests, sources, None if len(sources) == self.n_sources else places)


class StoredSky(NamedTuple):
    """All of a run's observations, as step 1 has stored them."""

    store: ArrayStore
    shards: Sequence[StoredShard]

    @property
    def n_sources(self) -> int:
        return sum(shard.n_sources for shard in self.shards)

    def loader(self, shard: int, sources: np.ndarray, places: np.ndarray | None = None) -> ShardLoader:
        return self.shards[shard].loader(self.store, sources, places)

    def loaders(self, chosen: Placed) -> list[ShardLoader]:
        """Return one for each shard that has any of these sources."""
        return [self.loader(part.shard[0], part.sources, part.place) for part in chosen.by_shard()]


def loaded(loaders: Sequence[ShardLoader], mission: Mission) -> Shard:
    return Shard.joined([each.load(mission) for each in loaders])


@dataclass(frozen=True)
class Gathered:
    """Sources from any shards, whose observations have been copied into one file."""

    scratch: ArrayStore
    name: str
    sources: np.ndarray
    n_observations: int

    def load(self, keep: np.ndarray | None = None) -> Shard:
        stored = self.scratch.get(self.name)
        observations = Observations(*map(stored.pop, Observations._fields))
        shard = Shard(self.sources, observations, {name.removeprefix(_COLUMN): each for name, each in stored.items()})
        return shard if keep is None else shard.with_sources(keep)


class Gatherer(NamedTuple):
    """Copies some sources' observations into shards of their own.

    A solution reads them in every pass, and they may be one in a hundred of the sources in the run's shards.
    """

    sky: StoredSky
    mission: Mission
    workers: Workers
    scratch: ArrayStore

    def gather(self, chosen: Placed, is_wanted: IsWanted, sources_per_shard: int) -> list[Gathered]:
        """Take the observations at the times that `is_wanted` marks."""
        n_sources = len(chosen.place)
        step = _PARTS_IN_STEPS_OF if n_sources > 2 * sources_per_shard else 2
        n_parts = min(step * -(-n_sources // (step * sources_per_shard)), n_sources)
        parts = [chosen.take(slice(i * n_sources // n_parts, (i + 1) * n_sources // n_parts)) for i in range(n_parts)]
        stored = self.workers.fetch(_gather, map(self.sky.loaders, parts), self.mission, self.scratch, is_wanted)
        return [Gathered(self.scratch, name, part.sources, n) for part, (name, n) in zip(parts, stored, strict=True)]


def _gather(loaders: list[ShardLoader], mission: Mission, scratch: ArrayStore, is_wanted: IsWanted) -> tuple[str, int]:
    shards = (each.load(mission) for each in loaders)
    _, observations, columns = Shard.joined(
        [each.with_observations(is_wanted(mission.timeline, each.observations.time_ns)) for each in shards]
    )
    name = scratch.put(observations._asdict() | {_COLUMN + name: values for name, values in columns.items()})
    return name, len(observations.source)
