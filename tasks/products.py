"""What each step makes, for the later ones.

A product is read from the catalogue when a step first needs it. So a step gets the same inputs whether the one before
has just run, ran in an earlier execution, or was reused from another run.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import cast

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.summaries import PrimarySolved
from agis.solver.decisions.candidates import MOST_HELD_OUT
from agis.solver.decisions.selection import Selection, is_held_out
from agis.solver.global_solution.quasars import AGN, VLBI
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ..models.records import inputs, instrument, runs, sources
from ..models.schema.steps import Stage, Step
from .support.source_table import SourceTable
from .support.step import Product


class Preprocessed(Product):
    """Step 1: the checked sources and their observations, the lists of quasars, and the two correctors."""

    @property
    def mission(self) -> Mission:
        """It has the correctors, and as yet no noise."""
        return self.run.mission

    @property
    def sources(self) -> SourceTable:
        return SourceTable(self.run)

    @property
    def quasar_lists(self) -> tuple[np.ndarray, np.ndarray]:
        """The VLBI and the AGN records."""
        store, names = self.run.store, self.read(inputs.stored_tables)
        return store.get_records(names["vlbi"], VLBI), store.get_records(names["agn"], AGN)


class Preliminary(Product):
    """Step 2: a first instrument, the true noise of the observations, and the solutions of possible primaries."""

    @cached_property
    def mission(self) -> Mission:
        """It has the noise that the later steps weigh with."""
        return self.read(inputs.with_stored_noise, self.run.mission)

    @property
    def instrument(self) -> InstrumentSolution:
        return self.read(instrument.load_instrument, Stage.PROVISIONAL, self.run.mission)

    @property
    def solutions(self) -> SourceTable:
        return SourceTable(self.run, Stage.PRELIMINARY)

    def batches(self) -> Iterable[Placed]:
        """Return the solutions. If only candidates were solved, they make one batch."""
        batches = self.solutions.batches()
        return [Placed.joined(batches)] if self.read(runs.solved_only_candidates) else batches


class Primaries(Product):
    """Step 3: which sources are primaries, and what each is to the frame."""

    @property
    def chosen(self) -> sources.StoredSelection:
        return self.read(sources.load_selection)

    def with_held_out(self, batches: Iterable[Placed]) -> tuple[Selection, Placed]:
        """Return the primaries in these batches, and a sample of the stars that could have been ones."""
        stored, share = self.chosen, self.run.settings.selection.held_out_share
        chosen, held_out, room = [], [], MOST_HELD_OUT
        for batch in batches:
            is_primary, _ = stored.marks(source_id := batch.sources["source_id"])
            can_test = is_held_out(source_id, share) & np.isfinite(batch.sources["nu_eff"])
            can_test &= ~is_primary & (batch.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
            chosen.append(batch.take(is_primary))
            held_out.append(batch.take(np.flatnonzero(can_test)[:room]))
            room -= len(held_out[-1].place)
        primaries = Placed.joined(chosen)
        return Selection(primaries, stored.marks(primaries.sources["source_id"])[1]), Placed.joined(held_out)


class Instrument(Product):
    """Step 4: the attitude, calibration and global parameters, and the model of the catalogue's errors."""

    @property
    def solution(self) -> InstrumentSolution:
        return self.read(instrument.load_instrument, Stage.PRIMARY, self.run.mission)

    @property
    def summary(self) -> PrimarySolved:
        return cast(PrimarySolved, self.read(runs.summary_of, Step.PRIMARY))


class Final(Product):
    """Step 5: a solution for every source, with formal errors."""

    @property
    def solutions(self) -> SourceTable:
        return SourceTable(self.run, Stage.FINAL)
