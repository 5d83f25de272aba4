"""The covariance between the sources of a finished run."""

from prefect import flow

from agis.parallel.workers import worker_count
from agis.solver.errors.joint import check_draws

from ..models.records import runs
from ..tasks.covariance import draw_errors
from ..tasks.support.context import Run
from ..tasks.validation import validation_report
from .execution import TERMINAL, resources_of
from .storage import open_storage


@flow(name="agis-covariance", flow_run_name="covariance of run {run}", persist_result=False)
def covariance_between_sources(run: str, draws: int = 32) -> None:
    """Draw the errors that a finished run's sources share, store them, and add their covariance to its report.

    Args:
        run: The name or id of the run.
        draws: The number of draws. The error of a mean over many sources is good to about 1 / √(2 draws).
    """
    check_draws(draws)
    wanted, progress = TERMINAL.get()
    with open_storage() as storage, resources_of(storage, worker_count(wanted), progress) as resources:
        with storage.catalogue.connect() as db:
            run_id = runs.find_run(db, run, solved=True, kind=runs.SOLUTION).id
        finished = Run(run_id, 0, resources)
        draw_errors(finished, draws)
        validation_report(finished)
