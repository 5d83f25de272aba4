"""What a primary solution starts from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.parallel.division import Division
from agis.settings.file import Settings
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.selection import Selection
from agis.solver.gathering import Gathered, Gatherer
from agis.solver.primary import PrimarySolver, PrimaryState

# Gives the division of a pass over so many observations.
Divide = Callable[[Mission, int], Division]


class PrimaryProblem(NamedTuple):
    """The primaries with their observations, and an instrument to start from."""

    gatherer: Gatherer
    options: Settings
    selection: Selection
    start: InstrumentSolution
    divide: Divide
    provisional: bool
    shards: list[Gathered]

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
        shards = gatherer.regular(selection.primaries, settings.storage)
        return cls(gatherer, settings, selection, start, divide, provisional, shards)

    def of_sample(self, is_drawn: np.ndarray) -> Self:
        """Return the problem of the primaries that are marked True."""
        selection = Selection(self.selection.primaries.take(is_drawn), self.selection.anchors.take(is_drawn))
        given = self.gatherer, self.options, selection, self.start, self.divide, self.provisional
        return self if is_drawn.all() else self.of(*given)

    @property
    def mission(self) -> Mission:
        return self.gatherer.mission

    @property
    def n_observations(self) -> int:
        return sum(shard.n_observations for shard in self.shards)

    def solver(self, chosen: np.ndarray | None = None) -> tuple[PrimarySolver, PrimaryState]:
        """Return a solver for all primaries, or for those marked True, and the state that it starts from.

        Some of the primaries get their share of the memory.
        """
        chosen = np.ones(len(self.selection.primaries.place), dtype=bool) if chosen is None else chosen
        keeps = np.split(chosen, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])
        parts = [(shard, keep) for shard, keep in zip(self.shards, keeps, strict=True) if keep.any()]
        division = self.divide(self.mission, int(self.n_observations * chosen.mean()))
        solver = PrimarySolver(
            mission=self.mission,
            shards=[partial(shard.load_only, keep) for shard, keep in parts],
            shard_sizes=[int(keep.sum()) for _, keep in parts],
            anchors=self.selection.anchors.take(chosen),
            options=self.options,
            division=division._replace(budget=division.budget.share(1 / chosen.mean())),
            provisional=self.provisional,
        )
        return solver, PrimaryState(self.start, astrometry_of(self.selection.primaries.solutions)[chosen])
