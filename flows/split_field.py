"""Split-field solutions (Lindegren et al. 2018, Sect. 5.5): two runs that share a run's first three steps."""

from prefect.runtime import flow_run
from sqlalchemy import Connection, Row

from agis.errors import InputError
from agis.settings.file import load_settings
from agis.validation.sections.split_field import HALVES

from ..models.integrity.soundness import require_sound
from ..models.operations.branching import branch_run
from ..models.records import executions, runs
from ..models.schema.steps import SOLVED, Status, Step
from ..tasks.validation import report_on
from .execution import TERMINAL, agis_flow, attended, executing, resources_of, show_in_the_ui, who_asked
from .solution import seven_steps


@agis_flow("agis-split-field", run_name="split field of run {run}")
def split_field_solutions(run: str) -> None:
    """Solve a finished run again from strips AF2–5 and from AF6–9, and add their differences to its report.

    Args:
        run: The name or id of the run.
    """
    with attended() as storage:
        with storage.catalogue.connect() as db:
            require_sound(db, runs.find_run(db, run, solved=True, kind=runs.SOLUTION))
        for half, strips in HALVES.items():
            with storage.catalogue.begin() as db:
                parent = runs.find_run(db, run, solved=True, lock=True, kind=runs.SOLUTION)
                child = _half_of(db, parent, half, strips)
                number = None if child.status in SOLVED else executions.claim(db, child.id, flow_run.id, who_asked())
            if number:
                with executing(storage, child.id, number, TERMINAL.get()) as own:
                    seven_steps(own)
        with resources_of(storage, TERMINAL.get()) as resources:
            report_on(parent.id, resources, is_checked=True)
        show_in_the_ui(storage, parent.id)


def _half_of(db: Connection, parent: Row, half: str, strips: tuple[int, ...]) -> Row:
    """Return the run for one half: one that is finished or can be resumed, or else a new one."""
    if runs.strips_of(parent):
        raise InputError(f"Run {parent.name!r} uses only some strips, so it cannot be split again.")
    earlier = runs.latest_with_strips(db, parent.id, strips)
    if earlier and earlier.status != Status.PRUNED:
        return earlier
    settings = load_settings({"solver": {"strips": strips}, "validation": {"report": False}}, base=parent.settings)
    name = runs.unused_name(db, f"{parent.name[:150]}-{half}")
    return runs.find_run(db, branch_run(db, parent, Step.PRIMARY, settings, name, who_asked(), publishes=False))
