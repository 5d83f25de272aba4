"""What a primary solution starts from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from agis.instrument.manifest import Timeline
from agis.instrument.mission import InstrumentSolution, Mission
from agis.parallel.division import Division
from agis.settings.file import Settings
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.selection import Selection
from agis.solver.gathering import Gathered, Gatherer
from agis.solver.primary import PrimarySolver, PrimaryState

# Gives the division of a pass over so many observations.
Divide = Callable[[Mission, int], Division]


class PrimaryProblem(NamedTuple):
    """The primaries, gathered into shards of their own, and an instrument to start from."""

    mission: Mission
    options: SolutionOptions
    selection: Selection
    shards: list[Gathered]
    start: InstrumentSolution
    division: Division
    provisional: bool

    @classmethod
    def of(
        cls,
        gatherer: Gatherer,
        settings: Settings,
        selection: Selection,
        start: InstrumentSolution,
        divide: Divide,
        provisional: bool = False,
    ) -> Self:
        shards = gatherer.gather(selection.primaries, Timeline.is_regular, settings.storage.sources_per_shard)
        division = divide(gatherer.mission, sum(shard.n_observations for shard in shards))
        return cls(gatherer.mission, settings, selection, shards, start, division, provisional)

    @property
    def n_observations(self) -> int:
        return sum(shard.n_observations for shard in self.shards)

    def solver(self, chosen: np.ndarray | None = None) -> tuple[PrimarySolver, PrimaryState]:
        """Return a solver for all primaries, or for those marked True, and the state that it starts from."""
        chosen = np.ones(len(self.selection.primaries.place), dtype=bool) if chosen is None else chosen
        keeps = np.split(chosen, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])
        parts = [(shard, keep) for shard, keep in zip(self.shards, keeps, strict=True) if keep.any()]
        solver = PrimarySolver(
            mission=self.mission,
            shards=[partial(shard.load, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=self.selection.anchors.take(chosen),
            options=self.options,
            division=self.division,
            provisional=self.provisional,
        )
        return solver, PrimaryState(self.start, astrometry_of(self.selection.primaries.solutions)[chosen])
