"""Choosing the primaries of the provisional solution, when there is no instrument yet to fit a source with."""

from collections.abc import Iterable

import numpy as np

from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import Mission
from agis.settings.solution import SolutionOptions
from agis.solver.decisions.selection import Selection, coverage, select_primaries, wanted_provisionally
from agis.solver.gathering import Gatherer, ShardLoader, loaded
from agis.solver.sources.placed import Placed


def select_provisionally(
    gatherer: Gatherer, parts: Iterable[Placed], quasar_lists: tuple[np.ndarray, np.ndarray], options: SolutionOptions
) -> Selection:
    """Choose among the sources of these parts, by how often and how well each was observed."""
    sky, mission, workers, _ = gatherer
    n_transits = sum(each.n_observations for each in sky.shards) / SLOTS
    wanted = wanted_provisionally(mission, options, n_transits / max(sky.n_sources, 1))
    items = ((part._replace(solutions=part.solutions[:0]), sky.loaders(part)) for part in parts)
    covered = workers.fetch(_covered, items, mission, options.preliminary.visibility_gap_days)
    return select_primaries(mission, covered, quasar_lists, options, wanted, provisional=True)


def _covered(item: tuple[Placed, list[ShardLoader]], mission: Mission, gap_days: float) -> Placed:
    part, loaders = item
    return part._replace(solutions=coverage(loaded(loaders, mission), mission, gap_days))
