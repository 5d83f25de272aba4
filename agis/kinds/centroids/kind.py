"""The kind of delivery that holds CCD centroids."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from agis.delivery.sorting import Sorting
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.centroids.carry_over import carried_over
from agis.kinds.centroids.delivery import CentroidDelivery
from agis.kinds.centroids.ingest import ingest, load_rest
from agis.kinds.centroids.mission import CentroidMission
from agis.kinds.centroids.summaries import CentroidsIngested, CentroidsSolved
from agis.kinds.centroids.tables import MissionTables
from agis.kinds.kind import DeliveryKind, Earlier, Ingested, Judged, Kept, Posed, Start
from agis.settings.file import Settings
from agis.solver.decisions.data_checks import held_out_stars_check, monitor_check
from agis.solver.decisions.frame_checks import frame_checks
from agis.solver.decisions.gate import Check
from agis.solver.problem import Divide
from agis.solver.surveying import NoiseFound
from agis.validation.section import Section

# A previous attitude still serves if no more than this share of the observations fall where it had none.
_UNCOVERED_SHARE = 1e-3


class Centroids(DeliveryKind):
    holds = "CCD centroids"
    delivery = CentroidDelivery
    ingested = CentroidsIngested
    solved = CentroidsSolved

    def ingest(self, sorting: Sorting, settings: Settings, divide: Divide) -> Ingested:
        return ingest(sorting, settings, divide)

    def mission(self, kept: Kept, settings: Settings) -> CentroidMission:
        manifest, store, stored, correctors = kept
        assert correctors is not None
        basic_angle, clanks, hits = correctors
        corrective = CorrectiveAttitude.of(clanks, hits, load_rest(store, stored), manifest.instrument.scale)
        mission = MissionTables.stored(manifest, store, stored).mission(settings)
        return mission.with_basic_angle(basic_angle).with_corrective(corrective)

    def warm_start(self, earlier: Earlier, kept: Kept, mission: Mission, settings: Settings) -> Start:
        """Take over the earlier instrument: as it is if it covers this delivery, and else as a start."""
        before, now, solution = cast(CentroidMission, earlier.mission), cast(CentroidMission, mission), earlier.solution
        if now.has_parameters_of(before) and earlier.settings.weights == settings.weights:
            had, has = (each.store.get(each.stored["coverage"])["observations"] for each in (earlier.kept, kept))
            if np.sum(has[had == 0]) <= _UNCOVERED_SHARE * np.sum(has):
                return Start(solution, f"run {earlier.run_id}", NoiseFound(solution, before.noise, before.noise_model))
        if start := carried_over(before, solution, now):
            return Start(start, f"a provisional solution that started from run {earlier.run_id}")
        origin = f"a provisional solution, as run {earlier.run_id} is of another instrument or epoch"
        return Start(mission.nominal_solution(), origin)

    def solved_figures(self, solved: Posed) -> dict[str, Any]:
        with_acceleration = solved.solver.options.quasars.acceleration
        return super().solved_figures(solved) | CentroidsSolved.frame_figures(solved.state, with_acceleration)

    def checks(self, judged: Judged, settings: Settings) -> list[Check]:
        checks, ingested = frame_checks(judged.quasars, judged.anchors, settings), judged.ingested
        if ingested.monitor_coverage is not None or not ingested.monitor_samples:
            checks.append(monitor_check(ingested.monitor_coverage, settings.gate))
        if judged.solved.patterns:
            checks.append(held_out_stars_check(judged.solved.held_out_stars, settings.gate))
        return checks

    def sections(
        self, mission: Mission, solution: InstrumentSolution, solved: Any, global_error_mas: np.ndarray
    ) -> dict[str, Callable[[], Section]]:
        # Matplotlib is slow to import, and most commands draw nothing.
        from agis.kinds.centroids.sections import attitude_section, monitored_angle_section

        own = cast(CentroidMission, mission)
        return {
            "attitude": partial(attitude_section, own, solution),
            "basic_angle": partial(monitored_angle_section, own, solution, global_error_mas),
        }


KIND = Centroids()
