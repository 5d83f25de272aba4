"""A run on epoch astrometry, as others use it: its findings, its corrections, and its corrected rows."""

from collections.abc import Callable, Iterator
from typing import cast

import pyarrow as pa
from sqlalchemy import Connection, Double, Row, func, select

from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.kinds.epochs.calibrating import GRID_DEG, Calibrator, Footprint
from agis.kinds.epochs.corrections.findings import Findings
from agis.kinds.epochs.layout import for_gaiasupdate
from agis.kinds.epochs.mission import EpochMission
from agis.kinds.epochs.observations import merged
from agis.kinds.epochs.summaries import EpochsSolved
from agis.kinds.kind import CORRECTIONS
from agis.parallel.workers import in_turn, worker_count

from ..records import inputs, instrument, runs
from ..schema.bulk import fetch_columns
from ..schema.steps import Stage, Step
from ..schema.tables import catalogue_source, exported_file


def require_corrections(record: Row, purpose: str) -> None:
    if record.kind != runs.SOLUTION or CORRECTIONS not in runs.kind_of_run(record).own_tables:
        raise InputError(
            f"Run {record.name!r} is not a solution of imported epoch astrometry, and {purpose} needs one."
        )


def findings_of(db: Connection, run_id: int) -> Findings:
    return cast(EpochsSolved, runs.summary_of(db, run_id, Step.PRIMARY)).findings


def calibrator_of(db: Connection, store: ArrayStore, run_id: int) -> Calibrator:
    mission = cast(EpochMission, inputs.load_mission(db, store, run_id))
    stamp = {"run": runs.find_run(db, run_id).name, "run_id": str(run_id), "home_id": runs.home_id(db)}
    exported = set(db.scalars(select(exported_file.c.sha256).filter_by(run_id=run_id, table_name="epochs")))
    listed = catalogue_source.c
    rounded = ((func.round(each / GRID_DEG, type_=Double) * GRID_DEG).label(each.name) for each in listed["ra", "dec"])
    places = select(*rounded).where(listed.run_id == run_id).distinct()
    solution, positions = instrument.load_instrument(db, run_id, Stage.PRIMARY, mission), fetch_columns(db, places)
    return Calibrator(mission, solution, stamp, exported, Footprint(positions) if len(positions["ra"]) else None)


def corrected_rows(db: Connection, store: ArrayStore, run_id: int) -> Callable[[], Iterator[pa.Table]]:
    """Return a function that yields the run's rows, read from the store a shard at a time."""
    calibrator, files = calibrator_of(db, store, run_id), inputs.shard_files(db, run_id)

    def corrected(shard: inputs.ShardFile) -> pa.Table:
        return for_gaiasupdate(calibrator.corrected(merged(list(map(store.get_table, shard.digests)))))

    return lambda: in_turn(corrected, files, worker_count(None))
