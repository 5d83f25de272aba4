"""Step 3: choose the primary sources. Step 2 chooses provisional ones likewise."""

from collections.abc import Iterator

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.instrument.base_mission import BaseMission
from agis.instrument.focal_plane import SLOTS
from agis.solver.decisions.selection import (
    Selection,
    coverage,
    select_primaries,
    wanted_primaries,
    wanted_provisionally,
)
from agis.solver.global_solution.quasars import AGN, VLBI
from agis.solver.sources.placed import Placed

from ..models.records import sources
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import Selected
from .support.context import Run
from .support.regions import regions, shards_by_region
from .support.shards import ShardLoader, loader
from .support.step import Outcome, step


@step(Step.SELECT)
def select_primary_sources(run: Run) -> Outcome:
    """Choose primaries by colour, window class, sky coverage and weight, and add the quasars."""
    wanted, solved = wanted_primaries(run.mission, run.settings), regions(run, Stage.PRELIMINARY)
    selection = select_primaries(run.mission, solved, _quasar_lists(run), run.settings, wanted, provisional=False)
    window_class, (n_vlbi, n_quasars) = selection.primaries.solutions["window_class"], selection.anchors.counts
    summary = Selected(
        primaries=len(window_class),
        by_window_class=np.bincount(window_class, minlength=WINDOW_CLASSES).tolist(),
        quasars=n_quasars,
        vlbi_quasars=n_vlbi,
    )
    return Outcome(summary, lambda db: sources.save_selection(db, run.id, selection))


def choose_provisionally(run: Run) -> Selection:
    """There is no instrument yet to fit a source with. A resumed run chooses again, and chooses the same."""
    n_transits, n_sources = (
        sum(each.n_observations for each in run.shards) / SLOTS,
        sum(each.n_sources for each in run.shards),
    )
    wanted = wanted_provisionally(run.mission, run.settings, n_transits / max(n_sources, 1))
    return select_primaries(
        run.mission, _unsolved_regions(run), _quasar_lists(run), run.settings, wanted, provisional=True
    )


def _unsolved_regions(run: Run) -> Iterator[Placed]:
    shards = [shard.shard for region in shards_by_region(run) for shard in region]

    def loaders() -> Iterator[tuple[int, ShardLoader]]:
        with run.catalogue.begin() as db:
            sources.update_statistics(db)
        for done, shard in enumerate(shards):
            run.progress(Step.PRELIMINARY.heading, done, len(shards) + 1, "choice of provisional primaries")
            with run.catalogue.connect() as db:
                records = sources.load_sources(db, run.id, shard)
            yield shard, loader(run, shard, records)

    return run.workers.fetch(_covered, loaders(), run.mission, run.settings.preliminary.visibility_gap_days)


def _covered(item: tuple[int, ShardLoader], mission: BaseMission, gap_days: float) -> Placed:
    shard = item[1].load(mission)
    return Placed.of_shards(shard.sources, coverage(shard, mission, gap_days), {item[0]: len(shard.sources)})


def _quasar_lists(run: Run) -> tuple[np.ndarray, np.ndarray]:
    return run.store.get_records(run.stored_tables["vlbi"], VLBI), run.store.get_records(run.stored_tables["agn"], AGN)
