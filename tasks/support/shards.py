"""Shards as workers load them. Each loader is small enough to send to another process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.delivery.sorting import StoredShard
from agis.formats.store import ArrayStore
from agis.instrument.base_mission import BaseMission
from agis.instrument.manifest import Timeline
from agis.instrument.observations import Observations, Shard
from agis.numerics.groups import run_starts
from agis.solver.sources.placed import Placed

from ...models.records.inputs import epoch_columns, load_shard
from ...models.schema.summaries import Sharded
from .context import Run

_COLUMN = "column "
# So many parts can be shared evenly among two or four workers.
_PARTS_IN_STEPS_OF = 4


class Ingested(NamedTuple):
    """What step 1 made of a delivery: its shards, the names of its other files in the store, and its figures."""

    shards: list[StoredShard]
    stored: dict[str, str]
    summary: Sharded
    save: Callable[[Connection], None] = lambda db: None


@dataclass(frozen=True)
class ShardLoader:
    """`sources` are all those of a stored shard, or the ones at `places` in it."""

    store: ArrayStore
    digest: str
    sources: np.ndarray
    places: np.ndarray | None = None

    def load(self, mission: BaseMission) -> Shard:
        shard = load_shard(self.store, self.digest, self.sources, epoch_columns(mission), self.places)
        return shard.on_lines(mission.used_lines)


def loader(run: Run, shard: int, sources: np.ndarray, places: np.ndarray | None = None) -> ShardLoader:
    is_whole = len(sources) == run.shards[shard].n_sources
    return ShardLoader(run.store, run.shards[shard].sha256, sources, None if is_whole else places)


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


def gather(
    run: Run,
    scratch: ArrayStore,
    chosen: Placed,
    is_wanted: Callable[[Timeline, np.ndarray], np.ndarray],
    share_of_time: float = 1.0,
) -> list[Gathered]:
    """Copy some sources' observations, at the wanted times, into shards of the usual size.

    A solution reads them in every pass, and they may be one in a hundred of the sources in the run's shards.
    """
    n_sources, size = len(chosen.place), round(run.settings.storage.sources_per_shard / share_of_time)
    step = _PARTS_IN_STEPS_OF if n_sources > 2 * size else 2
    n_parts = min(step * -(-n_sources // (step * size)), n_sources)
    parts = [chosen.take(slice(i * n_sources // n_parts, (i + 1) * n_sources // n_parts)) for i in range(n_parts)]
    items = (list(_loaders(run, part)) for part in parts)
    stored = run.workers.fetch(_gather, items, run.mission, scratch, is_wanted)
    return [Gathered(scratch, name, part.sources, count) for part, (name, count) in zip(parts, stored, strict=True)]


def _loaders(run: Run, chosen: Placed) -> Iterator[ShardLoader]:
    for rows in np.split(np.arange(len(chosen.place)), np.flatnonzero(run_starts(chosen.shard))[1:]):
        yield loader(run, chosen.shard[rows[0]], chosen.sources[rows], chosen.place[rows])


def _gather(
    loaders: list[ShardLoader],
    mission: BaseMission,
    scratch: ArrayStore,
    is_wanted: Callable[[Timeline, np.ndarray], np.ndarray],
) -> tuple[str, int]:
    shards = (each.load(mission) for each in loaders)
    _, observations, columns = Shard.joined(
        [each.with_observations(is_wanted(mission.timeline, each.observations.time_ns)) for each in shards]
    )
    name = scratch.put(observations._asdict() | {_COLUMN + name: values for name, values in columns.items()})
    return name, len(observations.source)
