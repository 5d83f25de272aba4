"""A run on epoch astrometry, as others use it: its findings, its corrections, and its corrected rows."""

from collections.abc import Callable, Iterator

import pyarrow as pa
from sqlalchemy import Connection, Double, Row, func, select

from agis.epochs.bulk import in_turn
from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.imported.calibrating import GRID_DEG, Calibrator, Footprint
from agis.imported.layout import for_gaiasupdate
from agis.instrument.gaia.epoch_mission import EpochMission
from agis.parallel.workers import worker_count
from agis.solver.corrections.findings import Findings

from ..records import inputs, instrument, runs
from ..schema.bulk import fetch_columns
from ..schema.steps import Stage, Step
from ..schema.summaries import EpochsSolved
from ..schema.tables import catalogue_source, exported_file


def require_epochs(record: Row, purpose: str) -> None:
    if not runs.holds_epochs(record):
        raise InputError(
            f"Run {record.name!r} is not a solution of imported epoch astrometry, and {purpose} needs one."
        )


def findings_of(db: Connection, run_id: int) -> Findings:
    summary = runs.summary_of(db, run_id, Step.PRIMARY)
    assert isinstance(summary, EpochsSolved)
    return summary.findings


def calibrator_of(db: Connection, store: ArrayStore, run_id: int) -> Calibrator:
    mission = inputs.load_mission(db, store, run_id)
    assert isinstance(mission, EpochMission)
    stamp = {"run": runs.find_run(db, run_id).name, "run_id": str(run_id), "home_id": runs.home_id(db)}
    exported = set(db.scalars(select(exported_file.c.sha256).filter_by(run_id=run_id, table_name="epochs")))
    listed = catalogue_source.c
    rounded = ((func.round(each / GRID_DEG, type_=Double) * GRID_DEG).label(each.name) for each in listed["ra", "dec"])
    places = select(*rounded).where(listed.run_id == run_id).distinct()
    solution, positions = instrument.load_instrument(db, run_id, Stage.PRIMARY), fetch_columns(db, places)
    return Calibrator(mission, solution, stamp, exported, Footprint(positions) if len(positions["ra"]) else None)


def corrected_rows(db: Connection, store: ArrayStore, run_id: int) -> Callable[[], Iterator[pa.Table]]:
    """Return a function that yields the run's rows, read from the store a shard at a time."""
    calibrator, files = calibrator_of(db, store, run_id), inputs.shard_files(db, run_id)

    def corrected(shard: inputs.ShardFile) -> pa.Table:
        return for_gaiasupdate(calibrator.corrected(store.get_table(shard.sha256)))

    return lambda: in_turn(corrected, files, worker_count(None))
