"""Step 3: choose the primary sources."""

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.solver.decisions.selection import Selection, select_primaries
from agis.solver.global_solution.quasars import AGN, NOT_A_QUASAR, VLBI, VLBI_QUASAR

from ..models.records import sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import Selected
from .support.context import Run
from .support.step import Outcome, step


@step(Step.SELECT)
def select_primary_sources(run: Run) -> Outcome:
    """Choose primaries by colour, window class, sky coverage and weight, and add the quasars."""
    with run.catalogue.connect() as db:
        records, solutions = (sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.PRELIMINARY))
    selection = choose(run, records, solutions, provisional=False)
    object_type = selection.anchors.object_type
    summary = Selected(
        primaries=int(selection.is_primary.sum()),
        by_window_class=np.bincount(solutions["window_class"][selection.is_primary], minlength=WINDOW_CLASSES).tolist(),
        quasars=int(np.sum(object_type != NOT_A_QUASAR)),
        vlbi_quasars=int(np.sum(object_type == VLBI_QUASAR)),
    )
    return Outcome(summary, lambda db: sources.save_selection(db, run.id, records["source_id"], selection))


def choose(run: Run, records: np.ndarray, solutions: np.ndarray, provisional: bool) -> Selection:
    vlbi, agn = (
        run.store.get_records(run.stored_tables["vlbi"], VLBI),
        run.store.get_records(run.stored_tables["agn"], AGN),
    )
    return select_primaries(run.mission, records, solutions, vlbi, agn, run.settings, provisional)
