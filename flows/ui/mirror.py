"""Telling Prefect what has happened in the catalogue. The audit log says what is new."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode
from uuid import UUID

import httpx
from sqlalchemy import Connection, Row, select, update

from ...models.operations import history, publication
from ...models.records import audit, reports, runs
from ...models.schema.tables import audit_state, delivery_view, run
from ...services.report_pages import API_ROUTE, VIEWER_ROUTE
from ..alerting import send_alerts
from ..prefect_client import connected, flow_runs_with_ids
from ..storage import Storage
from . import pages
from .states import align_states, settle_flow_runs

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient as Client

# Someone may change any state in the UI. Those of so many runs are looked at every time, and all now and then.
_NEWEST_RUNS = 20
_ENTRIES_SHOWN, _EVENTS_AT_ONCE = 500, 200


def tell_prefect(storage: Storage, run_ids: Collection[int] = (), ended: Collection[str] = ()) -> None:
    """Bring the UI up to date and pass the alerts on, if Prefect is up. Otherwise the service or the next run does."""
    with suppress(Exception):
        if storage.services.prefect_answers():
            with connected(storage.services) as client:
                try:
                    mirror(client, storage, run_ids, ended)
                finally:
                    send_alerts(client, storage.catalogue)


def mirror(
    client: "Client",
    storage: Storage,
    run_ids: Collection[int] = (),
    ended: Collection[str] = (),
    every_run: bool = False,
) -> None:
    """Bring states, events and artifacts up to date. `run_ids` may have changed without an entry in the log."""
    settle_flow_runs(client, storage.catalogue)
    with storage.catalogue.connect() as db:
        shown_up_to = db.scalar(select(audit_state.c.last_shown_entry))
        changed = {*run_ids, *_runs_in(db, audit.entries(db, after=shown_up_to or 0))}
        newest = runs.LISTED if every_run or shown_up_to is None else runs.LISTED.limit(_NEWEST_RUNS)
        records = {
            each.id: each for query in (newest, runs.LISTED.where(run.c.id.in_(changed))) for each in db.execute(query)
        }
    align_states(client, storage, list(records.values()), ended)
    with storage.catalogue.begin() as db:
        # The lock keeps two processes from telling of one entry, and an older page from replacing a newer one.
        shown_up_to = db.scalar(select(audit_state.c.last_shown_entry).with_for_update())
        entries = audit.entries(db, after=shown_up_to or 0)
        if entries or run_ids or every_run or shown_up_to is None:
            stale = runs.LISTED.where(run.c.id.in_({*run_ids, *_runs_in(db, entries)}))
            _show_pages(client, db, storage, list(db.execute(runs.LISTED if shown_up_to is None else stale)))
            _emit(client, entries)
            db.execute(update(audit_state).values(last_shown_entry=entries[-1].id if entries else shown_up_to or 0))


def _runs_in(db: Connection, entries: Sequence[Row]) -> set[int]:
    """Return the runs whose pages these entries change."""
    moved = {each.details["new_path"] for each in entries if each.action == audit.Action.MOVE}
    named = {run_id for each in entries for run_id in (each.run_id, each.details.get("replaces")) if run_id}
    pruned = {each.run_id for each in entries if each.action == audit.Action.PRUNE}
    related = run.c.delivery_path.in_(moved) | run.c.parent_id.in_(pruned) | run.c.previous_id.in_(pruned)
    return named | set(db.scalars(select(run.c.id).where(related)) if moved or pruned else ())


def _emit(client: "Client", entries: Sequence[Row]) -> None:
    from prefect.events import Event, Resource

    def event_of(entry: Row) -> dict[str, Any]:
        subject = f"agis.run.{entry.run_id}" if entry.run_id else "agis.home"
        name = f"run {entry.run_id}, {entry.run_name}" if entry.run_id else "the home"
        resource = Resource({"prefect.resource.id": subject, "prefect.resource.name": name})
        # An entry that is sent twice has the same id, and is stored once.
        own: dict[str, Any] = {"id": UUID(entry.checksum[:32]), "occurred": entry.at, "payload": audit.described(entry)}
        return Event(event=f"agis.audit.{entry.action}", resource=resource, **own).model_dump(mode="json")

    for first in range(0, len(entries), _EVENTS_AT_ONCE):
        client.request("POST", "/events", json=list(map(event_of, entries[first : first + _EVENTS_AT_ONCE])))


def _show_pages(client: "Client", db: Connection, storage: Storage, records: Sequence[Row]) -> None:
    serves_reports = _serves_reports(client)

    def report_link(run_id: int) -> str | None:
        if not (serves_reports and (storage.reports / str(run_id) / reports.PAGE).is_file()):
            return None
        query = {"folder": storage.reports.name, "run": run_id, "sha256": reports.sealed_sha256(db, run_id) or ""}
        return f"{VIEWER_ROUTE}?{urlencode(query)}"

    existing = flow_runs_with_ids(client, [each.flow_run_id for each in records if each.flow_run_id])
    for record in reversed(records):
        if record.flow_run_id in existing:
            try:
                text = pages.provenance_page(history.describe_run(db, record, storage.reports), report_link(record.id))
            except (ValueError, LookupError, TypeError):
                # One run whose record was altered must not hold up the pages of all others.
                text = f"The record of run {record.id} cannot be read. The deployment `verify` says what is wrong."
            _show(client, "provenance", f"What made run {record.id}, and who published it", text, record.flow_run_id)

    views: dict[str, str] = dict(db.execute(select(*delivery_view.c["delivery_path", "name"])).all())
    deliveries = [
        {"path": path, "view": views.get(path), "run": runs.find_run(db, run_id)._asdict()}
        | {"report_link": report_link(run_id), "history": publication.history_of(db, path)}
        for path, run_id in sorted(publication.published_runs(db).items())
    ]
    _show(client, "published", "What is published now", pages.published_page(deliveries))
    newest = [audit.described(each) for each in reversed(audit.entries(db, last=_ENTRIES_SHOWN))]
    older = f"These are the newest {_ENTRIES_SHOWN} entries. `agis log` prints all." * (len(newest) == _ENTRIES_SHOWN)
    _show(client, "audit-log", "Who did what, when and why", pages.page("# Audit log", older, pages.log_table(newest)))


def _serves_reports(client: "Client") -> bool:
    """Say whether the Prefect server has the route for reports, which one that agis did not start lacks."""
    with suppress(httpx.HTTPStatusError):
        return client.request("GET", API_ROUTE).is_success  # type: ignore[arg-type]
    return False


def _show(client: "Client", key: str, description: str, text: str, flow_run_id: str | None = None) -> None:
    """Make an artifact, or rewrite it, so that a link to it never leads to an outdated one."""
    own: dict[str, Any] = {"key": {"any_": [key]}}
    if flow_run_id:
        own["flow_run_id"] = {"any_": [flow_run_id]}
    found = client.request("POST", "/artifacts/filter", json={"artifacts": own, "sort": "CREATED_DESC"}).json()
    if existing := next((each for each in found if each["description"] == description), None):
        if existing["data"] != text:
            client.request("PATCH", "/artifacts/{id}", path_params={"id": existing["id"]}, json={"data": text})
    else:
        artifact = {"key": key, "type": "markdown", "description": description, "data": text}
        client.request("POST", "/artifacts/", json=artifact | {"flow_run_id": flow_run_id})
