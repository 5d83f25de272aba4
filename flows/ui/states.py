"""The state of a flow run is that of its run in the catalogue, whatever Prefect saw of the process."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, Engine, Row

from agis.errors import in_one_line

from ...models.operations.publication import published_runs
from ...models.records import audit, executions, reports, runs
from ...models.records.audit import Via, Who
from ...models.schema.steps import ACTIVE, SOLVED, Status
from ..prefect_client import CANCELLED, UNFINISHED, every_page, flow_runs_with_ids, run_tag, unfinished_tasks
from ..storage import Storage

if TYPE_CHECKING:
    from prefect import State
    from prefect.client.orchestration import SyncPrefectClient as Client
    from prefect.client.schemas.objects import FlowRun

PUBLISHED_TAG = "published"
STOPPED = "It was asked to stop."
# Every flow but the ticks, which hold nothing of the catalogue's.
_FLOWS_ON_RUNS = ("agis", "agis-redo", "agis-fit", "agis-split-field", "agis-covariance", "agis-replay", "agis-repair")
_QUICK_FLOWS = ("agis-publish", "agis-compare", "agis-verify", "agis-prune")
_NO_REPORT = "It has its catalogue, but no report. The deployment `repair` makes that."


def state_for(db: Connection, record: Row, report_folders: Path, shown_type: str | None = None) -> "State":
    """Return the final state of a run that has ended. `shown_type` is the type that its flow run has now."""
    from prefect.states import Cancelled, Completed, Crashed, Failed

    cause = in_one_line(record.reason) if record.reason else None
    if record.status == Status.WITHHELD and record.id in published_runs(db).values():
        return Completed(name="ForcePublished", message=f"Published by force, although it failed the gate. {cause}")
    if record.status == Status.COMPLETED:
        has_no_report = reports.lacks_report(db, record.id, report_folders / str(record.id))
        return Completed(message=" ".join(filter(None, (cause, _NO_REPORT * has_no_report))) or None)
    if record.status == Status.PRUNED:
        kind = Completed if runs.next_step(db, record.id) is None else Cancelled
        return kind(name="Pruned", message="Only its history is left.")
    if record.status == Status.INTERRUPTED:
        # A schedule resumes a run that was interrupted, but not one that an operator cancelled.
        return Cancelled(message=cause) if shown_type in CANCELLED else Crashed(name="Interrupted", message=cause)
    if record.status == Status.WITHHELD:
        return Failed(name="Withheld", message=cause)
    return (Failed if record.status == Status.FAILED else Crashed)(message=cause)


def align_states(client: "Client", storage: Storage, records: Sequence[Row], ended: Collection[str] = ()) -> None:
    """Give each run's flow run the run's tags, and its state if both have ended. Those in `ended` count as ended."""
    flow_runs = flow_runs_with_ids(client, [each.flow_run_id for each in records if each.flow_run_id])
    with storage.catalogue.connect() as db:
        published = set(published_runs(db).values())
    for record in records:
        flow_run = flow_runs.get(record.flow_run_id)
        # The two halves of a split field share a flow run, which has the tag of neither.
        if flow_run and flow_run.state and run_tag(record.id) in flow_run.tags:
            if (PUBLISHED_TAG in flow_run.tags) != (record.id in published):
                client.update_flow_run(flow_run.id, tags=sorted(set(flow_run.tags) ^ {PUBLISHED_TAG}))
            if flow_run.state.is_final() or record.flow_run_id in ended:
                _align(client, storage, record.id, flow_run, flow_run.state)


def _align(client: "Client", storage: Storage, run_id: int, flow_run: "FlowRun", shown: "State") -> None:
    with storage.catalogue.begin() as db:
        record = runs.find_run(db, run_id)
        if record.status in ACTIVE or record.flow_run_id != str(flow_run.id):
            return
        is_recent = shown.timestamp > audit.began_at(db)
        if was_cancelled := shown.type in CANCELLED and is_recent and record.status != Status.PRUNED:
            if runs.find_run(db, run_id, lock=True).status == Status.CRASHED:  # killed before it could say so
                runs.change_run(db, run_id, status=Status.INTERRUPTED, reason=STOPPED)
            audit.record_cancel(db, run_id, Who(Via.UI))
        state = state_for(db, runs.find_run(db, run_id), storage.reports, shown.type)
        lacks_report = reports.lacks_report(db, run_id, storage.reports / str(run_id))
    # A new state is an event, on which an operator's automation may act, so old states keep their wording.
    if (state.type, state.name) != (shown.type, shown.name) or (is_recent and state.message != shown.message):
        client.set_flow_run_state(flow_run.id, state, force=True)
    if was_cancelled and lacks_report and record.status in SOLVED:
        _ask_for_the_report(client, record)


def _ask_for_the_report(client: "Client", record: Row) -> None:
    """Queue a repair that makes the report of a run which was cancelled after step 7 had stored its catalogue."""
    from prefect.exceptions import ObjectNotFound

    parameters = {"run": str(record.id), "reason": "A cancel came after step 7, and cut the report short."}
    with suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name("agis-repair/repair")
        client.create_flow_run_from_deployment(deployment.id, parameters=parameters)


def settle_flow_runs(client: "Client", catalogue: Engine) -> None:
    """Mark as ended the runs and flow runs that still show as active, though nobody is at work on them."""
    from prefect.client.schemas.filters import FlowFilter, FlowRunFilter, TaskRunFilter

    ours = FlowFilter.model_validate({"name": {"any_": [*_FLOWS_ON_RUNS, *_QUICK_FLOWS]}})
    unfinished = {"state": {"type": {"any_": UNFINISHED}}}
    read = partial(every_page, client.read_flow_runs, flow_filter=ours)
    suspects = read(flow_run_filter=FlowRunFilter.model_validate(unfinished))
    suspects += read(task_run_filter=TaskRunFilter.model_validate(unfinished))
    with catalogue.begin() as db:
        executions.mark_crashed(db)
    _end_stranded_runs(client, catalogue)
    with catalogue.connect() as db:
        for flow_run in {each.id: each for each in suspects}.values():
            record = executions.run_of_flow_run(db, str(flow_run.id))
            # A tagged one that we do not know is another catalogue's, on the same Prefect server.
            is_foreign = record is None and any(tag.startswith(run_tag("")) for tag in flow_run.tags)
            if flow_run.state and not is_foreign:
                # One that is pending again after a Retry is about to start once more.
                starts = flow_run.run_count + (flow_run.state_type == "PENDING" and flow_run.run_count > 0)
                if executions.is_abandoned(db, record, str(flow_run.id), starts, flow_run.state.timestamp):
                    _end_flow_run(client, flow_run)


def _end_stranded_runs(client: "Client", catalogue: Engine) -> None:
    """End the queued runs that no worker will ever take."""
    from prefect.states import Crashed

    with catalogue.begin() as db:
        queued = executions.queued_runs(db)
        flow_runs = flow_runs_with_ids(client, [each.flow_run_id for each in queued])
        for record in queued:
            flow_run = flow_runs.get(record.flow_run_id)
            state = flow_run and flow_run.state_type
            if flow_run and state == "SCHEDULED" and flow_run.work_queue_id is None:
                reason = "Its work pool was deleted while it waited."
                client.set_flow_run_state(flow_run.id, Crashed(message=reason), force=True)
                runs.end_run(db, record.id, Status.CRASHED, reason)
            elif state == "CANCELLED":
                audit.record_cancel(db, record.id, Who(Via.UI))
                runs.end_run(db, record.id, Status.INTERRUPTED, "It was cancelled before it began.")
            elif state not in UNFINISHED:
                status = Status.FAILED if state == "FAILED" else Status.CRASHED
                told = flow_run.state.message if flow_run and flow_run.state else "It was deleted."
                runs.end_run(db, record.id, status, f"Its flow run ended before it began. {told or ''}".strip())


def _end_flow_run(client: "Client", flow_run: "FlowRun") -> None:
    """End an abandoned flow run and its tasks. If it has a run, `align_states` then gives it that run's state."""
    from prefect.states import Cancelled, Crashed

    if flow_run.state_type == "CANCELLING":
        client.set_flow_run_state(flow_run.id, Cancelled(), force=True)
    elif flow_run.state_type in ("PENDING", "RUNNING"):
        client.set_flow_run_state(flow_run.id, Crashed(message="Its process ended without a word."), force=True)
    for task_run in unfinished_tasks(client, flow_run.id):
        client.set_task_run_state(task_run.id, Crashed(message="Its end was not recorded."), force=True)
