"""A recorded fit of epoch astrometry."""

from prefect import State

from ..models.records import runs
from ..tasks.epoch_fit import fit_epochs, ingest_epochs
from ..tasks.support.context import Run
from .execution import agis_flow, final_state, run_in_hand


def two_steps(run: Run) -> None:
    fit_epochs(run, ingest_epochs(run))


@agis_flow("agis-fit")
def recorded_fit(run: int) -> State:
    """Fit the sources in files of epoch astrometry, and keep the results in the catalogue.

    Args:
        run: The id of a run that `agis fit --record` has made.
    """
    with run_in_hand(lambda db: runs.find_run(db, run, kind=runs.FIT).id) as own:
        two_steps(own)
        return final_state(own)
