"""The tables that `agis export` offers, each with its units."""

from collections.abc import Callable, Iterable

import pyarrow as pa
from sqlalchemy import Connection, Row, Table, case, func, select

from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.formats.writing import table_of, with_units
from agis.kinds.kind import CORRECTIONS, EPOCHS
from agis.orbits.fitter import FITTERS
from agis.published import gaia_source
from agis.solver.sources.solutions import ERRORS

from ..operations.corrected_epochs import corrected_rows, findings_of, require_corrections
from ..records.final_rows import FinalRows
from ..records.inputs import load_mission
from ..records.instrument import has_instrument, load_instrument
from ..records.runs import FIT, kind_of_run
from ..schema import tables as stored
from ..schema.bulk import copy_out
from ..schema.database import in_key_order
from ..schema.steps import Stage

_UNITS = gaia_source.UNITS | dict.fromkeys(("time_tcb", "start_tcb", "end_tcb"), "ns")
_UNITS |= dict.fromkeys(("value", "error", "jump", "amplitude", "amplitude_error", "noise_al", "noise_ac"), "mas")
_UNITS |= {"change_uas": "uas", "peak_rate": "mas / s", "time_scale_s": "s"}
_UNITS |= dict.fromkeys(("size_mas", "limit_mas", "prior_mas", "shared_al", "shared_ac", "offset_al"), "mas")
_UNITS |= {"from_g_mag": "mag"}

SOURCES = "sources"
Parts = Callable[[], Iterable[pa.Table]]
_Reader = Callable[[Connection, ArrayStore, Row], pa.Table]


def _as_stored(table: Table, *left_out: str, **only: str) -> _Reader:
    """Return a reader of the run's rows of a table that have the values `only`, without the columns `left_out`."""
    return lambda db, _, run: copy_out(db, in_key_order(table, run.id, *left_out).filter_by(**only))


def _formal_errors(db: Connection, store: ArrayStore, run: Row) -> pa.Table:
    """Return the errors of the catalogue's sources as the paper computes them, without the instrument's part."""
    final, listed = stored.source_solution.c, stored.catalogue_source.c
    errors = (case((listed[name].is_not(None), final[name])).label(name) for name in ERRORS)
    same = (final.run_id == listed.run_id) & (final.source_id == listed.source_id) & (final.stage == Stage.FINAL)
    query = select(listed.source_id, *errors).join(stored.source_solution, same).where(listed.run_id == run.id)
    return copy_out(db, query.order_by(listed.source_id))


def _attitude(db: Connection, store: ArrayStore, run: Row) -> pa.Table:
    stage = Stage.REGENERATED if has_instrument(db, run.id, Stage.REGENERATED) else Stage.PRIMARY
    mission = load_mission(db, store, run.id)
    return table_of(mission.attitude_columns(load_instrument(db, run.id, stage, mission)))


def _calibration(db: Connection, store: ArrayStore, run: Row) -> pa.Table:
    query = in_key_order(stored.calibration_parameter, run.id, *kind_of_run(run).unused_calibration_columns)
    return copy_out(db, query.where(stored.calibration_parameter.c.stage != Stage.PROVISIONAL))


def _jumps(db: Connection, store: ArrayStore, run: Row) -> pa.Table:
    segments = stored.basic_angle_segment.c
    query = select(segments.start_tcb.label("time_tcb"), segments.jump).filter_by(run_id=run.id)
    return copy_out(db, query.where(segments.jump.is_not(None)).order_by(segments.start_tcb))


def _passes(db: Connection, store: ArrayStore, run: Row) -> pa.Table:
    passes = stored.solver_pass.c
    iterations = func.cardinality(passes.updates_uas, type_=passes.number.type).label("iterations")
    query = in_key_order(stored.solver_pass, run.id, "updates_uas", "residuals_by_magnitude", "iterating_s")
    provisional_first = query.order_by(None).order_by(passes.stage != Stage.PROVISIONAL, passes.stage, passes.number)
    return copy_out(db, provisional_first.add_columns(iterations))


EXPORTS: dict[str, _Reader] = {
    SOURCES: lambda db, _, run: copy_out(db, FinalRows.of(run).query),
    "formal_errors": _formal_errors,
    "attitude": _attitude,
    "calibration": _calibration,
    "global": _as_stored(stored.global_parameter, "stage", stage=Stage.PRIMARY),
    "jumps": _jumps,
    "clanks": _as_stored(stored.clank),
    "hits": _as_stored(stored.hit),
    "attitude_noise": _as_stored(stored.attitude_noise),
    "noise": _as_stored(stored.noise_cell, "stage"),
    "set_aside": _as_stored(stored.set_aside, "stage"),
    "passes": _passes,
    CORRECTIONS: lambda db, _, run: findings_of(db, run.id).table(),
}


def check_name(name: str) -> None:
    if name not in (*EXPORTS, EPOCHS):
        raise InputError(f"There is no table {name!r}; the choices are {', '.join(EXPORTS)}, {EPOCHS}.")


def names_of(run: Row) -> list[str]:
    """Return the tables that a run has."""
    if run.kind == FIT:
        return [SOURCES]
    return [*(name for name in EXPORTS if name != CORRECTIONS), *kind_of_run(run).own_tables]


def parts_of(db: Connection, store: ArrayStore, run: Row, name: str) -> Parts:
    """Return a function that gives a table in parts, as often as it is called and without the catalogue."""
    if run.kind == FIT and name != SOURCES:
        raise InputError(f"Run {run.name!r} is a fit of epoch astrometry, and has only the table `sources`.")
    if name not in names_of(run):
        require_corrections(run, f"the table `{name}`")
    if name == EPOCHS:  # the one table that may not fit in memory
        return corrected_rows(db, store, run.id)
    units = FITTERS[run.manifest["name"]].units() if run.kind == FIT else _UNITS
    table = with_units(EXPORTS[name](db, store, run), units)
    return lambda: [table]
