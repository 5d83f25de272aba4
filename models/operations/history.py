"""Runs as `agis runs` and `agis show` tell of them: plain values that can be written as JSON."""

from collections.abc import Collection
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from agis.delivery.record import listing_sha256

from ..records import audit
from ..records.executions import executions_of
from ..records.final_rows import FinalRows
from ..records.inputs import input_files
from ..records.instrument import load_passes
from ..records.reports import PAGE, sealed_sha256
from ..records.runs import LISTED, find_run, own_settings, steps_of
from ..schema.steps import AnyStep, Stage
from ..schema.tables import step_attempt
from .publication import publications_of, published_runs

PENDING = "pending"


def _timing(started_at: datetime, finished_at: datetime | None) -> dict[str, Any]:
    return {
        "started_at": audit.utc(started_at),
        "finished_at": finished_at and audit.utc(finished_at),
        "seconds": finished_at and round((finished_at - started_at).total_seconds(), 1),
    }


def _headline(row: Row, published_ids: Collection[int]) -> dict[str, Any]:
    return {
        "id": row.id,
        "name": row.name,
        "kind": row.kind,
        "status": row.status,
        "published": row.id in published_ids,
        "solution_id": row.solution_id,
        "delivery": row.delivery_path,
        "previous_id": row.previous_id,
        "parent_id": row.parent_id,
        "flow_run_id": row.flow_run_id,
        **_timing(row.created_at, row.finished_at),
        "reason": row.reason,
    }


def list_runs(db: Connection) -> list[dict[str, Any]]:
    """Return every run, the newest first."""
    published_ids = published_runs(db).values()
    return [_headline(row, published_ids) for row in db.execute(LISTED)]


def describe_run(db: Connection, row: Row, reports: Path | None = None) -> dict[str, Any]:
    page = reports and reports / str(row.id) / PAGE
    attempts = db.execute(select(step_attempt).filter_by(run_id=row.id).order_by(step_attempt.c.attempt)).all()
    executions = executions_of(db, row.id)
    files, content = input_files(db, row.id), FinalRows.of(row).sealed(db)
    solved_stages = Stage.PROVISIONAL, Stage.PRIMARY, Stage.REGENERATED
    return _headline(row, published_runs(db).values()) | {
        "steps": [_describe_step(step, [each for each in attempts if each.step == step]) for step in steps_of(row)],
        "passes": {stage: [asdict(each) for each in load_passes(db, row.id, stage)] for stage in solved_stages},
        "inputs": [each._asdict() for each in files],
        "input_sha256": listing_sha256(files) if files else None,
        "content_checksum": content and content.value,
        "manifest": row.manifest,
        "settings": row.settings,
        "own_settings": own_settings(row),
        "versions": executions[-1].versions if executions else {},
        "executions": [
            {"started_at": audit.utc(each.started_at)}
            | {key: getattr(each, key) for key in ("number", "host", "flow_run_id", "versions")}
            for each in executions
        ],
        "publications": publications_of(db, row),
        "log": list(map(audit.described, audit.entries(db, row.id))),
        "report_sha256": sealed_sha256(db, row.id),
        "report": str(page) if page and page.exists() else None,
        "ancestors": _ancestors(db, row),
    }


def _ancestors(db: Connection, row: Row) -> list[dict[str, Any]]:
    """Return the line of descent, nearest first. A run that reuses steps shares its parent's own start."""
    line = []
    while ancestor_id := row.parent_id or row.previous_id:
        relation = "reuses steps of" if row.parent_id else "starts from"
        child_id, row = row.id, find_run(db, ancestor_id)
        line.append({"of": child_id, "relation": relation, "id": row.id, "name": row.name, "status": row.status})
    return line


def _describe_step(step: AnyStep, attempts: list[Row]) -> dict[str, Any]:
    return {
        "number": step.number,
        "step": step,
        "status": attempts[-1].status if attempts else PENDING,
        "summary": attempts[-1].summary if attempts else None,
        "attempts": [
            {
                "attempt": each.attempt,
                "status": each.status,
                "host": each.host,
                **_timing(each.started_at, each.finished_at),
                "flow_run_id": each.flow_run_id,
                "peak_memory_bytes": each.peak_memory_bytes,
                "reused_from": each.reused_from,
                "error": each.error,
            }
            for each in attempts
        ],
    }
