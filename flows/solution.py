"""AGIS02.2, as Sect. 4.2 of Lindegren et al. 2018 lists it."""

from typing import Literal

from prefect import State
from sqlalchemy import Connection

from ..models.operations.requests import NewRun, Redo
from ..models.schema.steps import Step
from ..tasks.postprocess import postprocess
from ..tasks.preliminary import preliminary_secondary_solutions
from ..tasks.preprocess import preprocess
from ..tasks.primary import primary_solution
from ..tasks.regeneration import regenerate_attitude_and_calibration
from ..tasks.secondary import final_secondary_solutions
from ..tasks.selection import select_primary_sources
from ..tasks.support.context import Run
from ..tasks.validation import validation_report
from .execution import agis_flow, final_state, full_path, run_in_hand, who_asked

# As a form offers them.
StepChoice = Literal[
    "1 preprocess", "2 preliminary", "3 select", "4 primary", "5 secondary", "6 regenerate", "7 postprocess"
]


def seven_steps(run: Run) -> None:
    """Do the steps that are not yet done. Each takes the products that it needs, and returns its own."""
    delivery = preprocess(run)
    preliminary = preliminary_secondary_solutions(run, delivery)
    primaries = select_primary_sources(run, delivery, preliminary)
    instrument = primary_solution(run, preliminary, primaries)
    final = final_secondary_solutions(run, preliminary, instrument)
    regenerate_attitude_and_calibration(run, preliminary, primaries, instrument, final)
    postprocess(run, preliminary, primaries, instrument, final)


def _solve(run: Run) -> State:
    seven_steps(run)
    validation_report(run)
    return final_state(run)


@agis_flow("agis")
def astrometric_solution(
    delivery: str,
    name: str = "",
    config: str = "",
    previous: str = "",
    settings: str = "",
    publish: bool = True,
    reason: str = "",
    operator: str = "",
) -> State:
    """From a delivery's CCD observations to a published catalogue.

    Args:
        delivery: The full path of a folder with delivery.toml, as the worker sees it.
        name: A name for the run. Leave it empty for the delivery's name and the time.
        config: The full path of a TOML file of settings, if you have one.
        previous: The name or id of a run whose attitude and calibration to start from.
        settings: Lines of TOML, such as solver.tolerance_uas = 0.5. They change the defaults, or the file's values.
        publish: Whether to publish the catalogue if it passes the gate.
        reason: Why you ask for this, for the audit log.
        operator: Who you are, for the audit log.
    """

    def create(db: Connection) -> int:
        folder, file = full_path("delivery", delivery), full_path("config", config) if config else None
        who = who_asked(operator, reason)
        return NewRun.of(folder, who, name or None, file, previous or None, publish, settings).create(db)

    with run_in_hand(create) as run:
        return _solve(run)


@agis_flow("agis-redo")
def redo_from_a_step(
    run: str,
    from_step: StepChoice,
    settings: str = "",
    name: str = "",
    publish: bool = True,
    reason: str = "",
    operator: str = "",
) -> State:
    """Make a new run that reuses the first steps of another, and computes the rest again.

    Args:
        run: The name or id of the earlier run.
        from_step: The first step to compute again.
        settings: Lines of TOML, such as solver.tolerance_uas = 0.5. They change the earlier run's settings.
        name: A name for the new run. Leave it empty for the delivery's name and the time.
        publish: Whether to publish the catalogue if it passes the gate.
        reason: Why you ask for this, for the audit log.
        operator: Who you are, for the audit log.
    """

    def create(db: Connection) -> int:
        first, who = Step.named(from_step.split()[0]), who_asked(operator, reason)
        return Redo(run.strip(), first, who, name or None, None, publish, settings).create(db)

    with run_in_hand(create) as own:
        return _solve(own)
