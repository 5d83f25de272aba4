"""What can be checked of a run that was made before there were seals.

Its `solution_id` is a hash of the five parameters of its final solutions, so those at least can be held against it.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sqlalchemy import Connection, Row, and_, func, or_, select

from agis.kinds.summaries import Catalogued
from agis.numerics.search import is_among
from agis.sky.coordinates import PARAMETERS, astrometry_of
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED

from ..records import inputs, reports, runs, seals, sources
from ..records.final_rows import FinalRows
from ..records.seals import BEYOND_REPAIR, Damage
from ..schema.bulk import fetch_columns
from ..schema.steps import SOLVED, Stage, Status, Step
from ..schema.tables import catalogue_source, source_solution

# As commit 93789aa had it, whatever a batch of sources holds now.
_SOURCES_PER_REGION = 12_000


def _has_unsealed_catalogue(db: Connection, record: Row) -> bool:
    has_catalogue = record.status in SOLVED and runs.is_done(db, record.id, Step.POSTPROCESS)
    return has_catalogue and FinalRows.of(record).sealed(db) is None


def unsealed_limits(db: Connection, record: Row, report_folder: Path) -> list[str]:
    """Say how far the checks of a run go, if any of it is older than seals."""
    sealed = {each.step for each in seals.small_seals(db, record.id) if each.name == "step_attempt"}
    steps = [
        str(step.number) for step in runs.steps_of(record) if runs.is_done(db, record.id, step) and step not in sealed
    ]
    limits = []
    if steps:
        which = f"Steps {', '.join(steps)} were" if len(steps) > 1 else f"Step {steps[0]} was"
        limits.append(f"{which} made by a release that recorded no checksums of rows.")
        if _has_unsealed_catalogue(db, record):
            limits.append(
                "The catalogue's positions, parallaxes and proper motions were held against its `solution_id`, and "
                "its rows were counted. Its other columns, the instrument and the settings could not be checked."
            )
        else:
            limits.append("Those rows could not be checked.")
        if record.status != Status.PRUNED:
            limits.append(f"`agis replay {record.id}` computes the results again, and compares every bit.")
    if (report_folder / reports.PAGE).exists() and not reports.sealed_sha256(db, record.id):
        limits.append("Its validation report has no checksum.")
    return limits


def unsealed_damage(db: Connection, record: Row) -> list[Damage]:
    """Hold a catalogue without a seal against its count of sources, its final solutions and its `solution_id`."""
    if not _has_unsealed_catalogue(db, record):
        return []
    listed, final = catalogue_source.c, source_solution.c
    same = (final.run_id == listed.run_id) & (final.source_id == listed.source_id) & (final.stage == str(Stage.FINAL))
    has_five = final.astrometric_params_solved == FIVE_PARAMETERS
    agrees = and_(
        listed.solution_id == record.solution_id,
        *(listed[name] == final[name] for name in ("astrometric_params_solved", *PARAMETERS[:2])),
        *(or_(listed[name] == final[name], ~has_five & listed[name].is_(None)) for name in PARAMETERS[2:]),
    )
    counting = select(func.count(), func.count().filter(agrees)).select_from(catalogue_source)
    counts = set(db.execute(counting.outerjoin(source_solution, same).where(listed.run_id == record.id)).one())
    summary = runs.summary_of(db, record.id, Step.POSTPROCESS)
    assert isinstance(summary, Catalogued)
    if counts == {summary.sources}:
        kept = select(listed.source_id).where(same).exists()
        accepted = select(final.source_id).filter_by(run_id=record.id).where(final.stage == str(Stage.FINAL))
        dropped = accepted.where(final.astrometric_params_solved != REJECTED, ~kept).order_by(final.source_id)
        if record.solution_id in _solution_ids(db, record.id, fetch_columns(db, dropped)["source_id"]):
            return []
    problem = "The table `catalogue_source` or `source_solution` no longer has the values that gave its `solution_id`."
    problem += f" Without seals that cannot be repaired, but `agis resume {record.id} --from 5` makes a new run."
    return [Damage(BEYOND_REPAIR, catalogue_source.name, problem)]


def _solution_ids(db: Connection, run_id: int, dropped_ids: np.ndarray) -> Iterator[int]:
    """Yield the `solution_id` as commit 93789aa computed it, and then as the releases before it did."""
    files = inputs.shard_files(db, run_id)
    shards = [each.shard for each in files]
    n_regions = min(-(-sum(each.n_sources for each in files) // _SOURCES_PER_REGION), len(files))
    by_region = [shard for first in range(n_regions) for shard in shards[first::n_regions]]
    for order, left_out, ending in ((by_region, dropped_ids[:0], dropped_ids), (shards, dropped_ids, dropped_ids[:0])):
        content = hashlib.sha256()
        for shard in order:
            solutions = sources.load_solutions(db, run_id, Stage.FINAL, shard)
            is_accepted = solutions["astrometric_params_solved"] != REJECTED
            content.update(
                astrometry_of(solutions[is_accepted & ~is_among(solutions["source_id"], left_out)]).tobytes()
            )
        content.update(ending.tobytes())
        yield int.from_bytes(content.digest()[:8]) >> 1
