"""Step 1: check a delivery of either kind, and keep what the later steps need."""

from pathlib import Path

from sqlalchemy import Connection

from agis.delivery.folder import Delivery
from agis.errors import InputError

from ..models.records import inputs, runs, sources
from ..models.records.inputs import ShardFile
from ..models.schema.steps import Step
from .ingest_centroids import ingest_centroids
from .ingest_epochs import ingest_epochs
from .support.context import Run
from .support.step import Outcome, step


@step(Step.PREPROCESS)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery; derive wavenumbers, the basic-angle corrector and the corrective attitude."""
    delivery = Delivery.open(Path(run.record.delivery_path))
    if delivery.manifest.format != run.record.manifest["format"]:
        raise InputError(
            f"{delivery.folder}: the delivery has changed its format since the run was made. Start a new run."
        )
    stamp, files = delivery.stamp(), delivery.hashed_files()
    vlbi, agn = delivery.vlbi(), delivery.agn()
    ingested = (ingest_epochs if delivery.manifest.holds_epochs else ingest_centroids)(run, delivery)
    if Delivery.open(delivery.folder).stamp() != stamp:
        raise InputError(f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?")

    shards = [
        ShardFile(number, each.digest, len(each.sources), each.n_observations)
        for number, each in enumerate(ingested.shards)
    ]
    stored = ingested.stored | {"vlbi": run.store.put_records(vlbi), "agn": run.store.put_records(agn)}

    def save(db: Connection) -> None:
        runs.change_run(db, run.id, manifest=delivery.manifest.model_dump(mode="json"))
        inputs.save_listing(db, run.id, files, stored, shards)
        ingested.save(db)
        for number, shard in enumerate(ingested.shards):
            sources.save_sources(db, run.id, number, shard.sources)

    return Outcome(ingested.summary, save)
