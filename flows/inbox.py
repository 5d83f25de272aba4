"""One tick of a schedule: hand each new or changed delivery of an inbox to the worker."""

from pathlib import Path

from prefect import flow, get_client, get_run_logger
from prefect.states import Completed, State
from sqlalchemy import Connection

from agis.errors import InputError
from agis.formats.arrival import deliveries_in
from agis.formats.delivery import Delivery

from ..models import inbox as ledger
from ..models import publication, runs
from ..models.database import Lock, hold
from ..models.inbox import Action, Decision
from ..models.settings import Settings, load_settings
from ..models.steps import Status
from ..tasks.artifacts import show_table
from .deployments import INBOX_FLOW, submit
from .execution import NewRun
from .storage import open_storage


@flow(name=INBOX_FLOW, flow_run_name="tick", persist_result=False)
def watch_inbox(inbox: str, config: str = "", settle_s: float = 30.0) -> State:
    """Reprocess every delivery in an inbox that is new or has changed.

    Args:
        inbox: The full path of a folder of deliveries.
        config: The full path of a TOML file of settings. Leave it empty for the defaults.
        settle_s: For how many seconds a delivery must have lain unchanged.
    """
    if not Path(inbox).is_dir():
        raise InputError(f"{inbox}: there is no such folder.")
    settings, rows, queued = load_settings(config or None), [], 0
    with open_storage() as storage:
        for folder in deliveries_in(Path(inbox)):
            with storage.catalogue.begin() as db:
                # Two ticks at once must not both find the same delivery new.
                hold(db, Lock.INBOX)
                decision = ledger.decide(db, folder, settle_s)
                run_id = _act(db, folder, decision, settings)
            queued += run_id is not None
            outcome = f"{decision.why}; run {run_id} is queued" if run_id else decision.why
            get_run_logger().info("%s: %s.", folder, outcome.rstrip("."))
            rows.append({"delivery": str(folder), "action": str(decision.action), "why": outcome})
    if rows:
        show_table("inbox", "What this tick found", rows)
    if queued:
        return Completed(message=f"Queued {queued} of {len(rows)} deliveries.")
    get_run_logger().info("Nothing to do.")
    return Completed(name="Idle", message=f"Nothing to do for {len(rows)} deliveries.")


def _act(db: Connection, folder: Path, decision: Decision, settings: Settings) -> int | None:
    """Queue a run if one is due, and return its id."""
    if decision.stamp:
        ledger.remember(db, folder, decision.stamp)
    if decision.action == Action.RUN:
        run_id = NewRun(Delivery.open(folder), None, settings, publication.published_runs(db).get(str(folder))).create(
            db
        )
    elif decision.action == Action.RESUME and decision.last_run:
        run_id = decision.last_run.id
    else:
        return None
    record = runs.find_run(db, run_id, lock=True)
    if decision.last_run and record.id == decision.last_run.id and record.status != decision.last_run.status:
        return None
    with get_client(sync_client=True) as client:
        runs.change_run(db, run_id, status=Status.QUEUED, flow_run_id=str(submit(client, record).id))
    return run_id
