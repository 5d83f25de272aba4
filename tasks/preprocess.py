"""Step 1: check a delivery of any kind, and keep what the later steps need."""

import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from pathlib import Path

from prefect import get_run_logger
from sqlalchemy import Connection

from agis.delivery.folder import Delivery, InputFile
from agis.delivery.needs import Needs
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Layer, Sorting, can_read
from agis.errors import InputError
from agis.kinds.registry import open_delivery
from agis.parallel.workers import Threads, Workers
from agis.solver.sources.copies import copied

from ..models.operations import layering
from ..models.operations.branching import require_unchanged
from ..models.records import disturbances, inputs, runs, seals, sources
from ..models.records.inputs import ShardFile
from ..models.records.sources import Packed
from ..models.schema.steps import Step
from .products import Preprocessed
from .support.context import Run
from .support.step import Outcome, step

_SHARDS_PER_TRANSACTION = 16


@step(Step.PREPROCESS, Preprocessed)
def preprocess(run: Run) -> Outcome:
    """Check and ingest the delivery; derive wavenumbers, the basic-angle corrector and the corrective attitude."""
    with run.catalogue.connect() as db:
        recorded = inputs.record_of(db, run.record)

    def opened() -> Delivery:
        folder = Path(run.record.delivery_path)
        return (
            recorded.delivery_in(folder, run.kind.delivery)
            if recorded and run.record.replay_of
            else open_delivery(folder)
        )

    delivery = opened()
    if delivery.manifest.format != run.record.manifest["format"]:
        raise InputError(
            f"{delivery.folder}: the delivery has changed its format since the run was made. Start a new run."
        )
    stamp, vlbi, agn = delivery.stamp(), delivery.vlbi(), delivery.agn()
    stamps = {path: layering.lasting_stamp(delivery, path) for path in delivery.files}
    with run.scratch() as scratch, run.workers_for_the_disk() as workers, _readers(workers, delivery) as readers:
        hashed, layers = _layered(run, delivery, readers)
        if recorded:
            _hash(delivery.files, delivery, readers, hashed)
            require_unchanged(run.record, recorded.changes(delivery.manifest, hashed.values()))
        plan = ShardPlan.of(delivery, run.settings.storage.sources_per_shard, scratch.folder)
        _state_needs(run, delivery, layers, plan)
        on_progress = partial(run.progress, Step.PREPROCESS.heading)
        sorting = Sorting(delivery, plan, layers, hashed, run.store, readers, workers, on_progress)
        if not layers:
            sorting = sorting._replace(layers=[Layer(delivery.observation_files)], is_as_released=True)
        with _storing_sources(run, plan):
            ingested = run.kind.ingest(sorting, run.settings, run.division_for)
            if opened().stamp() != stamp:
                raise InputError(
                    f"{delivery.folder}: the delivery changed while it was being read. Is it still being copied?"
                )

    files = [hashed[path] for path in delivery.files]
    shards = [ShardFile.of(number, each) for number, each in enumerate(ingested.shards)]
    stored = ingested.stored | {"vlbi": run.store.put_records(vlbi), "agn": run.store.put_records(agn)}

    layer_of = {path: number for number, layer in enumerate(layers) for path in layer.files}
    notes = [{"layer": layer_of.get(path), "stamp": stamps[path]} for path in delivery.files]

    def save(db: Connection) -> None:
        runs.change_run(db, run.id, manifest=delivery.manifest.model_dump(mode="json"))
        seals.seal_small(db, run.id, seals.Besides.REQUEST)
        inputs.save_listing(db, run.id, files, stored, shards, notes)
        if ingested.correctors:
            disturbances.save_correctors(db, run.id, ingested.correctors)

    return Outcome(ingested.summary, save)


def _hash(paths: Iterable[Path], delivery: Delivery, readers: Workers, hashed: dict[Path, InputFile]) -> None:
    new = [path for path in paths if path not in hashed]
    hashed.update(zip(new, readers.fetch(delivery.hashed, new), strict=True))


def _layered(run: Run, delivery: Delivery, readers: Workers) -> tuple[dict[Path, InputFile], list[Layer]]:
    """Divide the files of observations into layers, and return the hashes that this took. Stored files stay unopened.

    A replay gets the layers of its original, to store them again. It gets none if that is older than layers.
    """
    hashed, files = dict[Path, InputFile](), delivery.observation_files
    _hash(delivery.files[: -len(files)], delivery, readers, hashed)
    with run.catalogue.connect() as db:
        if run.record.replay_of:
            return hashed, layering.recorded_layers(db, run.record.replay_of, delivery)
        if (earlier_id := layering.run_stored_alike(db, run.record, delivery, hashed)) is None:
            return hashed, [Layer(files)]
        known = layering.known_files(db, earlier_id, delivery)
    _hash((path for path in files if path not in known), delivery, readers, hashed)
    with run.catalogue.connect() as db:
        layers = layering.layers_in_store(db, earlier_id, {path: known.get(path) or hashed[path] for path in files})
    layers = [each for each in layers if all(run.workers.fetch(run.store.renew, each.digests))]

    in_store = {path for layer in layers for path in layer.files}
    get_run_logger().info("%d of %d files of observations are in the store already.", len(in_store), len(files))
    # A recorded hash stands only for a file that is not read again.
    hashed |= {path: known[path] for path in in_store & known.keys()}
    return hashed, [*layers, Layer(new)] if (new := [path for path in files if path not in in_store]) else layers


def _state_needs(run: Run, delivery: Delivery, layers: list[Layer], plan: ShardPlan) -> None:
    files, in_store = delivery.observation_files, {path for layer in layers if layer.digests for path in layer.files}
    n_primaries = round(run.settings.selection.primaries * delivery.manifest.instrument.scale)
    needs = Needs.of(
        files, [each for each in files if each not in in_store], plan.n_sources, n_primaries, run.memory_bytes
    )
    get_run_logger().info("The run needs %s.", needs)
    run.progress(f"Needs {needs}", 1, 1, "")
    needs.require_room(run.store.folder, holds_catalogue=not os.environ.get("AGIS_DATABASE_URL"))


@contextmanager
def _readers(workers: Workers, delivery: Delivery) -> Iterator[Workers]:
    if can_read(workers, delivery):
        yield workers
        return
    get_run_logger().warning("Not every worker can read %s, so this host reads it alone.", delivery.folder)
    with Threads(workers.local_threads) as threads:
        yield threads


@contextmanager
def _storing_sources(run: Run, plan: ShardPlan) -> Iterator[None]:
    """Store the sources during the block, while the workers wait for the disk. They count only once step 1 is done."""
    is_over = threading.Event()

    def store() -> None:
        for first in takewhile(lambda _: not is_over.is_set(), range(0, plan.n_shards, _SHARDS_PER_TRANSACTION)):
            shards = range(first, min(first + _SHARDS_PER_TRANSACTION, plan.n_shards))
            by_shard = {shard: plan.sources_in(shard) for shard in shards}
            packed = Packed.of(run.id, None, by_shard)
            with run.writing() as db:
                sources.save_packed(db, run.id, None, packed)
            run.copies[None] |= copied(run.copy_store, by_shard)

    with run.writing() as db:
        sources.delete_sources(db, run.id)
    try:
        with ThreadPoolExecutor(1) as meanwhile:
            storing = meanwhile.submit(store)
            try:
                yield
                storing.result()
            finally:
                is_over.set()
    except InputError:
        with run.writing() as db:
            sources.delete_sources(db, run.id)
        raise
