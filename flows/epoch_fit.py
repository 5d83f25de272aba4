"""A recorded fit of epoch astrometry."""

from prefect import State

from ..models.records import runs
from ..models.schema.steps import FitStep
from ..tasks.epoch_fit import fit_epochs, ingest_epochs
from .execution import agis_flow, final_state, run_in_hand

FIT_STEPS = {FitStep.INGEST: ingest_epochs, FitStep.FIT: fit_epochs}


@agis_flow("agis-fit")
def recorded_fit(run: int) -> State:
    """Fit the sources in files of epoch astrometry, and keep the results in the catalogue.

    Args:
        run: The id of a run that `agis fit --record` has made.
    """
    with run_in_hand(lambda db: runs.find_run(db, run, kind=runs.FIT).id) as own:
        for step in FIT_STEPS.values():
            step(own)
        return final_state(own)
