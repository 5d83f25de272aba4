"""Changes of schedule in the audit log. Schedules live in Prefect, so one edited in the UI is found by looking."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, Engine

from ...models.records import audit
from ...models.records.audit import Action, Via, Who
from ...models.schema.database import Lock, hold
from ..prefect_client import every_page

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient as Client
    from prefect.client.schemas.responses import DeploymentResponse


def log_edits(client: "Client", catalogue: Engine) -> None:
    """Log whatever has been done to the schedules in the UI since they were last logged."""
    with catalogue.begin() as db:
        _log_changes(client, db, None)


@contextmanager
def changing_schedules(client: "Client", catalogue: Engine, who: Who) -> Iterator[None]:
    """Log what the block does to the schedules in the name of `who`."""
    log_edits(client, catalogue)
    with catalogue.begin() as db:
        hold(db, Lock.SCHEDULES)
        yield
        _log_changes(client, db, who)


def _log_changes(client: "Client", db: Connection, who: Who | None) -> None:
    from prefect.client.schemas.filters import FlowFilter

    hold(db, Lock.SCHEDULES)
    ours = FlowFilter.model_validate({"name": {"like_": "agis"}})
    deployments = {
        each.name: each
        for each in every_page(client.read_deployments, flow_filter=ours)
        if each.schedules and (each.entrypoint or "").startswith("agis.")
    }
    logged = {
        each.details["deployment"]: each.details["schedule"] for each in audit.entries(db, None, [Action.SCHEDULE])
    }
    for name in sorted({*deployments, *logged}):
        found = deployments.get(name)
        if (now := found and _schedule_of(found)) != logged.get(name):
            is_older = found and name not in logged and _made_before_the_log(db, found)
            author = who or Who(Via.UNKNOWN if is_older else Via.UI)
            text = _in_words(name, now or logged[name], is_removed=not now)
            audit.record(db, Action.SCHEDULE, author, deployment=name, schedule=now, text=text)


def _made_before_the_log(db: Connection, deployment: "DeploymentResponse") -> bool:
    return all(each.created and each.created < audit.began_at(db) for each in deployment.schedules)


def _schedule_of(deployment: "DeploymentResponse") -> dict[str, Any]:
    times = (
        each.schedule.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
        | {"active": each.active and not deployment.paused}
        | ({"parameters": each.parameters} if each.parameters else {})
        for each in deployment.schedules
    )
    return {"times": sorted(times, key=str), "parameters": deployment.parameters}


def _in_words(name: str, schedule: dict[str, Any], is_removed: bool) -> str:
    subject = schedule["parameters"].get("inbox") or f"the deployment {name}"
    if is_removed:
        return f"{subject}: removed"
    times = (
        str(each.get("cron") or each.get("rrule") or f"every {each.get('interval')} s")
        + ", paused" * (not each["active"])
        for each in schedule["times"]
    )
    config = schedule["parameters"].get("config")
    return f"{subject}: {'; '.join(times)}" + (f", with {config}" if config else "")
