"""The kind of delivery that holds imported epoch astrometry."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from agis.delivery.folder import MANIFEST_NAME, Delivery, sky_positions, source_records
from agis.delivery.sorting import Sorting
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.instrument.manifest import Manifest
from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.epochs.corrections.findings import Findings
from agis.kinds.epochs.corrections.held_out import choose_corrections
from agis.kinds.epochs.defaults import for_epochs
from agis.kinds.epochs.ingest import ingest, load_census
from agis.kinds.epochs.mission import EpochMission
from agis.kinds.epochs.summaries import EpochsIngested, EpochsSolved
from agis.kinds.kind import CORRECTIONS, EPOCHS, DeliveryKind, Ingested, Kept, Posed
from agis.settings.file import Settings
from agis.settings.solution import SolutionOptions
from agis.solver.global_solution.quasars import Anchors
from agis.solver.global_solution.tie import tied
from agis.solver.primary import PrimaryState, Stepped
from agis.solver.problem import Divide, PrimaryProblem
from agis.validation.section import Section


class EpochDelivery(Delivery):
    """Its sources have the origin of their centroids as position, and their own wavenumber."""

    SOURCE_COLUMNS = ("source_id", "ra", "dec", "radial_velocity", "phot_g_mean_mag", "nu_eff")

    @classmethod
    def at(cls, folder: Path, manifest: Manifest) -> Self:
        if manifest.instrument.scale != 1 or manifest.timeline.excluded:
            raise InputError(
                f"{folder / MANIFEST_NAME}: `format` {manifest.format} is epoch astrometry, which has "
                "`instrument.scale` 1 and no `timeline.excluded`."
            )
        return super().at(folder, manifest)

    def sources_in(self, table: Columns) -> np.ndarray:
        return source_records(table, self.SOURCE_COLUMNS, sky_positions(table, table.doubles))


class EpochAstrometry(DeliveryKind):
    holds = "epoch astrometry"
    delivery = EpochDelivery
    ingested = EpochsIngested
    solved = EpochsSolved
    posing = "Choice of corrections"
    own_tables = (CORRECTIONS, EPOCHS)
    unused_calibration_columns = ()
    ties_parallax = True

    def settings(self, given: Settings) -> Settings:
        return for_epochs(given)

    def ingest(self, sorting: Sorting, settings: Settings, divide: Divide) -> Ingested:
        return ingest(sorting, settings)

    def mission(self, kept: Kept, settings: Settings) -> EpochMission:
        return EpochMission.of(kept.manifest, load_census(kept.store, kept.stored), settings)

    def posed(self, problem: PrimaryProblem, on_progress: Callable[[str], None]) -> Posed:
        """Choose the corrections to solve for, on held-out sources. A resumed run chooses again, to the same bits."""
        on_progress("corrections: residuals and weights")
        prior, verdicts, start = choose_corrections(problem, lambda name: on_progress(f"corrections: solving {name}"))
        solver, state = problem._replace(start=start).solver()
        return Posed(replace(solver, prior=prior, fix_frame=_in_the_archives_frame), state, {"verdicts": verdicts})

    def solved_figures(self, solved: Posed) -> dict[str, Any]:
        solver, state, figures = solved
        assert solver.prior is not None
        findings = Findings(figures["verdicts"], state.tie, solver.mission.knots.usual_interval_s)
        return findings.as_figures() | {"instrument_parameters": int(np.sum(~solver.prior.is_frozen))}

    def sections(
        self, mission: Mission, solution: InstrumentSolution, solved: Any, global_error_mas: np.ndarray
    ) -> dict[str, Callable[[], Section]]:
        # Matplotlib is slow to import, and most commands draw nothing.
        from agis.kinds.epochs.sections import corrected_angle_section, corrections_section, wander_section

        return {
            "corrections": partial(corrections_section, solved.findings),
            "attitude": partial(wander_section, mission, solution),
            "basic_angle": partial(corrected_angle_section, mission, solution, global_error_mas),
        }


def _in_the_archives_frame(stepped: Stepped, anchors: Anchors, options: SolutionOptions) -> PrimaryState:
    instrument, astrometry, covariance, equations = stepped
    response = equations.source_response(instrument.parameters_mas)
    instrument, astrometry, tie = tied(instrument, astrometry, covariance, response, anchors, options)
    return PrimaryState(instrument, astrometry, tie=tie)


KIND = EpochAstrometry()
