"""Computing a run again from what it recorded: to prove its bits, or to restore what has been damaged."""

from collections.abc import Sequence

from prefect import State
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run
from prefect.states import Completed
from sqlalchemy import Row

from agis.errors import AgisError, DamageError, InputError

from ...models.integrity.soundness import row_damage, verify_run
from ...models.operations import replaying
from ...models.operations.covariance import recorded_draws
from ...models.operations.run_reports import SOURCES_IN_OWN_REPORT
from ...models.records import audit, executions, reports, runs, seals
from ...models.records.seals import Besides, Damage
from ...models.schema.database import snapshot
from ...models.schema.steps import SOLVED, STEPS, AnyStep, Status, Step
from ...tasks.covariance import draw_errors
from ...tasks.support.context import Run
from ...tasks.validation import report_on
from ..epoch_fit import two_steps
from ..execution import TERMINAL, agis_flow, attended, executing, resources_of, show_in_the_ui, who_asked
from ..solution import StepChoice, seven_steps
from ..storage import Storage
from ..ui import pages

_NOTHING_CHANGED = "The code, its libraries and the processor are the same."


@agis_flow("agis-replay", run_name="replay run {run}")
def replay(run: str, from_step: StepChoice = "1 preprocess", reason: str = "", operator: str = "") -> State:
    """Compute a run again from its recorded inputs, settings and warm start, and compare every bit. Nothing is kept.

    Args:
        run: The name or id of the run.
        from_step: The first step to compute. From step 2 on, the delivery is not needed.
        reason: Why, for the audit log.
        operator: Who you are, for the audit log.
    """
    who, first = who_asked(operator, reason), Step.named(from_step.split()[0]).number
    with attended() as storage:
        with storage.catalogue.connect() as db:
            record = runs.find_run(db, run.strip())
            if not (steps := replaying.finished_steps(db, record)[first - 1 :]):
                raise InputError(f"Run {record.name!r} has no finished step {first}.")
            if reused := runs.steps_of(record)[: first - 1]:
                seals.require_none(record.id, [each for each in row_damage(db, record) if each.step in reused])
            changes = replaying.changed_circumstances(db, record, steps)
        span = f"steps {first} to {steps[-1].number}" if len(steps) > 1 else f"step {first}"
        is_same, notes = False, list[str]()
        try:
            notes = _compute_again(storage, record, steps)
            is_same, verdict = True, f"Run {record.id}, {record.name}, replays to the same bits in {span}."
        except AgisError as error:
            verdict = str(error)
        with storage.catalogue.begin() as db:
            audit.record(db, audit.Action.REPLAY, who, record.id, same_bits=is_same, text=verdict, changes=changes)
        show_in_the_ui(storage)
    notes += [f"Since the run: {each}." for each in changes] or [_NOTHING_CHANGED]
    create_markdown_artifact(pages.page(f"**{pages.escaped(verdict)}**", pages.listed(notes)), "replay", "The outcome")
    if not is_same:
        raise AgisError("\n".join([verdict, *notes]))
    return Completed(message=verdict, data=[verdict, *notes])


