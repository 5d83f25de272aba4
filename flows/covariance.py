"""The covariance between the sources of a finished run."""

from prefect import flow

from agis.parallel.workers import worker_count
from agis.solver.errors.joint import check_draws

from ..models.integrity.soundness import row_damage
from ..models.records import runs, seals
from ..tasks.covariance import draw_errors
from ..tasks.support.context import Run
from ..tasks.validation import validation_report
from .execution import TERMINAL, attended, resources_of, show_in_the_ui, stating_its_cause


@flow(name="agis-covariance", flow_run_name="covariance of run {run}", persist_result=False)
@stating_its_cause
def covariance_between_sources(run: str, draws: int = 32) -> None:
    """Draw the errors that a finished run's sources share, store them, and add their covariance to its report.

    Args:
        run: The name or id of the run.
        draws: The number of draws. The error of a mean over many sources is good to about 1 / √(2 draws).
    """
    check_draws(draws)
    wanted, progress, _ = TERMINAL.get()
    with attended() as storage, resources_of(storage, worker_count(wanted), progress) as resources:
        with storage.catalogue.connect() as db:
            record = runs.find_run(db, run, solved=True, kind=runs.SOLUTION)
            seals.require_none(record.id, [each for each in row_damage(db, record) if each.step != seals.Besides.DRAWS])
        finished = Run(record.id, 0, resources)
        draw_errors(finished, draws)
        validation_report(finished)
        show_in_the_ui(storage, record.id)
