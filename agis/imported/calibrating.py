"""Applying a run's corrections to rows of epoch astrometry, whether or not the run saw their sources."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from agis.epochs.bulk import Input
from agis.formats.columns import Columns
from agis.imported.layout import CCDS, elements_of, numbers_of, per_ccd
from agis.imported.lists import with_known
from agis.imported.observations import facts_of, shard_of, sources_of, usability
from agis.imported.tidying import COLUMNS_READ, tidied
from agis.instrument.base_mission import InstrumentSolution
from agis.instrument.gaia.epoch_mission import EpochMission, columns_needed
from agis.numerics import intervals
from agis.solver.equations.epoch_rows import corrections


@dataclass(frozen=True)
class Calibrator:
    mission: EpochMission
    solution: InstrumentSolution

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns to read, for `corrected_input`."""
        return (*COLUMNS_READ, *self.mission.columns_read)

    def corrected(self, rows: pa.Table) -> pa.Table:
        """Return rows in the archive's layout with a new `centroid_pos_al`. The sky mapper's is left as it is."""
        return self._corrected(rows)[0]

    def _corrected(self, rows: pa.Table) -> tuple[pa.Table, int]:
        """Also returns how many usable observations lie outside the run's span of time, and so stay as they are."""
        is_placed, is_usable, _ = usability(rows)
        time_ns = elements_of(rows, "obs_time_tcb").fill_null(0).to_numpy()
        is_covered = intervals.contains(self.mission.span_ns, time_ns).reshape(-1, CCDS)
        shard, element = shard_of(rows, sources_of(facts_of(rows)), is_placed & is_covered, self.mission.columns_read)
        position_mas = numbers_of(rows, "centroid_pos_al").copy()
        position_mas[element] += np.nan_to_num(corrections(self.mission, self.solution, shard).correction_mas)
        place = rows.column_names.index("centroid_pos_al")
        column = per_ccd(pa.array(position_mas, from_pandas=True))
        return rows.set_column(place, rows.field(place), column), int(np.sum(is_usable & ~is_covered))

    def corrected_input(self, given: Input, number: int, known: np.ndarray) -> Input:
        """Return input `number` with its batches corrected as they are read. Its notice tells what could not be."""
        model = self.mission.calibration
        values = self.mission.parts(self.solution.parameters_mas).calibration.reshape(model.n_ccds, -1)
        kept = [effect for i, effect in enumerate(model.effects) if values[:, model.terms["effect"] == i].any()]

        def corrected_batch(batch: Columns) -> Columns:
            rows, n_outside = self._corrected(with_known(tidied(batch, nameless_id=number + 1), known))
            if n_outside:
                batch.account.warn("observations outside the run's span of time are not corrected.")
            for effect in kept:
                across = ["mu"] if any(mu_degree for mu_degree, _ in effect.basis) else []
                for name in dict.fromkeys((*columns_needed(effect), *across)):
                    if len(rows) and name in self.mission.columns and np.isnan(numbers_of(rows, name)).all():
                        part = "" if name in columns_needed(effect) else " across the CCD"
                        batch.account.warn(f"it has no `{name}`, and so no correction for `{effect.name}`{part}.")
            return Columns(batch.origin, rows, first_row=batch.first_row, account=batch.account)

        return given._replace(batches=lambda: map(corrected_batch, given.batches()))
