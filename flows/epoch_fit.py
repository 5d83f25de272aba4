"""A recorded fit of epoch astrometry."""

from prefect import flow

from ..models.records import runs
from ..tasks.epoch_fit import fit_epochs, ingest_epochs
from .execution import run_in_hand


@flow(name="agis-fit", persist_result=False)
def recorded_fit(run: int) -> None:
    """Fit the sources in files of epoch astrometry, and keep the results in the catalogue.

    Args:
        run: The id of a run that `agis fit --record` has made.
    """
    with run_in_hand(lambda db: runs.find_run(db, run, kind=runs.FIT).id) as own:
        ingest_epochs(own)
        fit_epochs(own)
