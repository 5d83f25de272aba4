"""Going through all of a run's sources, with only a few shards of them in memory at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from agis.parallel.workers import Threads
from agis.solver.decisions.candidates import MOST_HELD_OUT
from agis.solver.decisions.selection import Selection, is_held_out
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ...models.records import runs, sources
from ...models.schema.steps import Stage
from .context import Run

_SOURCES_PER_BATCH = 12_000


def shard_batches(run: Run) -> list[range]:
    """A shard is a patch of sky. A batch is every n-th shard, so that the first few are a fair sample."""
    n_shards = len(run.sky.shards)
    count = min(-(-run.sky.n_sources // _SOURCES_PER_BATCH), n_shards)
    return [range(first, n_shards, count) for first in range(count)]


def source_batches(run: Run, stage: Stage | None) -> Iterator[Placed]:
    """Yield the sources that have a solution of this stage, or for None all sources with blank solutions."""

    def load(shards: range) -> Placed:
        with run.catalogue.connect() as db:
            return sources.load_placed(db, run.id, stage, shards)

    with run.catalogue.begin() as db:
        sources.update_statistics(db)
    with Threads(min(run.workers.local_threads, 2)) as pool:
        yield from pool.fetch(load, shard_batches(run))


def preliminary_batches(run: Run) -> Iterable[Placed]:
    """Return the solutions of step 2. If it solved only candidates, they make one batch."""
    with run.catalogue.connect() as db:
        only_candidates = runs.solved_only_candidates(db, run.id)
    if not only_candidates:
        return source_batches(run, Stage.PRELIMINARY)
    if Stage.PRELIMINARY not in run.at_hand:
        run.at_hand[Stage.PRELIMINARY] = Placed.joined(source_batches(run, Stage.PRELIMINARY))
    return [run.at_hand[Stage.PRELIMINARY]]


class Chosen(NamedTuple):
    selection: Selection
    held_out: Placed  # a sample of the stars that could have been primaries


def selected_in(run: Run, batches: Iterable[Placed]) -> Chosen:
    """Return what step 3 chose, with the solutions that these batches have."""
    with run.catalogue.connect() as db:
        stored = sources.load_selection(db, run.id)
    chosen, held_out, room = [], [], MOST_HELD_OUT
    for batch in batches:
        source_id = batch.sources["source_id"]
        is_primary, _ = stored.marks(source_id)
        can_test = is_held_out(source_id, run.settings.selection.held_out_share) & np.isfinite(batch.sources["nu_eff"])
        can_test &= ~is_primary & (batch.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
        chosen.append(batch.take(is_primary))
        held_out.append(batch.take(np.flatnonzero(can_test)[:room]))
        room -= len(held_out[-1].place)
    primaries = Placed.joined(chosen)
    return Chosen(Selection(primaries, stored.marks(primaries.sources["source_id"])[1]), Placed.joined(held_out))


def final_primaries(run: Run) -> Placed:
    """Return the primaries with their solutions of step 5."""
    known = run.at_hand.get(Stage.FINAL)
    return known or selected_in(run, source_batches(run, Stage.FINAL)).selection.primaries
