"""Step 7: resolve duplicates, write the archive's columns, and publish.

It goes through the sky twice: to find what depends on all sources, and to store the catalogue in parts.
Between the two, each shard's solutions wait in a temporary file, from which a worker makes its rows.
"""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from sqlalchemy import Connection

from agis.formats.records import records_of
from agis.formats.sorted_runs import SortedRuns
from agis.formats.store import ArrayStore
from agis.instrument.observations import SOURCE
from agis.kinds.summaries import Catalogued, PrimarySolved
from agis.numerics.search import is_among
from agis.numerics.statistics import shuffled
from agis.parallel.workers import Lasting
from agis.published.gaia_source import archive_rows
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.duplicates import RIVAL, find_duplicates, rivals
from agis.solver.global_solution.quasars import NOT_A_QUASAR
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED, SOLUTION

from ..models.operations import publication
from ..models.records import runs, sources
from ..models.records.final_rows import FinalRows
from ..models.records.sources import Packed, StoredSelection
from ..models.schema.steps import Stage, Step
from .gate import Evidence
from .support.context import Run
from .support.fan_out import solve_shards
from .support.source_batches import source_batches
from .support.step import Outcome, step

_SOURCES_PER_BAND = 100_000
_WAITING = np.dtype([("source", SOURCE), ("solution", SOLUTION)])
# A part has a cost of its own, so those of a large sky have several shards.
_USUAL_PARTS, _MOST_SHARDS_IN_A_PART = 100, 8


@dataclass(frozen=True)
class _Whole(Lasting):
    """What a part of the catalogue must know of the rest."""

    selection: StoredSelection
    dropped_ids: np.ndarray  # sorted, like the next
    flagged_ids: np.ndarray
    first_row: np.ndarray  # of each shard, and after the last
    solution_id: int
    n_five_parameters: int


@step(Step.POSTPROCESS)
def postprocess(run: Run) -> Outcome:
    """Resolve duplicates, store the catalogue in parts, and publish it in one transaction if it passes the gate."""
    evidence = Evidence(run)
    with run.scratch() as scratch:
        whole, waiting = _surveyed(run, evidence, scratch)
        together = min(1 + len(run.sky.shards) // _USUAL_PARTS, _MOST_SHARDS_IN_A_PART)
        solve_shards(
            run, Step.POSTPROCESS, Stage.CATALOGUED, partial(_store_part, run, whole, waiting, scratch), together
        )
    summary = Catalogued(
        sources=int(whole.first_row[-1]),
        five_parameters=whole.n_five_parameters,
        duplicates_removed=len(whole.dropped_ids),
        checks=evidence.checks(whole.selection),
    )

    def save(db: Connection) -> None:
        FinalRows.of(run.record).seal_whole(db)
        runs.change_run(db, run.id, solution_id=whole.solution_id)

    def publish(db: Connection) -> None:
        publication.conclude(db, run.record, [check.finding for check in summary.checks if not check.passed])

    return Outcome(summary, save, publish)


def _surveyed(run: Run, evidence: Evidence, scratch: ArrayStore) -> tuple[_Whole, dict[int, str]]:
    """Also returns the name of each shard's temporary file."""
    with run.catalogue.connect() as db:
        selection, primary = sources.load_selection(db, run.id), runs.summary_of(db, run.id, Step.PRIMARY)
    assert isinstance(primary, PrimarySolved)
    run.progress(Step.POSTPROCESS.heading, 0, None, "duplicates")
    # A solution is named by its content, so that two runs with equal results export equal rows.
    content, n_accepted, n_five = hashlib.sha256(), np.zeros(len(run.sky.shards), np.int64), 0
    waiting = dict[int, str]()
    with SortedRuns(RIVAL, scratch.folder, key="dec_mas") as by_declination:
        for batch in source_batches(run, Stage.FINAL):
            solutions = primary.error_model.applied(batch.solutions, batch.sources["phot_g_mean_mag"])
            fixes_frame = selection.marks(solutions["source_id"])[1].object_type != NOT_A_QUASAR
            by_declination.add(rivals(solutions, fixes_frame, batch.shard))
            evidence.add(stated := batch._replace(solutions=solutions), fixes_frame)
            for part in stated.by_shard():
                waiting[int(part.shard[0])] = _set_aside(part, scratch)
            solved = solutions["astrometric_params_solved"]
            content.update(astrometry_of(solutions[solved != REJECTED]).tobytes())
            np.add.at(n_accepted, batch.shard[solved != REJECTED], 1)
            n_five += int(np.sum(solved == FIVE_PARAMETERS))
        radius_arcsec = run.settings.acceptance.duplicate_radius_arcsec
        dropped, flagged_ids = find_duplicates(by_declination.chunks(_SOURCES_PER_BAND), radius_arcsec)
    content.update(dropped["source_id"].tobytes())
    first_row = np.r_[0, np.cumsum(n_accepted - np.bincount(dropped["shard"], minlength=len(n_accepted)))]
    n_five -= int(np.sum(dropped["astrometric_params_solved"] == FIVE_PARAMETERS))
    solution_id = int.from_bytes(content.digest()[:8]) >> 1
    return _Whole(selection, dropped["source_id"].copy(), flagged_ids, first_row, solution_id, n_five), waiting


def _set_aside(part: Placed, scratch: ArrayStore) -> str:
    return scratch.put(
        {"bytes": records_of({"source": part.sources, "solution": part.solutions}, _WAITING).view(np.uint8)}
    )


def _store_part(run: Run, whole: _Whole, waiting: dict[int, str], scratch: ArrayStore, *shards: int) -> None:
    """No view shows these rows, and no command reads them, until the run has ended."""
    rows, epoch = FinalRows.of(run.record), run.mission.manifest.reference_epoch
    (part,) = run.workers.fetch(
        _catalogued, [({each: waiting.get(each) for each in shards}, scratch, rows, epoch)], whole
    )
    with run.catalogue.begin() as db:
        rows.save_part(db, part)


def _catalogued(item: tuple[dict[int, str | None], ArrayStore, FinalRows, float], whole: _Whole) -> Packed:
    names, scratch, rows, reference_epoch = item
    content = [scratch.get(name)["bytes"].view(_WAITING) for name in names.values() if name]
    waiting = np.concatenate([np.empty(0, _WAITING), *content])
    records, solutions = waiting["source"], waiting["solution"]
    row = np.concatenate([np.arange(*whole.first_row[shard : shard + 2]) for shard in names])
    keep = (solutions["astrometric_params_solved"] != REJECTED) & ~is_among(records["source_id"], whole.dropped_ids)
    records, solutions = records[keep], solutions[keep]
    is_primary, anchors = whole.selection.marks(records["source_id"])
    labels = {
        "solution_id": np.full(len(records), whole.solution_id),
        "random_index": shuffled(row, whole.first_row[-1]),
        "ref_epoch": np.full(len(records), reference_epoch),
        "astrometric_primary_flag": is_primary,
        "frame_rotator_object_type": anchors.object_type,
        "duplicated_source": is_among(records["source_id"], whole.flagged_ids),
    }
    return rows.packed(list(names), archive_rows(records, solutions, labels))
