"""Shards as workers load them. Each loader is small enough to send to another process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from agis.formats.store import ArrayStore
from agis.instrument.manifest import Timeline
from agis.instrument.mission import Load, Mission
from agis.instrument.observations import Observations, Shard
from agis.numerics.search import is_among
from agis.parallel.workers import Workers
from agis.settings.file import StorageOptions
from agis.solver.sources.placed import Placed

IsWanted = Callable[[Timeline, np.ndarray], np.ndarray]

_COLUMN = "column "
# So many parts can be shared evenly among two or four workers.
_PARTS_IN_STEPS_OF = 4
_MOST_EXTRACTED_SHARE = 0.1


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


class Gathered(NamedTuple):
    """Some sources, and the function that loads them with the observations that a solution is to use."""

    sources: np.ndarray
    n_observations: int  # an estimate, if they are read from the run's own shards
    load: Load

    def load_only(self, keep: np.ndarray, mission: Mission) -> Shard:
        return self.load(mission).with_sources(keep)


class Extract(NamedTuple):
    """A copy of all observations of a few sources. To read some of them from it spares a pass through every shard."""

    keys: np.ndarray = np.empty(0, np.int64)  # see `Placed.keys`
    parts: Sequence[Gathered] = ()

    def loads(self, chosen: Placed) -> list[Load]:
        """Return a function for each part that has any of these sources, which must all be among its own."""
        edges = np.cumsum([0, *(len(part.sources) for part in self.parts)])
        rows = np.searchsorted(self.keys, chosen.keys)
        part_of = np.searchsorted(edges, rows, side="right") - 1
        return [
            partial(self.parts[number].load_only, is_among(np.arange(edges[number], edges[number + 1]), rows))
            for number in np.unique(part_of)
        ]


class StoredSky(NamedTuple):
    """All of a run's observations, as step 1 has stored them."""

    store: ArrayStore
    shards: Sequence[StoredShard]
    extract: Extract = Extract()

    @property
    def n_sources(self) -> int:
        return sum(shard.n_sources for shard in self.shards)

    def loader(self, shard: int, sources: np.ndarray, places: np.ndarray | None = None) -> ShardLoader:
        return self.shards[shard].loader(self.store, sources, places)

    def loads(self, chosen: Placed) -> list[Load]:
        """Return the functions that together read these sources, which lie shard after shard."""
        if is_among(chosen.keys, self.extract.keys).all():
            return self.extract.loads(chosen)
        return [self.loader(part.shard[0], part.sources, part.place).load for part in chosen.by_shard()]


def loaded(loads: Sequence[Load], mission: Mission) -> Shard:
    return Shard.joined([load(mission) for load in loads])


class Gatherer(NamedTuple):
    """Makes some sources' observations quick to read in every pass of a solution."""

    sky: StoredSky
    mission: Mission
    workers: Workers
    scratch: ArrayStore

    def gather(self, chosen: Placed, is_wanted: IsWanted | None, sources_per_shard: int) -> list[Gathered]:
        """Copy all observations, or those at the times that `is_wanted` marks, into shards of their own."""
        n_sources = len(chosen.place)
        step = _PARTS_IN_STEPS_OF if n_sources > 2 * sources_per_shard else 2
        n_parts = min(step * -(-n_sources // (step * sources_per_shard)), n_sources)
        parts = [chosen.take(slice(i * n_sources // n_parts, (i + 1) * n_sources // n_parts)) for i in range(n_parts)]
        stored = self.workers.fetch(_gather, map(self.sky.loads, parts), self.mission, self.scratch, is_wanted)
        return [
            Gathered(part.sources, n_observations, partial(_from_copy, self.scratch, name, part.sources))
            for part, (name, n_observations) in zip(parts, stored, strict=True)
        ]

    def extract(self, chosen: Placed, sources_per_shard: int) -> Extract:
        """Copy the observations of sources that later steps will choose among, unless that would take much disk."""
        if len(chosen.place) > _MOST_EXTRACTED_SHARE * self.sky.n_sources:
            return Extract()
        return Extract(chosen.keys, self.gather(chosen, None, sources_per_shard))

    def regular(self, chosen: Placed, storage: StorageOptions) -> list[Gathered]:
        """Take the observations at regular times. Most of a sky is read where it lies, to spare the disk a copy."""
        if len(chosen.place) <= storage.copied_share * self.sky.n_sources:
            return self.gather(chosen, Timeline.is_regular, storage.sources_per_shard)
        return [self._in_place(part) for part in chosen.by_shard()]

    def _in_place(self, part: Placed) -> Gathered:
        stored, loader = self.sky.shards[part.shard[0]], self.sky.loader(part.shard[0], part.sources, part.place)
        n_observations = stored.n_observations * len(part.place) // stored.n_sources
        return Gathered(part.sources, n_observations, partial(_wanted, loader.load, Timeline.is_regular))


def _wanted(load: Load, is_wanted: IsWanted | None, mission: Mission) -> Shard:
    shard = load(mission)
    return shard.with_observations(is_wanted(mission.timeline, shard.observations.time_ns)) if is_wanted else shard


def _gather(loads: list[Load], mission: Mission, scratch: ArrayStore, is_wanted: IsWanted | None) -> tuple[str, int]:
    _, observations, columns = Shard.joined([_wanted(each, is_wanted, mission) for each in loads])
    name = scratch.put(observations._asdict() | {_COLUMN + name: values for name, values in columns.items()})
    return name, len(observations.source)


def _from_copy(scratch: ArrayStore, name: str, sources: np.ndarray, _: Mission) -> Shard:
    stored = scratch.get(name)
    observations = Observations(*map(stored.pop, Observations._fields))
    return Shard(sources, observations, {name.removeprefix(_COLUMN): each for name, each in stored.items()})
