"""Step 3: choose the primary sources."""

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.kinds.summaries import Selected
from agis.solver.decisions.selection import select_primaries, wanted_primaries

from ..models.records import sources
from ..models.schema.steps import Step
from .products import Preliminary, Preprocessed, Primaries
from .support.context import Run
from .support.step import Outcome, step


@step(Step.SELECT, Primaries)
def select_primary_sources(run: Run, delivery: Preprocessed, preliminary: Preliminary) -> Outcome:
    """Choose primaries by colour, window class, sky coverage and weight, and add the quasars."""
    mission, solved = preliminary.mission, preliminary.batches()
    wanted = wanted_primaries(mission, run.settings)
    selection = select_primaries(mission, solved, delivery.quasar_lists, run.settings, wanted, provisional=False)
    window_class, (n_vlbi, n_quasars) = selection.primaries.solutions["window_class"], selection.anchors.counts
    summary = Selected(
        primaries=len(window_class),
        by_window_class=np.bincount(window_class, minlength=WINDOW_CLASSES).tolist(),
        quasars=n_quasars,
        vlbi_quasars=n_vlbi,
    )
    return Outcome(summary, lambda db: sources.save_selection(db, run.id, selection))
