"""The choice of corrections that comes before each primary solution of imported epoch astrometry."""

from collections.abc import Callable

import numpy as np
from prefect import get_run_logger, task

from agis.instrument.gaia.epoch_mission import EpochMission
from agis.solver.corrections.halves import Half, dealt_out
from agis.solver.corrections.held_out import Choice, choose_corrections
from agis.solver.corrections.verdicts import Outcome
from agis.solver.sources.placed import Placed

from ..models.schema.steps import Stage
from .support.context import Run
from .support.step import UNCACHED


def chosen_corrections(run: Run, stage: Stage, primaries: Placed, half_of: Callable[[np.ndarray], Half]) -> Choice:
    """`half_of` gives the equations of the primaries marked True. A resumed run chooses again, to the same bits."""
    mission, during, results = run.mission, stage.step, list[Choice]()
    assert isinstance(mission, EpochMission)

    def on_effect(name: str) -> None:
        run.progress(during.heading, 0, None, f"{stage} corrections: solving {name}")

    # The result is closed over, as Prefect would walk through its arrays.
    @task(name="Choice of corrections", task_run_name=f"{stage} corrections, on held-out sources", **UNCACHED)
    def choose() -> None:
        run.progress(during.heading, 0, None, f"{stage} corrections: residuals and weights")
        halves = list(
            map(half_of, dealt_out(primaries.sources, primaries.solutions, run.settings.epochs.sample_sources))
        )
        results.append(choose_corrections(mission, halves, run.settings, stage == Stage.PRIMARY, on_effect))
        kept = [each.effect for each in results[0].verdicts if each.outcome == Outcome.KEPT]
        get_run_logger().info("Kept: %s.", ", ".join(kept) or "nothing")

    choose()
    return results[0]
