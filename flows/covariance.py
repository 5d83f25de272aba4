"""The covariance between the sources of a finished run."""

from agis.solver.errors.joint import check_draws

from ..models.integrity.soundness import row_damage
from ..models.records import runs, seals
from ..tasks.covariance import draw_errors
from ..tasks.support.context import Run
from ..tasks.validation import validation_report
from .execution import TERMINAL, agis_flow, attended, resources_of, show_in_the_ui


@agis_flow("agis-covariance", run_name="covariance of run {run}")
def covariance_between_sources(run: str, draws: int = 32) -> None:
    """Draw the errors that a finished run's sources share, store them, and add their covariance to its report.

    Args:
        run: The name or id of the run.
        draws: The number of draws. The error of a mean over many sources is good to about 1 / √(2 draws).
    """
    check_draws(draws)
    with attended() as storage, resources_of(storage, TERMINAL.get()) as resources:
        with storage.catalogue.connect() as db:
            record = runs.find_run(db, run, solved=True, kind=runs.SOLUTION)
            seals.require_none(record.id, [each for each in row_damage(db, record) if each.step != seals.Besides.DRAWS])
        finished = Run(record.id, 0, resources)
        draw_errors(finished, draws)
        validation_report(finished)
        show_in_the_ui(storage, record.id)
