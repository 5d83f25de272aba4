"""Step 1: check a delivery of either kind, and keep what the later steps need."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from prefect import get_run_logger
from sqlalchemy import Connection

from agis.delivery.folder import Delivery
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Sorting, can_read
from agis.errors import InputError
from agis.parallel.workers import Threads, Workers

from ..models.operations.branching import require_unchanged
from ..models.records import inputs, runs, seals, sources
from ..models.records.inputs import ShardFile
from ..models.schema.steps import Step
from .ingest_centroids import ingest_centroids
from .ingest_epochs import ingest_epochs
from .support.context import Run
from .support.step import Outcome, step

_SHARDS_PER_TRANSACTION = 64


@step(Step.PREPROCESS)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery; derive wavenumbers, the basic-angle corrector and the corrective attitude."""
    with run.catalogue.connect() as db:
        recorded = inputs.record_of(db, run.record)

    def opened() -> Delivery:
        folder = Path(run.record.delivery_path)
        return recorded.delivery_in(folder) if recorded and run.record.replay_of else Delivery.open(folder)

    delivery = opened()
    if delivery.manifest.format != run.record.manifest["format"]:
        raise InputError(
            f"{delivery.folder}: the delivery has changed its format since the run was made. Start a new run."
        )
    stamp, vlbi, agn = delivery.stamp(), delivery.vlbi(), delivery.agn()
    with run.scratch() as scratch, _readers(run, delivery) as readers:
        files = list(readers.fetch(partial(Delivery.hashed, delivery), delivery.files))
        if recorded:
            require_unchanged(run.record, recorded.changes(delivery.manifest, files))
        plan = ShardPlan.of(delivery, run.settings.storage.sources_per_shard, scratch.folder)
        sorting = Sorting(delivery, plan, readers, run.workers, partial(run.progress, Step.PREPROCESS.heading))
        ingested = (ingest_epochs if delivery.manifest.holds_epochs else ingest_centroids)(run, sorting)
        if opened().stamp() != stamp:
            raise InputError(
                f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?"
            )
        _store_sources(run, plan)

    shards = [ShardFile(number, *each) for number, each in enumerate(ingested.shards)]
    stored = ingested.stored | {"vlbi": run.store.put_records(vlbi), "agn": run.store.put_records(agn)}

    def save(db: Connection) -> None:
        runs.change_run(db, run.id, manifest=delivery.manifest.model_dump(mode="json"))
        seals.seal_small(db, run.id, seals.Besides.REQUEST)
        inputs.save_listing(db, run.id, files, stored, shards)
        ingested.save(db)

    return Outcome(ingested.summary, save)


@contextmanager
def _readers(run: Run, delivery: Delivery) -> Iterator[Workers]:
    if can_read(run.workers, delivery):
        yield run.workers
        return
    get_run_logger().warning("Not every worker can read %s, so this host reads it alone.", delivery.folder)
    with Threads(run.workers.local_threads) as threads:
        yield threads


def _store_sources(run: Run, plan: ShardPlan) -> None:
    """Store the sources, 64 shards to a transaction. The rows count only once step 1 is done."""
    with run.writing() as db:
        sources.delete_sources(db, run.id)
    for first in range(0, plan.n_shards, _SHARDS_PER_TRANSACTION):
        with run.writing() as db:
            for shard in range(first, min(first + _SHARDS_PER_TRANSACTION, plan.n_shards)):
                sources.save_sources(db, run.id, shard, plan.sources_in(shard))
