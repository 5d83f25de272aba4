"""The catalogue's state as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime

from prometheus_client.core import GaugeMetricFamily
from sqlalchemy import Connection, func, select

from agis.formats.store import ArrayStore

from ..records import alerts, runs
from ..schema.steps import STEPS, Status
from ..schema.tables import inbox_tick, step_attempt


def gauge(name: str, meaning: str, label: str, values: Iterable[tuple[str, float]]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"agis_{name}", meaning, labels=[label])
    for key, value in values:
        family.add_metric([key], value)
    return family


def catalogue_metrics(db: Connection, store: ArrayStore) -> Iterator[GaugeMetricFamily]:
    now = db.execute(select(func.now())).scalar_one()

    def age_s(moment: datetime | None) -> float:
        return (now - moment).total_seconds() if moment else float("inf")

    listed = runs.LISTED.subquery().c
    counts = Counter(dict(db.execute(select(listed.status, func.count()).group_by(listed.status)).all()))
    yield gauge("runs", "Runs by status.", "status", ((status, counts[status]) for status in Status))

    last_good = func.max(listed.finished_at).filter(listed.status == Status.COMPLETED)
    good = select(listed.delivery_path, last_good).where(listed.kind == runs.SOLUTION).group_by(listed.delivery_path)
    ages = ((path, age_s(moment)) for path, moment in db.execute(good))
    yield gauge("last_good_run_age_seconds", "Time since a run of a delivery passed the gate.", "delivery", ages)

    ticks = db.execute(select(inbox_tick)).all()
    ages = ((each.inbox, age_s(each.succeeded_at)) for each in ticks)
    yield gauge("last_good_tick_age_seconds", "Time since a tick of an inbox ended without a fault.", "inbox", ages)
    ages = ((each.inbox, age_s(each.ended_at)) for each in ticks)
    yield gauge("last_tick_age_seconds", "Time since any tick of an inbox ended.", "inbox", ages)

    computed = select(step_attempt).filter_by(status=Status.COMPLETED, reused_from=None)
    latest = (
        db.execute(computed.filter_by(step=step).order_by(step_attempt.c.finished_at.desc()).limit(1)) for step in STEPS
    )
    times = ((each.step, (each.finished_at - each.started_at).total_seconds()) for rows in latest for each in rows)
    yield gauge("step_duration_seconds", "How long a step took when it was last completed.", "step", times)

    yield GaugeMetricFamily("agis_store_bytes", "The size of the files in the store.", _size_bytes(store))
    meaning = "Alerts that Prefect has yet to take, or the webhook to accept."
    yield GaugeMetricFamily("agis_alerts_undelivered", meaning, alerts.count_waiting(db))


def _size_bytes(store: ArrayStore) -> int:
    total = 0
    for path in store.folder.glob("*.arrow"):
        with suppress(FileNotFoundError):  # pruned meanwhile
            total += path.stat().st_size
    return total
