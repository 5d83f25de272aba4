"""Alerts as Prefect events, and as calls of a webhook that are repeated until it accepts them.

Prefect's own action for webhooks takes any reply for a success and never tries again, so the calls are made here.
"""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import httpx
from sqlalchemy import Engine, Row

from agis.errors import InputError

from ..models.records import alerts
from ..models.records.audit import utc

if TYPE_CHECKING:
    from prefect.blocks.webhook import Webhook
    from prefect.client.orchestration import SyncPrefectClient as Client

# Of the block that holds the address, and of the automation by which earlier releases called it.
_WEBHOOK = "agis-webhook"
_CALL_TIMEOUT_S = 10


def send_alerts(client: "Client", catalogue: Engine) -> None:
    """Emit an event for each new alert, and call the webhook for each that is due."""
    with catalogue.connect() as db:
        if not alerts.count_waiting(db):
            return
    webhook = _webhook(client)
    with catalogue.begin() as db:
        if waiting := alerts.take_unsent(db, for_webhook=webhook is not None):
            # `emit_event` would only queue them, and never say if they were lost.
            client.request("POST", "/events", json=[_event_of(each) for each in waiting])
        if webhook is None:
            alerts.redirect_calls(db, has_webhook=False)
            return
    last_id, answers = 0, True
    while answers:
        with catalogue.begin() as db:
            if (alert := alerts.next_due(db, last_id)) is None:
                return
            last_id = alert.id
            error, answers = _call(webhook, alert)
            alerts.note_call(db, alert, error)


def _payload(alert: Row) -> dict[str, Any]:
    return {"id": alert.id, "event": alert.event, "at": utc(alert.raised_at), **alert.details}


def _event_of(alert: Row) -> dict[str, object]:
    from prefect.events import Event, Resource

    resource = Resource({"prefect.resource.id": alert.subject})
    return Event(event=alert.event, resource=resource, payload=_payload(alert)).model_dump(mode="json")


def _call(webhook: "Webhook", alert: Row) -> tuple[str | None, bool]:
    """Return why the alert was not accepted, if it was not, and whether the receiver answered at all."""
    options: dict[str, Any] = {"headers": webhook.headers.get_secret_value(), "verify": webhook.verify}
    try:
        url = webhook.url.get_secret_value()
        with httpx.stream(webhook.method, url, json=_payload(alert), timeout=_CALL_TIMEOUT_S, **options) as reply:
            return None if reply.is_success else f"The reply was {reply.status_code} {reply.reason_phrase}.", True
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        # Only the kind of error, as its text may repeat the address.
        return f"There was no reply: {type(error).__name__}.", False


def _webhook(client: "Client") -> "Webhook | None":
    """Return the webhook, unless there is none or the automation of an earlier release was switched off."""
    from prefect.blocks.webhook import Webhook
    from prefect.exceptions import ObjectNotFound

    try:
        document = client.read_block_document_by_name(_WEBHOOK, block_type_slug="webhook")
    except ObjectNotFound:
        return None
    if any(not each.enabled for each in client.read_automations_by_name(_WEBHOOK)):
        return None
    _retire_automation(client)
    return Webhook.model_validate(document.data)


def _retire_automation(client: "Client") -> None:
    """Remove the action by which earlier releases called the webhook, and keep any that an operator added to it."""
    from prefect.events import AutomationCore

    for each in client.read_automations_by_name(_WEBHOOK):
        own = AutomationCore.model_validate(each.model_dump(include=set(AutomationCore.model_fields)))
        if others := own.actions[1:] if own.actions[0].type == "call-webhook" else own.actions:
            client.update_automation(each.id, own.model_copy(update={"name": "agis-alerts", "actions": others}))
        else:
            client.delete_automation(each.id)


def check_webhook(url: str) -> None:
    with suppress(httpx.InvalidURL):
        if (parts := httpx.URL(url)).scheme in ("http", "https") and parts.host:
            return
    # The message leaves the address out, as it may hold a token.
    raise InputError("A webhook's address must look like http://host:port/path, or the same with https.")


def set_webhook(client: "Client", catalogue: Engine, url: str | None) -> None:
    """Have every alert posted to this address as JSON, in place of any earlier address. None removes the webhook."""
    from prefect.blocks.webhook import Webhook

    _retire_automation(client)
    if url:
        Webhook.model_validate({"url": url}).save(_WEBHOOK, overwrite=True)
    elif _webhook(client):
        Webhook.delete(_WEBHOOK)
    else:
        raise InputError("There is no webhook. `agis webhook URL` sets one.")
    with catalogue.begin() as db:
        alerts.redirect_calls(db, has_webhook=bool(url))