def _compute_again(storage: Storage, record: Row, steps: Sequence[AnyStep], adopted: Sequence[str] = ()) -> list[str]:
    """Compute steps on a copy of a run, and raise `AgisError` at the first that differs. Returns notes for the user.

    The run takes over the copy's rows of the steps in `adopted`. Files of the store are written again in any case.
    """
    with storage.catalogue.connect() as db:
        notes = replaying.require_inputs(db, record) if steps[0].number == 1 else []
    with storage.catalogue.begin() as db:
        copy_id = replaying.make_copy(db, record, runs.steps_of(record)[: steps[0].number - 1])
        number = executions.claim(db, copy_id, flow_run.id)
    all_steps = two_steps if record.kind == runs.FIT else seven_steps
    try:
        with executing(storage, copy_id, number, TERMINAL.get()) as copy:
            for step in steps:
                with copy.writing() as db:
                    # A reused step was computed under an ancestor's settings, and may depend on all of them.
                    runs.change_run(db, copy_id, settings=runs.maker_of(db, record, step).settings)
                    seals.seal_small(db, copy_id, Besides.REQUEST)
                all_steps(Run(copy_id, number, copy.resources, only_step=step))
                with storage.catalogue.begin() as db:
                    if differing := replaying.differing_tables(db, record, copy_id, step):
                        raise AgisError(
                            f"Run {record.id}, {record.name}, does not replay to the same bits. The first step that "
                            f"differs is {step.heading}, in {', '.join(f'`{name}`' for name in differing)}."
                        )
                    if step in adopted:
                        replaying.adopt_rows(db, record, copy_id, step)
    finally:
        with storage.catalogue.begin() as db:
            replaying.discard_copies(db, copy_id)
    return notes


@agis_flow("agis-repair", run_name="repair run {run}")
def repair(run: str, reason: str = "", operator: str = "") -> State:
    """Make a run's damaged files and rows again, and its report if it has none. Only the same bits are accepted.

    Args:
        run: The name or id of the run.
        reason: Why, for the audit log.
        operator: Who you are, for the audit log.
    """
    who = who_asked(operator, reason)
    with attended() as storage:
        record, damage = _damage_of(storage, run.strip())
        with storage.catalogue.connect() as db:
            if reports.lacks_report(db, record.id, storage.reports / str(record.id)) and not damage:
                damage = [Damage(Besides.REPORT, reports.PAGE, "It had no report.", is_file=True)]
        if not damage:
            return Completed(message=(verdict := f"Run {record.id} needs no repair."), data=[verdict])
        _repair_steps(storage, record, damage)
        _repair_additions(storage, record, {each.step for each in damage})
        left = _damage_of(storage, str(record.id))[1]
        if mended := [each.problem for each in damage if each not in left]:
            with storage.catalogue.begin() as db:
                audit.record(db, audit.Action.REPAIR, who, record.id, text=" ".join(mended[:10]), n_mended=len(mended))
        show_in_the_ui(storage, record.id)
    if left:
        raise DamageError(f"This repair of run {record.id} cannot mend this: {left[0].problem}")
    return Completed(message=(verdict := f"Run {record.id} is repaired."), data=[*mended, verdict])


def _damage_of(storage: Storage, reference: str) -> tuple[Row, list[Damage]]:
    with snapshot(storage.catalogue) as db:
        record = runs.find_run(db, reference)
        return record, verify_run(db, storage.store, storage.reports, record).damage


def _repair_steps(storage: Storage, record: Row, damage: Sequence[Damage]) -> None:
    # A recorded fit's files are listed under the first step of a solution.
    by_number = {step.number: step for step in runs.steps_of(record)}
    of_steps = [(by_number[STEPS[each.step].number], each) for each in damage if each.step in STEPS]
    if not of_steps:
        return
    with storage.catalogue.begin() as db:
        done = replaying.finished_steps(db, record)
        for step in {step for step, _ in of_steps} - {*done}:
            replaying.forget_unfinished(db, record, step)
    if numbers := [step.number for step, _ in of_steps if step in done]:
        first = 1 if record.status == Status.PRUNED else min(numbers)
        altered = [step for step, each in of_steps if not each.is_file]
        _compute_again(storage, record, done[first - 1 : max(numbers)], adopted=altered)


def _repair_additions(storage: Storage, record: Row, damaged: set[str]) -> None:
    if record.status in SOLVED and damaged & {Besides.DRAWS, Besides.REPORT}:
        with resources_of(storage, TERMINAL.get()) as resources:
            if Besides.DRAWS in damaged:
                with storage.catalogue.connect() as db:
                    n_draws = recorded_draws(db, record.id)
                draw_errors(Run(record.id, 0, resources), n_draws)
            report_on(record.id, resources, SOURCES_IN_OWN_REPORT)
