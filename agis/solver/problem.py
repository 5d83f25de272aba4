"""What a primary solution starts from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.parallel.division import Division
from agis.settings.file import Settings
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.selection import Selection
from agis.solver.gathering import Gathered, Gatherer
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.sources.placed import Placed

# Gives the division of a pass over so many observations.
Divide = Callable[[Mission, int], Division]


class PrimaryProblem(NamedTuple):
    """The primaries with their observations, and an instrument to start from."""

    mission: Mission
    options: SolutionOptions
    selection: Selection
    shards: list[Gathered]
    start: InstrumentSolution
    division: Division
    provisional: bool
    gather: Callable[[Placed], list[Gathered]]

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
        gather = partial(gatherer.regular, sources_per_shard=settings.storage.sources_per_shard)
        shards = gather(selection.primaries)
        division = divide(gatherer.mission, sum(shard.n_observations for shard in shards))
        return cls(gatherer.mission, settings, selection, shards, start, division, provisional, gather)

    def of_sample(self, is_drawn: np.ndarray) -> Self:
        """Return the problem of the primaries that are marked True."""
        selection = Selection(self.selection.primaries.take(is_drawn), self.selection.anchors.take(is_drawn))
        return self if is_drawn.all() else self._replace(selection=selection, shards=self.gather(selection.primaries))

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
            shards=[partial(shard.load_only, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=self.selection.anchors.take(chosen),
            options=self.options,
            division=self.division,
            provisional=self.provisional,
        )
        return solver, PrimaryState(self.start, astrometry_of(self.selection.primaries.solutions)[chosen])
