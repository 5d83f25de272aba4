"""Going through all of a run's sources, with only a few shards of them in memory at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agis.parallel.workers import Threads
from agis.solver.decisions.selection import Selection, is_held_out
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ...models.records import sources
from ...models.records.inputs import ShardFile
from ...models.schema.steps import Stage
from .context import Run

_SOURCES_PER_REGION = 12_000
_MOST_HELD_OUT = 3000


def shards_by_region(run: Run) -> list[list[ShardFile]]:
    """A shard is a patch of sky. A region is every n-th shard, so that the first few are a fair sample."""
    count = min(-(-sum(shard.n_sources for shard in run.shards) // _SOURCES_PER_REGION), len(run.shards))
    return [run.shards[first::count] for first in range(count)]


def regions(run: Run, stage: Stage) -> Iterator[Placed]:
    def load(shards: list[ShardFile]) -> Placed:
        sizes = {each.shard: each.n_sources for each in shards}
        with run.catalogue.connect() as db:
            records, solutions = (
                sources.load_sources(db, run.id, *sizes),
                sources.load_solutions(db, run.id, stage, *sizes),
            )
        return Placed.of_shards(records, solutions, sizes)

    with run.catalogue.begin() as db:
        sources.update_statistics(db)
    with Threads(min(run.workers.local_threads, 2)) as pool:
        yield from pool.fetch(load, shards_by_region(run))


class Selected(NamedTuple):
    selection: Selection
    held_out: Placed  # a sample of the stars that could have been primaries


def load_selected(run: Run, stage: Stage) -> Selected:
    """Return what step 3 chose, with the solutions of one stage."""
    with run.catalogue.connect() as db:
        stored = sources.load_selection(db, run.id)
    chosen, held_out, room = [], [], _MOST_HELD_OUT
    for region in regions(run, stage):
        source_id = region.sources["source_id"]
        is_primary, _ = stored.marks(source_id)
        can_test = is_held_out(source_id, run.settings.selection.held_out_share) & np.isfinite(region.sources["nu_eff"])
        can_test &= ~is_primary & (region.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
        chosen.append(region.take(is_primary))
        held_out.append(region.take(np.flatnonzero(can_test)[:room]))
        room -= len(held_out[-1].place)
    primaries = Placed.joined(chosen)
    return Selected(Selection(primaries, stored.marks(primaries.sources["source_id"])[1]), Placed.joined(held_out))
