"""The tables that `agis export` offers, each with its units."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
from sqlalchemy import Connection, Engine, Row, Select, Table, case, func, select

from agis.delivery.folder import QUATERNION, Samples
from agis.epochs.tables import UNITS as FITTED_UNITS
from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.formats.writing import table_of, with_origin, with_units
from agis.instrument.base_mission import ALONG_SCAN_AXIS, BaseMission, InstrumentSolution
from agis.instrument.corrective import CLANK, HIT
from agis.instrument.mission import Mission
from agis.numerics import intervals
from agis.published import gaia_source
from agis.solver.corrections.verdicts import Verdict
from agis.solver.sources.solutions import ERRORS

from ..records.disturbances import in_key_order, in_time_order
from ..records.executions import executions_of
from ..records.inputs import load_mission
from ..records.instrument import has_instrument, load_instrument
from ..records.recorded_fits import fitted_rows
from ..records.runs import FIT, find_run, holds_epochs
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
from .corrected_epochs import corrected_rows, findings_of, require_epochs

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
    query = select(*catalogue_source.c[tuple(gaia_source.COLUMNS)]).filter_by(run_id=run_id)
    return copy_out(db, query.order_by(catalogue_source.c.source_id))


def _formal_errors(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    """Return the errors of the catalogue's sources as the paper computes them, without the instrument's part."""
    final, listed = source_solution.c, catalogue_source.c
    errors = (case((listed[name].is_not(None), final[name])).label(name) for name in ERRORS)
    same = (final.run_id == listed.run_id) & (final.source_id == listed.source_id) & (final.stage == Stage.FINAL)
    query = select(listed.source_id, *errors).join(source_solution, same).where(listed.run_id == run_id)
    return copy_out(db, query.order_by(listed.source_id))


def _attitude(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    """Return the solved attitude at the start attitude's own times, in the columns of a delivery's."""
    mission = load_mission(db, store, run_id)
    if not isinstance(mission, Mission):
        return _along_scan_attitude(mission, load_instrument(db, run_id, Stage.PRIMARY))
    stage = Stage.REGENERATED if has_instrument(db, run_id, Stage.REGENERATED) else Stage.PRIMARY
    time_ns = mission.start_attitude.node_ns
    quaternion = mission.attitude_at(load_instrument(db, run_id, stage), time_ns)
    excluded = mission.is_excluded_segment[mission.knots.segment_of_coefficient[mission.knots.locate(time_ns).first]]
    excluded |= intervals.contains(mission.noise.left_out_ns, time_ns)
    excluded |= intervals.contains(mission.corrective.hit_spans_ns, time_ns)
    return table_of(Samples(time_ns, quaternion).columns(QUATERNION) | {"excluded": excluded})


def _along_scan_attitude(mission: BaseMission, solution: InstrumentSolution) -> pa.Table:
    """Return what the attitude adds to the centroids of epoch astrometry, at the knots."""
    knots, angle_mas = mission.knots, mission.parts(solution.parameters_mas).attitude[:, ALONG_SCAN_AXIS]
    time_ns = np.unique(np.clip(knots.centre_ns, *(knots.segments_ns - [0, 1])[knots.segment_of_coefficient].T))
    return table_of({"time_tcb": time_ns, "value": knots.values(angle_mas, time_ns)})


def _calibration(db: Connection, store: ArrayStore, run_id: int) -> pa.Table:
    columns = calibration_parameter.c
    unused = () if holds_epochs(find_run(db, run_id)) else ("factor_term", "column_class")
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
    kinds = {
        name: pa.string() if name in ("effect", "outcome", "missing_columns") else pa.float64()
        for name in Verdict._fields
    }
    return pa.Table.from_pylist([each._asdict() for each in findings_of(db, run_id).verdicts], pa.schema(kinds))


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
    "corrections": _corrections,
}
_EPOCHS = "epochs"  # the one table that may not fit in memory


def export_parts(
    catalogue: Engine, store: ArrayStore, reference: str | int, name: str
) -> tuple[Row, Iterable[pa.Table]]:
    """Return a run and one of its tables in parts, from one snapshot, so that pruning cannot cut it short unseen."""
    if name not in (*EXPORTS, _EPOCHS):
        raise InputError(f"There is no table {name!r}; the choices are {', '.join(EXPORTS)}, {_EPOCHS}.")
    with catalogue.connect().execution_options(isolation_level="REPEATABLE READ") as db:
        run = find_run(db, reference, solved=True)
        version = executions_of(db, run.id)[-1].versions["agis"]
        parts = _parts(db, store, run, name)
    epoch = run.manifest["reference_epoch"]
    return run, (with_origin(part, run=run.name, version=version, reference_epoch=epoch) for part in parts)


def _parts(db: Connection, store: ArrayStore, run: Row, name: str) -> Iterable[pa.Table]:
    if run.kind == FIT:
        if name != "sources":
            raise InputError(f"Run {run.name!r} is a fit of epoch astrometry, and has only the table `sources`.")
        return [with_units(copy_out(db, fitted_rows(run.id)), FITTED_UNITS)]
    if name in (_EPOCHS, "corrections"):
        require_epochs(run, f"the table `{name}`")
    if name == _EPOCHS:
        return corrected_rows(db, store, run.id)
    return [with_units(EXPORTS[name](db, store, run.id), _UNITS)]


def export_table(catalogue: Engine, store: ArrayStore, reference: str | int, name: str) -> tuple[Row, pa.Table]:
    run, parts = export_parts(catalogue, store, reference, name)
    return run, pa.concat_tables(parts)
