"""Step 7: resolve duplicates, write the archive's columns, and publish."""

import numpy as np
from sqlalchemy import Connection

from agis.formats.gaia_source import archive_rows
from agis.solver.acceptance import resolve_duplicates
from agis.solver.quasars import NOT_A_QUASAR
from agis.solver.solutions import FIVE_PARAMETERS, REJECTED

from ..models import runs, sources
from ..models.bulk import copy_in
from ..models.steps import Stage, Step
from ..models.tables import catalogue_source
from .context import Run
from .step import Outcome, step


@step(Step.POSTPROCESS)
def postprocess(run: Run) -> Outcome:
    """Resolve duplicates, and publish the catalogue in one transaction."""
    with run.catalogue.connect() as db:
        records, solutions = sources.load_sources(db, run.id), sources.load_solutions(db, run.id, Stage.FINAL)
        is_primary, anchors = sources.load_selection(db, run.id, records["source_id"])
    fixes_frame = anchors.object_type != NOT_A_QUASAR
    keep, duplicated = resolve_duplicates(solutions, fixes_frame, run.settings.acceptance.duplicate_radius_arcsec)
    n_kept = int(keep.sum())
    labels = {
        "solution_id": np.full(n_kept, run.id),
        # Seeded, so that the same delivery gives the same catalogue.
        "random_index": np.random.default_rng(0).permutation(n_kept),
        "ref_epoch": np.full(n_kept, run.mission.manifest.reference_epoch),
        "astrometric_primary_flag": is_primary[keep],
        "frame_rotator_object_type": anchors.object_type[keep],
        "duplicated_source": duplicated[keep],
    }
    rows = archive_rows(records[keep], solutions[keep], labels)

    def save(db: Connection) -> None:
        copy_in(db, catalogue_source, rows, run_id=run.id)
        runs.publish(db, run.id)

    solved = solutions["astrometric_params_solved"]
    summary = {
        "sources": n_kept,
        "five_parameters": int(np.sum(keep & (solved == FIVE_PARAMETERS))),
        "duplicates_removed": int(np.sum(~keep & (solved != REJECTED))),
    }
    return Outcome(summary, save)
