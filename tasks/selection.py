"""Step 3: choose the primary sources. Step 2 chooses provisional ones likewise."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.formats.store import ArrayStore
from agis.kinds.summaries import Selected
from agis.solver.decisions.candidates import CandidateLot, wanted_candidates
from agis.solver.decisions.selection import NearQuasars, Selection, select_primaries, wanted_primaries
from agis.solver.global_solution.quasars import AGN, VLBI
from agis.solver.provisional import select_provisionally
from agis.solver.sources.placed import Placed

from ..models.records import sources
from ..models.schema.steps import Step
from .support.context import Run
from .support.source_batches import of_batches, preliminary_batches, source_batches
from .support.step import Outcome, step


@step(Step.SELECT)
def select_primary_sources(run: Run) -> Outcome:
    """Choose primaries by colour, window class, sky coverage and weight, and add the quasars."""
    wanted, solved = wanted_primaries(run.mission, run.settings), preliminary_batches(run)
    selection = select_primaries(run.mission, solved, _quasar_lists(run), run.settings, wanted, provisional=False)
    window_class, (n_vlbi, n_quasars) = selection.primaries.solutions["window_class"], selection.anchors.counts
    summary = Selected(
        primaries=len(window_class),
        by_window_class=np.bincount(window_class, minlength=WINDOW_CLASSES).tolist(),
        quasars=n_quasars,
        vlbi_quasars=n_vlbi,
    )
    return Outcome(summary, lambda db: sources.save_selection(db, run.id, selection))


def draw_candidates(run: Run) -> Placed | None:
    """Return the sources that step 2 solves, or None for all. A resumed run draws again, and draws the same."""
    settings, n_sources = run.settings, run.sky.n_sources
    if (wanted := wanted_candidates(run.mission, settings, n_sources)) is None:
        return None
    near_quasars = NearQuasars(_quasar_lists(run), settings.quasars, are_rough=True)
    run.progress(Step.PRELIMINARY.heading, 0, None, "choice of candidates")
    lot = CandidateLot(wanted, n_sources, near_quasars, settings.selection.held_out_share)
    return lot.draw(partial(of_batches, run, None))


def choose_provisionally(run: Run, candidates: Placed | None, scratch: ArrayStore) -> Selection:
    """A resumed run chooses again, and chooses the same."""

    def parts() -> Iterator[Placed]:
        if candidates:
            size = run.settings.storage.sources_per_shard
            each_part = (candidates.take(slice(first, first + size)) for first in range(0, len(candidates.place), size))
        else:
            each_part = (part for batch in source_batches(run, None) for part in batch.by_shard())
        for done, part in enumerate(each_part):
            run.progress(Step.PRELIMINARY.heading, done, len(run.sky.shards) + 1, "choice of provisional primaries")
            yield part

    return select_provisionally(run.gatherer(scratch), parts(), _quasar_lists(run), run.settings)


def _quasar_lists(run: Run) -> tuple[np.ndarray, np.ndarray]:
    return run.store.get_records(run.stored_tables["vlbi"], VLBI), run.store.get_records(run.stored_tables["agn"], AGN)
