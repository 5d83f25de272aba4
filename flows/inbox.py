"""One tick of a schedule: hand each new or changed delivery of an inbox to the worker."""

from pathlib import Path

from prefect import get_client, get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.states import Completed, State
from sqlalchemy import Connection, Engine

from agis.delivery.arrival import deliveries_in
from agis.errors import InputError, describe
from agis.kinds.registry import open_delivery
from agis.settings.file import load_settings

from ..models.operations import inbox as ledger
from ..models.operations import publication
from ..models.operations.inbox import SETTLE_S, STALLED_S, Action, Decision, Wanted
from ..models.operations.requests import NewRun
from ..models.records import alerts, audit, runs
from ..models.schema.database import Lock, hold
from ..models.schema.steps import RESUMABLE, Status
from ..tasks.support.artifacts import show_table
from .deployments import INBOX_FLOW, submit
from .execution import agis_flow
from .prefect_client import CANCELLED, state_of
from .storage import open_storage


@agis_flow(INBOX_FLOW, run_name="tick")
def watch_inbox(inbox: str, config: str = "", settle_s: float = SETTLE_S, stalled_s: float = STALLED_S) -> State:
    """Reprocess every delivery in an inbox that is new or has changed.

    Args:
        inbox: The full path of a folder of deliveries.
        config: The full path of a TOML file of settings. Leave it empty for the defaults.
        settle_s: For how many seconds a delivery must have lain unchanged.
        stalled_s: After how many seconds without a change an incomplete delivery fails the tick.
    """
    with open_storage() as storage:
        try:
            wanted = Wanted(inbox, load_settings(config or None), config)
            state = _tick(storage.catalogue, wanted, settle_s, stalled_s)
        except Exception as error:
            with storage.catalogue.begin() as db:
                alerts.note_failed_tick(db, inbox, describe(error))
                ledger.note_tick(db, inbox, succeeded=False)
            raise
        with storage.catalogue.begin() as db:
            ledger.note_tick(db, inbox, succeeded=True)
    return state


def _tick(catalogue: Engine, wanted: Wanted, settle_s: float, stalled_s: float) -> State:
    if not (inbox := Path(wanted.inbox)).is_dir():
        raise InputError(f"{inbox}: there is no such folder.")
    rows = []
    with get_client(sync_client=True) as client:
        for folder in deliveries_in(inbox):
            action = Action.MOVED
            try:
                while action == Action.MOVED:
                    with catalogue.begin() as db:
                        # Two ticks at once must not both find the same delivery new.
                        hold(db, Lock.INBOX)
                        decision = ledger.decide(db, folder, settle_s, stalled_s, wanted)
                        action, why, *_ = _act(db, client, folder, decision, wanted)
            except (InputError, OSError) as error:
                action, why = Action.REFUSE, str(error)
            get_run_logger().info("%s: %s.", folder, why.rstrip("."))
            rows.append({"delivery": str(folder), "action": str(action), "why": why})
    if rows:
        show_table("inbox", "What this tick found", rows)
    if refusals := [row["why"] for row in rows if row["action"] == Action.REFUSE]:
        raise InputError(" ".join(refusals))
    if queued := sum(row["action"] in (Action.RUN, Action.RESUME) for row in rows):
        return Completed(message=f"Queued {queued} of {len(rows)} deliveries.")
    get_run_logger().info("Nothing to do.")
    unlike = sum(ledger.OTHER_SETTINGS in row["why"] for row in rows)
    hint = f" The last run of {unlike} had other settings than the schedule's; the log names them." * bool(unlike)
    return Completed(name="Idle", message=f"Nothing to do for {len(rows)} deliveries.{hint}")


def _act(db: Connection, client: SyncPrefectClient, folder: Path, decision: Decision, wanted: Wanted) -> Decision:
    """Queue a run if one is due, and return what was done."""
    if decision.stamp:
        ledger.remember(db, folder, decision.stamp, wanted)
    who = audit.Who(audit.Via.SCHEDULE, reason=f"In {wanted.inbox}: {decision.why}.")
    if decision.action == Action.RUN:
        previous_id = publication.published_runs(db).get(str(folder))
        request = NewRun(open_delivery(folder), who, None, wanted.settings, wanted.file, previous_id, publishes=True)
        record = runs.find_run(db, request.create(db))
    elif decision.action == Action.RESUME and decision.last_run:
        record = runs.find_run(db, decision.last_run.id, lock=True)
        if record.status not in RESUMABLE or state_of(client, record.flow_run_id) in (*CANCELLED, "SCHEDULED"):
            return Decision(Action.NOTHING, f"an operator has cancelled or resumed run {record.id}")
        audit.record(db, audit.Action.RESUME, who, record.id)
    else:
        return decision
    flow_run = submit(client, db, record)
    runs.change_run(db, record.id, status=Status.QUEUED, finished_at=None, flow_run_id=str(flow_run.id))
    return decision._replace(why=f"{decision.why}; run {record.id} is queued")
