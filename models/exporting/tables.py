"""The tables that `agis export` offers, each with its units."""

from collections.abc import Callable, Iterable

import pyarrow as pa
from sqlalchemy import Connection, Row, Select, Table, case, func, select

from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.formats.writing import table_of, with_units
from agis.instrument.corrective import CLANK, HIT
from agis.kinds.kind import CORRECTIONS, EPOCHS
from agis.orbits.fitter import FITTERS
from agis.published import gaia_source
from agis.solver.sources.solutions import ERRORS

from ..operations.corrected_epochs import corrected_rows, findings_of, require_corrections
from ..records.disturbances import in_key_order, in_time_order
from ..records.final_rows import FinalRows
from ..records.inputs import load_mission
from ..records.instrument import has_instrument, load_instrument
from ..records.runs import FIT, find_run, kind_of_run
from ..schema.bulk import copy_out
from ..schema.steps import Stage
from ..schema.tables import (
    attitude_noise,
    basic_angle_segment,
    calibration_parameter,
    catalogue_source,
    clank,
    global_parameter,
    hit,
    noise_cell,
    set_aside,
    solver_pass,
    source_solution,
)

_UNITS = gaia_source.UNITS | dict.fromkeys(("time_tcb", "start_tcb", "end_tcb"), "ns")
_UNITS |= dict.fromkeys(("value", "error", "jump", "amplitude", "amplitude_error", "noise_al", "noise_ac"), "mas")
_UNITS |= {"change_uas": "uas", "peak_rate": "mas / s", "time_scale_s": "s"}
_UNITS |= dict.fromkeys(("size_mas", "limit_mas", "prior_mas", "shared_al", "shared_ac", "offset_al"), "mas")
_UNITS |= {"from_g_mag": "mag"}


def _without(table: Table, run_id: int, *left_out: str) -> Select:
    return select(*(column for column in table.c if column.name not in ("run_id", *left_out))).where(
        table.c.run_id == run_id
    )


def _sources(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    return copy_out(db, FinalRows.of(find_run(db, run_id)).query)


def _formal_errors(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    """Return the errors of the catalogue's sources as the paper computes them, without the instrument's part."""
    final, listed = source_solution.c, catalogue_source.c
    errors = (case((listed[name].is_not(None), final[name])).label(name) for name in ERRORS)
    same = (final.run_id == listed.run_id) & (final.source_id == listed.source_id) & (final.stage == Stage.FINAL)
    query = select(listed.source_id, *errors).join(source_solution, same).where(listed.run_id == run_id)
    return copy_out(db, query.order_by(listed.source_id))


def _attitude(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    stage = Stage.REGENERATED if has_instrument(db, run_id, Stage.REGENERATED) else Stage.PRIMARY
    return table_of(load_mission(db, store, run_id).attitude_columns(load_instrument(db, run_id, stage)))


def _calibration(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    columns = calibration_parameter.c
    unused = kind_of_run(find_run(db, run_id)).unused_calibration_columns
    query = _without(calibration_parameter, run_id, *unused).where(columns.stage != Stage.PROVISIONAL)
    return copy_out(db, query.order_by(columns.stage, columns.parameter))


def _global(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    query = _without(global_parameter, run_id, "stage").where(global_parameter.c.stage == Stage.PRIMARY)
    return copy_out(db, query.order_by(global_parameter.c.parameter))


def _jumps(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    segments = basic_angle_segment.c
    query = select(segments.start_tcb.label("time_tcb"), segments.jump).filter_by(run_id=run_id)
    return copy_out(db, query.where(segments.jump.is_not(None)).order_by(segments.start_tcb))


def _clanks(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    return copy_out(db, in_time_order(clank, CLANK, run_id))


def _hits(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    return copy_out(db, in_time_order(hit, HIT, run_id))


def _attitude_noise(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    return copy_out(db, _without(attitude_noise, run_id).order_by(attitude_noise.c.stage, attitude_noise.c.start_tcb))


def _passes(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    passes = solver_pass.c
    iterations = func.cardinality(passes.updates_uas, type_=passes.number.type).label("iterations")
    query = _without(solver_pass, run_id, "updates_uas", "residuals_by_magnitude", "iterating_s").add_columns(
        iterations
    )
    return copy_out(db, query.order_by(passes.stage != Stage.PROVISIONAL, passes.stage, passes.number))


def _corrections(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    return findings_of(db, run_id).table()


EXPORTS: dict[str, Callable[[Connection, ArrayStore, int], pa.Table]] = {
    "sources": _sources,
    "formal_errors": _formal_errors,
    "attitude": _attitude,
    "calibration": _calibration,
    "global": _global,
    "jumps": _jumps,
    "clanks": _clanks,
    "hits": _hits,
    "attitude_noise": _attitude_noise,
    "noise": lambda db, store, run_id: copy_out(db, in_key_order(noise_cell, run_id)),
    "set_aside": lambda db, store, run_id: copy_out(db, in_key_order(set_aside, run_id)),
    "passes": _passes,
    CORRECTIONS: _corrections,
}
SOURCES = "sources"
Parts = Callable[[], Iterable[pa.Table]]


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
    table = with_units(EXPORTS[name](db, store, run.id), units)
    return lambda: [table]
