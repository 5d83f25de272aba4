"""The evidence on which step 7 publishes a run or withholds it."""

from typing import NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.kinds.kind import Judged
from agis.kinds.summaries import Iterated, PrimarySolved
from agis.settings.file import Settings
from agis.solver.decisions import data_checks, gate
from agis.solver.decisions.frame_checks import bright_frame_check
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS

from ..models.operations import publication
from ..models.records import runs
from ..models.records.sources import StoredSelection
from ..models.schema.steps import Stage, Step
from .support.context import Run


class Observed(NamedTuple):
    """What the gate needs of one batch of the catalogue."""

    well_observed: np.ndarray  # see `count_well_observed`
    quasars: Placed  # those of five parameters that fixed the frame
    compared: Placed  # those in the sample of the published catalogue

    @classmethod
    def of(cls, batch: Placed, fixes_frame: np.ndarray, compared_ids: np.ndarray, settings: Settings) -> "Observed":
        """The batch's solutions have the errors that the catalogue states."""
        solutions = batch.solutions
        return cls(
            data_checks.count_well_observed(solutions, batch.sources["phot_g_mean_mag"], settings),
            batch.take(fixes_frame & (solutions["astrometric_params_solved"] == FIVE_PARAMETERS)),
            batch.take(np.isin(solutions["source_id"], compared_ids)),
        )


class Evidence:
    """A run's batches, in `observed`, and a sample of the delivery's published catalogue to compare them with."""

    def __init__(self, run: Run) -> None:
        self._run, self.observed = run, list[Observed]()
        with run.catalogue.connect() as db:
            self._earlier = publication.published_runs(db).get(runs.find_run(db, run.id).delivery_path)
            self._before = publication.sample_of(db, self._earlier) if self._earlier else None
        self.compared_ids = np.empty(0, np.int64) if self._before is None else self._before["source_id"]

    def checks(self, mission: Mission, primary: PrimarySolved, selection: StoredSelection) -> list[gate.Check]:
        well_observed, by_batch, compared = zip(*self.observed, strict=True)
        quasars, limits = Placed.joined(by_batch).solutions, self._run.settings.gate
        with self._run.catalogue.connect() as db:
            ingested = runs.summary_of(db, self._run.id, Step.PREPROCESS)
        judged = Judged(ingested, primary, quasars, selection.marks(quasars["source_id"])[1])
        checks = _checks_of(self._run, mission, judged, np.sum(well_observed, axis=0))
        if limits.held_out_checks and self._earlier and self._before is not None:
            now = Placed.joined(compared).solutions
            checks.append(data_checks.change_check(now, self._before, self._earlier, limits))
        elif limits.held_out_checks and self._earlier:
            seen = f"The published run {self._earlier} has been altered, so this one cannot be compared with it."
            advice = f"`agis verify {self._earlier}` shows how, and `agis publish --force` accepts this one."
            checks.append(gate.judged("change", False, seen, advice))
        return checks


def _checks_of(run: Run, mission: Mission, judged: Judged, well_observed: np.ndarray) -> list[gate.Check]:
    with run.catalogue.connect() as db:
        regenerated = runs.summary_of(db, run.id, Step.REGENERATE)
    _, primary, quasars, _ = judged
    settings, limits = run.settings, run.settings.gate
    checks = [gate.convergence_check(Stage.PRIMARY, primary.convergence)]
    if isinstance(regenerated, Iterated):
        checks.append(gate.convergence_check(Stage.REGENERATED, regenerated.convergence))
    checks.append(gate.residual_check(primary.residual_scatter, limits))
    # Without quasars, a reduced mission keeps the frame that it came in, which the run does not answer for.
    if not (mission.is_reduced and len(quasars) < settings.quasars.min_quasars):
        checks += gate.quasar_checks(quasars, limits, settings.quasars.acceleration)
    if not limits.held_out_checks:
        return checks

    checks += run.kind.checks(judged, settings)
    if primary.patterns:
        checks.append(bright_frame_check(primary.bright_frame, primary.drawn_bright_spin_mas_per_year, limits))
        checks.append(data_checks.missing_effect_check(primary.patterns, primary.missing_effect, limits))
    checks.append(data_checks.outlier_check(primary.outlier_share, limits))
    checks.append(data_checks.five_parameter_check(well_observed, settings))
    checks.append(data_checks.lost_time_check(mission, limits))
    return checks
