"""AGIS02.2, as Sect. 4.2 of Lindegren et al. 2018 lists it."""

from prefect import flow

from ..tasks.postprocess import postprocess
from ..tasks.preliminary import preliminary_secondary_solutions
from ..tasks.preprocess import preprocess
from ..tasks.primary import primary_solution
from ..tasks.regeneration import regenerate_attitude_and_calibration
from ..tasks.secondary import final_secondary_solutions
from ..tasks.selection import select_primary_sources


@flow(name="agis", persist_result=False)
def astrometric_solution(run_id: int) -> None:
    """From a delivery's CCD observations to a published catalogue."""
    preprocess()
    preliminary_secondary_solutions()
    select_primary_sources()
    primary_solution()
    final_secondary_solutions()
    regenerate_attitude_and_calibration()
    postprocess()
