"""Going through all of a run's sources, with only a few shards of them in memory at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.numerics.search import is_among
from agis.parallel.workers import Result
from agis.solver.decisions.candidates import MOST_HELD_OUT
from agis.solver.decisions.selection import Selection, is_held_out
from agis.solver.sources.copies import Copies, copied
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


def copies_of(run: Run, stage: Stage | None, shards: Sequence[int]) -> Copies:
    """Return the files of some shards' sources, and of their solutions of a stage.

    Those that an earlier execution stored are first copied from the catalogue, and checked against their seals.
    """

    def names(of: Stage | None) -> dict[int, str]:
        known = run.copies[of]
        if missing := [shard for shard in shards if shard not in known]:
            with run.catalogue.connect() as db:
                known |= copied(run.copy_store, sources.load_shards(db, run.id, of, missing))
        return {shard: known[shard] for shard in shards}

    return Copies(run.copy_store, names(None), names(stage) if stage else {})


def of_batches(run: Run, stage: Stage | None, function: Callable[..., Result], *shared: Any) -> Iterator[Result]:
    """Have the workers call `function(batch, *shared)` on the sources that have a solution of this stage.

    For None, the batches hold all the sources, with blank solutions.
    """
    if any(len(run.copies[each]) < len(run.sky.shards) for each in (None, stage)):
        with run.catalogue.begin() as db:
            sources.update_statistics(db)
    batches = (copies_of(run, stage, shards) for shards in shard_batches(run))
    return run.workers.fetch(_on_loaded, batches, function, *shared)


def _on_loaded(copies: Copies, function: Callable[..., Result], *shared: Any) -> Result:
    return function(copies.load(), *shared)


def source_batches(run: Run, stage: Stage | None) -> Iterator[Placed]:
    """Bring the batches themselves to this process."""
    return of_batches(run, stage, Placed.take, slice(None))


def preliminary_batches(run: Run) -> Iterable[Placed]:
    """Return the solutions of step 2. If it solved only candidates, they make one batch."""
    with run.catalogue.connect() as db:
        only_candidates = runs.solved_only_candidates(db, run.id)
    batches = source_batches(run, Stage.PRELIMINARY)
    return [Placed.joined(batches)] if only_candidates else batches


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
    with run.catalogue.connect() as db:
        source_id = sources.load_selection(db, run.id).source_id
    return Placed.joined(of_batches(run, Stage.FINAL, _among, source_id))


def _among(batch: Placed, sorted_ids: np.ndarray) -> Placed:
    return batch.take(is_among(batch.sources["source_id"], sorted_ids))
