"""The two steps of a recorded fit: sort the epoch astrometry into shards, and fit them."""

import numpy as np
from sqlalchemy import Connection

from agis.delivery.folder import hashed_file
from agis.epochs.checks import in_order
from agis.epochs.fitter import Fitter, read_known
from agis.epochs.observations import PIECE, Epochs
from agis.epochs.reading import Input, numbered_batches
from agis.epochs.single_star import FitOptions
from agis.epochs.table import epochs_of
from agis.errors import InputError
from agis.formats.durable import make_folder
from agis.formats.matching.notice import Notice
from agis.formats.sorted_runs import SortedRuns
from agis.formats.store import ArrayStore
from agis.kinds.summaries import Sharded
from agis.orbits.fitter import FITTERS
from agis.parallel.workers import in_turn

from ..models.records import inputs, runs
from ..models.records import recorded_fits as fits
from ..models.records.final_rows import FinalRows
from ..models.records.inputs import ShardFile
from ..models.schema.fit_manifest import FitManifest
from ..models.schema.steps import FitStep, Stage, Status
from .support.context import Run
from .support.fan_out import solve_shards
from .support.step import Outcome, Product, step

_OBSERVATIONS_PER_SHARD = 500_000


@step(FitStep.INGEST, Product)
def ingest_epochs(run: Run) -> Outcome:
    """Check the files, and sort their observations by source into shards."""
    manifest, threads = FitManifest.model_validate(run.record.manifest), run.workers.local_threads
    paths = list(dict.fromkeys(filter(None, (*manifest.files, manifest.sources))))
    files, names = [hashed_file(path, str(path)) for path in paths], list(map(str, manifest.files))
    known = read_known(manifest.sources, Notice(), FITTERS[manifest.name].known)

    def keep(pieces: np.ndarray) -> tuple[str, int, int]:
        epochs = in_order(Epochs.of_pieces(pieces), names)
        return run.store.put(epochs.packed()), len(epochs.facts), len(epochs.ccds.years)

    make_folder(run.store.folder)
    with SortedRuns(PIECE, run.store.folder) as pieces:
        notice = Notice()
        batches = numbered_batches([Input.of_file(path, notice=notice) for path in manifest.files], run.progress)
        for records in in_turn(
            lambda item: epochs_of(item[2], item[0], manifest.model == "dr4").pieces(), batches, threads
        ):
            pieces.add(records)
        notice.conclude()
        shards = [
            ShardFile(number, *kept)
            for number, kept in enumerate(in_turn(keep, pieces.chunks(_OBSERVATIONS_PER_SHARD), threads))
        ]
    if changed := [file.path for file, path in zip(files, paths, strict=True) if hashed_file(path, str(path)) != file]:
        raise InputError(f"{changed[0]}: the file changed while it was being read. Is it still being copied?")

    stored = {"known": run.store.put_records(known)}
    n_sources, n_observations = sum(each.n_sources for each in shards), sum(each.n_observations for each in shards)
    summary = Sharded(sources=n_sources, observations=n_observations, shards=len(shards))
    return Outcome(summary, lambda db: inputs.save_listing(db, run.id, files, stored, shards))


@step(FitStep.FIT, Product)
def fit_epochs(run: Run, ingested: Product) -> Outcome:
    """Fit every source, a shard at a time."""
    manifest = FitManifest.model_validate(run.record.manifest)
    fitter = FITTERS[manifest.name](FitOptions(manifest.model, manifest.reference_epoch))
    known, rows = ingested.read(inputs.stored_tables)["known"], FinalRows.of(run.record)

    def solve(shard: int) -> None:
        (solutions,) = run.workers.fetch(_fit, run.sky.shards[shard].digests, run.store, known, fitter)
        with run.catalogue.begin() as db:
            rows.save_part(db, rows.packed([shard], fitter.table(solutions)))

    def save(db: Connection) -> None:
        content = rows.seal_whole(db)
        runs.change_run(db, run.id, solution_id=int(content.value[:16], 16) >> 1)

    def conclude(db: Connection) -> None:
        runs.end_run(db, run.id, Status.COMPLETED)

    solve_shards(run, FitStep.FIT, Stage.FINAL, solve)
    with run.catalogue.connect() as db:
        return Outcome(fits.summary_of_fit(db, run.record, fitter), save, conclude)


def _fit(digest: str, store: ArrayStore, known: str, fitter: Fitter) -> np.ndarray:
    options = fitter.options._replace(known=store.get_records(known, fitter.known))
    return type(fitter)(options).fit(Epochs.unpacked(store.get(digest)), with_residuals=False)[0]
