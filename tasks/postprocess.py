"""Step 7: resolve duplicates, write the archive's columns, and publish."""

import hashlib

import numpy as np
from sqlalchemy import Connection

from agis.published.gaia_source import archive_rows
from agis.sky.coordinates import astrometry_of
from agis.solver.decisions.duplicates import resolve_duplicates
from agis.solver.global_solution.quasars import NOT_A_QUASAR
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED

from ..models.operations import publication
from ..models.records import runs, sources
from ..models.schema.bulk import copy_in
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import Catalogued, PrimarySolved
from ..models.schema.tables import catalogue_source
from .gate import checks_of
from .support.context import Run
from .support.step import Outcome, step


@step(Step.POSTPROCESS)
def postprocess(run: Run) -> Outcome:
    """Resolve duplicates, and publish the catalogue in one transaction if it passes the gate."""
    with run.catalogue.connect() as db:
        records, solutions = sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.FINAL)
        is_primary, anchors = sources.load_selection(db, run.id, records["source_id"])
        primary = runs.summary_of(db, run.id, Step.PRIMARY)
    assert isinstance(primary, PrimarySolved)
    solutions = primary.error_model.applied(solutions, records["phot_g_mean_mag"])
    fixes_frame = anchors.object_type != NOT_A_QUASAR
    keep, duplicated = resolve_duplicates(solutions, fixes_frame, run.settings.acceptance.duplicate_radius_arcsec)
    n_kept = int(keep.sum())
    labels = {
        "solution_id": np.full(n_kept, _solution_id(solutions[keep])),
        # Seeded, so that the same delivery gives the same catalogue.
        "random_index": np.random.default_rng(0).permutation(n_kept),
        "ref_epoch": np.full(n_kept, run.mission.manifest.reference_epoch),
        "astrometric_primary_flag": is_primary[keep],
        "frame_rotator_object_type": anchors.object_type[keep],
        "duplicated_source": duplicated[keep],
    }
    rows = archive_rows(records[keep], solutions[keep], labels)

    solved = solutions["astrometric_params_solved"]
    is_quasar = fixes_frame & (solved == FIVE_PARAMETERS)
    checks = checks_of(run, solutions, records["phot_g_mean_mag"], solutions[is_quasar], anchors.take(is_quasar))

    def save(db: Connection) -> None:
        copy_in(db, catalogue_source, rows, run_id=run.id)
        publication.conclude(db, run.record, [check.finding for check in checks if not check.passed])

    summary = Catalogued(
        sources=n_kept,
        five_parameters=int(np.sum(keep & (solved == FIVE_PARAMETERS))),
        duplicates_removed=int(np.sum(~keep & (solved != REJECTED))),
        checks=checks,
    )
    return Outcome(summary, save)


def _solution_id(solutions: np.ndarray) -> int:
    """Name a solution by its content, so that two runs with equal results export equal rows."""
    return int.from_bytes(hashlib.sha256(astrometry_of(solutions).tobytes()).digest()[:8]) >> 1
