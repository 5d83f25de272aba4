"""Alerts as Prefect events, and the automation that passes them to a webhook."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import httpx
from sqlalchemy import Engine, Row

from agis.errors import InputError

from ..models.records import alerts

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient as Client

# Of the automation, and of the block that holds its address.
_WEBHOOK = "agis-webhook"
_CALL_TIMEOUT_S = 30


def send_alerts(client: "Client", catalogue: Engine) -> int:
    """Emit an event for each alert that waits, and return their number."""
    with catalogue.begin() as db:
        if waiting := alerts.take_unsent(db):
            # `emit_event` would only queue them, and never say if they were lost.
            client.request("POST", "/events", json=[_event_of(each) for each in waiting])
    return len(waiting)


def _event_of(alert: Row) -> dict[str, object]:
    from prefect.events import Event, Resource

    at = alert.raised_at.astimezone(UTC).isoformat(timespec="seconds")
    event = Event(
        event=alert.event,
        resource=Resource({"prefect.resource.id": alert.subject}),
        payload={"event": alert.event, "at": at, **alert.details},
    )
    return event.model_dump(mode="json")


def send_alerts_before_leaving(client: "Client", catalogue: Engine) -> None:
    """Also wait for the webhook's calls, as the server may stop with this command."""
    since, deadline = datetime.now(UTC), time.monotonic() + _CALL_TIMEOUT_S
    if (sent := send_alerts(client, catalogue)) and (automations := client.read_automations_by_name(_WEBHOOK)):
        calls = {
            "event": {"name": ["prefect.automation.action.executed", "prefect.automation.action.failed"]},
            "resource": {"id": [f"prefect.automation.{automations[0].id}"]},
            "occurred": {"since": since.isoformat()},
        }
        while automations[0].enabled and time.monotonic() < deadline:
            if client.request("POST", "/events/filter", json={"filter": calls}).json()["total"] >= sent:
                return
            time.sleep(0.5)


def check_webhook(url: str) -> None:
    with suppress(httpx.InvalidURL):
        if (parts := httpx.URL(url)).scheme in ("http", "https") and parts.host:
            return
    # The message leaves the address out, as it may hold a token.
    raise InputError("A webhook's address must look like http://host:port/path, or the same with https.")


def set_webhook(client: "Client", url: str) -> None:
    """Have every alert posted to this address as JSON, in place of any earlier address."""
    from prefect.blocks.webhook import Webhook
    from prefect.events import AutomationCore

    block = Webhook.model_validate({"url": url, "headers": {"Content-Type": "application/json"}})
    call = {"block_document_id": block.save(_WEBHOOK, overwrite=True), "payload": "{{ event.payload | tojson }}"}
    trigger = {"expect": [*alerts.Event], "for_each": ["prefect.resource.id"]}
    automation = AutomationCore.model_validate(
        {
            "name": _WEBHOOK,
            "description": "Tells of runs that fail, crash or are withheld, and of ticks that fail.",
            "trigger": {"type": "event", "posture": "Reactive", **trigger},
            "actions": [{"type": "call-webhook", **call}],
        }
    )
    if existing := client.read_automations_by_name(_WEBHOOK):
        client.update_automation(existing[0].id, automation)
    else:
        client.create_automation(automation)


def remove_webhook(client: "Client") -> None:
    from prefect.blocks.webhook import Webhook

    if not (automations := client.read_automations_by_name(_WEBHOOK)):
        raise InputError("There is no webhook. `agis webhook URL` sets one.")
    for automation in automations:
        client.delete_automation(automation.id)
    # The block may have been deleted in the UI.
    with suppress(ValueError):
        Webhook.delete(_WEBHOOK)
