"""Runs as `agis runs` and `agis show` tell of them: plain values that can be written as JSON."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, Row, select

from .inputs import input_files
from .instrument import load_passes
from .runs import published_run_id
from .steps import Stage, Step
from .tables import run, step_attempt

PENDING = "pending"


def _timing(started_at: datetime, finished_at: datetime | None) -> dict[str, Any]:
    return {
        "started_at": started_at.astimezone(UTC).isoformat(timespec="seconds"),
        "finished_at": finished_at and finished_at.astimezone(UTC).isoformat(timespec="seconds"),
        "seconds": finished_at and round((finished_at - started_at).total_seconds(), 1),
    }


def _headline(row: Row, published_id: int | None) -> dict[str, Any]:
    return {
        "id": row.id,
        "name": row.name,
        "status": row.status,
        "published": row.id == published_id,
        "delivery": row.delivery_path,
        "previous_id": row.previous_id,
        **_timing(row.created_at, row.finished_at),
        "error": row.error,
    }


def list_runs(db: Connection) -> list[dict[str, Any]]:
    """Return every run, the newest first."""
    published_id = published_run_id(db)
    return [_headline(row, published_id) for row in db.execute(select(run).order_by(run.c.id.desc()))]


def describe_run(db: Connection, row: Row) -> dict[str, Any]:
    attempts = db.execute(select(step_attempt).filter_by(run_id=row.id).order_by(step_attempt.c.attempt)).all()
    solved_stages = Stage.PROVISIONAL, Stage.PRIMARY, Stage.REGENERATED
    return _headline(row, published_run_id(db)) | {
        "steps": [_describe_step(step, [each for each in attempts if each.step == step]) for step in Step],
        "passes": {stage: [asdict(each) for each in load_passes(db, row.id, stage)] for stage in solved_stages},
        "inputs": [each._asdict() for each in input_files(db, row.id)],
        "manifest": row.manifest,
        "settings": row.settings,
        "versions": row.versions,
    }


def _describe_step(step: Step, attempts: list[Row]) -> dict[str, Any]:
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
                "error": each.error,
            }
            for each in attempts
        ],
    }
