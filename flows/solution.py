"""AGIS02.2, as Sect. 4.2 of Lindegren et al. 2018 lists it."""

from functools import partial

from prefect import flow

from ..tasks.postprocess import postprocess
from ..tasks.preliminary import preliminary_secondary_solutions
from ..tasks.preprocess import preprocess
from ..tasks.primary import primary_solution
from ..tasks.regeneration import regenerate_attitude_and_calibration
from ..tasks.secondary import final_secondary_solutions
from ..tasks.selection import select_primary_sources
from ..tasks.validation import validation_report
from .execution import new_run, run_in_hand


@flow(name="agis", persist_result=False)
def astrometric_solution(delivery: str, name: str = "", config: str = "", previous: str = "") -> None:
    """From a delivery's CCD observations to a published catalogue.

    Args:
        delivery: The full path of a folder with delivery.toml, as the worker sees it.
        name: A name for the run. Leave it empty for the delivery's name and the time.
        config: The full path of a TOML file of settings. Leave it empty for the defaults.
        previous: The name or id of a run whose attitude and calibration to start from.
    """
    with run_in_hand(partial(new_run, delivery, name, config, previous)) as run:
        preprocess(run)
        preliminary_secondary_solutions(run)
        select_primary_sources(run)
        primary_solution(run)
        final_secondary_solutions(run)
        regenerate_attitude_and_calibration(run)
        postprocess(run)
        validation_report(run)
