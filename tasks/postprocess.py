"""Step 7: resolve duplicates, write the archive's columns, and publish.

The workers go through the sky twice: to find what depends on all sources, and to make the catalogue's rows.
"""

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from agis.formats.sorted_runs import SortedRuns
from agis.kinds.summaries import Catalogued
from agis.numerics.search import is_among
from agis.numerics.statistics import shuffled
from agis.parallel.workers import Lasting
from agis.published.gaia_source import archive_rows
from agis.settings.file import Settings
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.duplicates import RIVAL, find_duplicates, rivals
from agis.solver.errors.error_model import ErrorModel
from agis.solver.global_solution.quasars import NOT_A_QUASAR
from agis.solver.sources.copies import Copies
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED

from ..models.operations import publication
from ..models.records import runs
from ..models.records.final_rows import FinalRows
from ..models.records.sources import Packed, StoredSelection
from ..models.schema.steps import Stage, Step
from .gate import Evidence, Observed
from .products import Final, Instrument, Preliminary, Primaries
from .support.context import Run
from .support.fan_out import solve_shards, usually_together
from .support.source_table import SourceTable
from .support.step import Outcome, Product, step

_SOURCES_PER_BAND = 100_000


@dataclass(frozen=True)
class _Known(Lasting):
    """What the first pass needs of the earlier steps."""

    selection: StoredSelection
    error_model: ErrorModel
    compared_ids: np.ndarray
    settings: Settings

    def with_stated_errors(self, batch: Placed) -> Placed:
        return batch._replace(solutions=self.error_model.applied(batch.solutions, batch.sources["phot_g_mean_mag"]))


@dataclass(frozen=True)
class _Whole(Lasting):
    """What a part of the catalogue must know of the rest."""

    known: _Known
    dropped_ids: np.ndarray  # sorted, like the next
    flagged_ids: np.ndarray
    first_row: np.ndarray  # of each shard, and after the last
    solution_id: int
    n_five_parameters: int


class _Surveyed(NamedTuple):
    """What the first pass finds in a batch."""

    rivals: np.ndarray
    observed: Observed
    astrometry: np.ndarray  # of the accepted sources
    accepted: tuple[np.ndarray, np.ndarray]  # some shards, and how many each has
    n_five_parameters: int


@step(Step.POSTPROCESS, Product)
def postprocess(
    run: Run, preliminary: Preliminary, primaries: Primaries, instrument: Instrument, final: Final
) -> Outcome:
    """Resolve duplicates, store the catalogue in parts, and publish it in one transaction if it passes the gate."""
    evidence, primary = Evidence(run), instrument.summary
    known = _Known(primaries.chosen, primary.error_model, evidence.compared_ids, run.settings)
    whole = _whole(final.solutions, known, evidence)
    store_part = partial(_store_part, final.solutions, whole, preliminary.mission.manifest.reference_epoch)
    solve_shards(run, Step.POSTPROCESS, Stage.CATALOGUED, store_part, usually_together(run))
    summary = Catalogued(
        sources=int(whole.first_row[-1]),
        five_parameters=whole.n_five_parameters,
        duplicates_removed=len(whole.dropped_ids),
        checks=evidence.checks(preliminary.mission, primary, known.selection),
    )

    def save(db: Connection) -> None:
        FinalRows.of(run.record).seal_whole(db)
        runs.change_run(db, run.id, solution_id=whole.solution_id)

    def publish(db: Connection) -> None:
        publication.conclude(db, run.record, [check.finding for check in summary.checks if not check.passed])

    return Outcome(summary, save, publish)


def _survey(batch: Placed, known: _Known) -> _Surveyed:
    stated = known.with_stated_errors(batch)
    solutions, solved = stated.solutions, stated.solutions["astrometric_params_solved"]
    fixes_frame = known.selection.marks(solutions["source_id"])[1].object_type != NOT_A_QUASAR
    return _Surveyed(
        rivals(solutions, fixes_frame, batch.shard),
        Observed.of(stated, fixes_frame, known.compared_ids, known.settings),
        astrometry_of(solutions)[solved != REJECTED],
        np.unique(batch.shard[solved != REJECTED], return_counts=True),
        int(np.sum(solved == FIVE_PARAMETERS)),
    )


def _whole(final: SourceTable, known: _Known, evidence: Evidence) -> _Whole:
    run = final.run
    run.progress(Step.POSTPROCESS.heading, 0, None, "duplicates")
    # A solution is named by its content, so that two runs with equal results export equal rows.
    content, n_accepted, n_five = hashlib.sha256(), np.zeros(len(run.sky.shards), np.int64), 0
    with SortedRuns(RIVAL, run.store.folder, key="dec_mas") as by_declination:
        for found in final.of_batches(_survey, known):
            by_declination.add(found.rivals)
            evidence.observed.append(found.observed)
            content.update(found.astrometry.tobytes())
            np.add.at(n_accepted, *found.accepted)
            n_five += found.n_five_parameters
        radius_arcsec = run.settings.acceptance.duplicate_radius_arcsec
        dropped, flagged_ids = find_duplicates(by_declination.chunks(_SOURCES_PER_BAND), radius_arcsec)
    content.update(dropped["source_id"].tobytes())
    first_row = np.r_[0, np.cumsum(n_accepted - np.bincount(dropped["shard"], minlength=len(n_accepted)))]
    n_five -= int(np.sum(dropped["astrometric_params_solved"] == FIVE_PARAMETERS))
    solution_id = int.from_bytes(content.digest()[:8]) >> 1
    return _Whole(known, dropped["source_id"].copy(), flagged_ids, first_row, solution_id, n_five)


def _store_part(final: SourceTable, whole: _Whole, reference_epoch: float, *shards: int) -> None:
    """No view shows these rows, and no command reads them, until the run has ended."""
    run, rows = final.run, FinalRows.of(final.run.record)
    (part,) = run.workers.fetch(_catalogued, [(final.copies(shards), rows, reference_epoch)], whole)
    with run.catalogue.begin() as db:
        rows.save_part(db, part)


def _catalogued(item: tuple[Copies, FinalRows, float], whole: _Whole) -> Packed:
    copies, rows, reference_epoch = item
    records, solutions, *_ = whole.known.with_stated_errors(copies.load())
    row = np.concatenate([np.arange(*whole.first_row[shard : shard + 2]) for shard in copies.sources])
    keep = (solutions["astrometric_params_solved"] != REJECTED) & ~is_among(records["source_id"], whole.dropped_ids)
    records, solutions = records[keep], solutions[keep]
    is_primary, anchors = whole.known.selection.marks(records["source_id"])
    labels = {
        "solution_id": np.full(len(records), whole.solution_id),
        "random_index": shuffled(row, whole.first_row[-1]),
        "ref_epoch": np.full(len(records), reference_epoch),
        "astrometric_primary_flag": is_primary,
        "frame_rotator_object_type": anchors.object_type,
        "duplicated_source": is_among(records["source_id"], whole.flagged_ids),
    }
    return rows.packed(list(copies.sources), archive_rows(records, solutions, labels))
