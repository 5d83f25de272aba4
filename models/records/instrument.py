"""A run's attitude, calibration and global parameters, its basic-angle corrector, and the solver's passes."""

import io
from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from sqlalchemy import Connection, bindparam, delete, func, insert, select

from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.spin import SpinTerm
from agis.numerics.spline import ORDER, Knots
from agis.sky.frame import Frame
from agis.solver.global_solution.passes import PassReport

from ..schema.bulk import BinaryQuery, copy_in, fetch_columns, unpacked_floats
from ..schema.database import in_key_order
from ..schema.steps import Stage
from ..schema.tables import (
    attitude_granule,
    basic_angle_harmonic,
    basic_angle_segment,
    calibration_parameter,
    checkpoint,
    global_parameter,
    instrument_solution,
    solver_pass,
)

State = TypeVar("State", bound=tuple)

_AXES = ("angle_x", "angle_y", "angle_z")
_NULL_IF_NEGATIVE = ("gate", "stitch_block", "window_class", "column_bin", "factor_term")
# A field holds at most 1 GB, and the state of 16 million primaries is about as large.
_PIECE_BYTES = 2**25
# As text, the one large piece of an earlier release could exceed that.
_PIECE = BinaryQuery(
    select(checkpoint.c.arrays).filter_by(**{key.name: bindparam(key.name) for key in checkpoint.primary_key})
)


def save_instrument(
    db: Connection,
    run_id: int,
    stage: Stage,
    mission: Mission,
    solution: InstrumentSolution,
    global_error_mas: np.ndarray | None = None,
) -> None:
    key = {"run_id": run_id, "stage": str(stage)}
    db.execute(delete(checkpoint).filter_by(**key))
    frame = {"orientation": solution.frame.orientation_mas.tolist(), "spin": solution.frame.spin_mas_per_year.tolist()}
    shift_mas = None if solution.parallax_shift_mas is None else float(solution.parallax_shift_mas)
    db.execute(insert(instrument_solution).values(parallax_shift=shift_mas, **frame, **key))

    parts, knots = mission.parts(solution.parameters_mas), mission.knots
    (start_ns, end_ns), offsets = knots.segments_ns.T, knots.offsets.astype(np.int32)
    unsolved = np.zeros((len(_AXES) - mission.attitude_axes, knots.size))
    angles = (pa.ListArray.from_arrays(offsets, each) for each in (*unsolved, *parts.attitude.T))
    granules = {"start_tcb": start_ns, "end_tcb": end_ns, "excluded": mission.is_excluded_segment}
    copy_in(db, attitude_granule, pa.table(granules | dict(zip(_AXES, angles, strict=True))), **key)

    spin_terms = {name: np.array([getattr(term, name) for term in mission.spin.terms]) for name in SpinTerm._fields}
    if global_error_mas is not None and len(global_error_mas):
        spin_terms["error"] = global_error_mas
    for table, labels, values in (
        (calibration_parameter, _calibration_labels(mission), parts.calibration),
        (global_parameter, spin_terms, parts.spin),
    ):
        copy_in(db, table, labels | {"parameter": np.arange(len(values)), "value": values}, **key)


def _calibration_labels(mission: Mission) -> dict[str, np.ndarray]:
    model = mission.calibration
    terms, ccds = np.tile(model.terms, model.n_ccds), np.repeat(mission.focal_plane.ccds, len(model.terms))
    column_class = np.full(len(terms), np.nan)
    for index, effect in enumerate(model.effects):
        for name in effect.class_columns:
            own = (terms["effect"] == index) & (terms["column_class"] >= 0)
            column_class[own] = model.classes[name][terms["column_class"][own]]
    return {
        "effect": np.array([effect.name for effect in model.effects])[terms["effect"]],
        "direction": np.array([effect.direction for effect in model.effects])[terms["effect"]],
        "start_tcb": terms["start_ns"],
        "end_tcb": terms["end_ns"],
        **{name: ccds[name] for name in ("fov", "ccd_row", "ccd_strip")},
        **{name: terms[name] for name in ("granule", "mu_degree", "time_degree")},
        **{name: np.ma.masked_less(terms[name], 0) for name in _NULL_IF_NEGATIVE},
        "column_class": column_class,
    }


def has_instrument(db: Connection, run_id: int, stage: Stage) -> bool:
    return db.execute(select(instrument_solution).filter_by(run_id=run_id, stage=stage)).first() is not None


def load_instrument(db: Connection, run_id: int, stage: Stage, mission: Mission) -> InstrumentSolution:
    key = {"run_id": run_id, "stage": stage}
    frame = db.execute(select(instrument_solution).filter_by(**key)).one()
    sent = select(*map(func.array_send, attitude_granule.c[_AXES])).filter_by(**key)
    granules = db.execute(sent.order_by(attitude_granule.c.start_tcb))
    parameters = [np.column_stack(list(map(unpacked_floats, angles))).ravel() for angles in granules]
    for table in (calibration_parameter, global_parameter):
        values = select(table.c.value).filter_by(**key).order_by(table.c.parameter)
        parameters.append(fetch_columns(db, values)["value"])
    turn = Frame(np.array(frame.orientation), np.array(frame.spin))
    shift_mas = None if frame.parallax_shift is None else np.array(frame.parallax_shift)
    return InstrumentSolution(mission.on_own_axes(np.concatenate(parameters)), turn, shift_mas)


def save_basic_angle(db: Connection, run_id: int, corrector: BasicAngleCorrector) -> None:
    amplitude, rate = corrector.fourier_mas
    harmonics = {"cos": amplitude[::2], "sin": amplitude[1::2], "cos_per_year": rate[::2], "sin_per_year": rate[1::2]}
    copy_in(db, basic_angle_harmonic, harmonics | {"harmonic": 1 + np.arange(len(rate) // 2)}, run_id=run_id)
    knots, jumps_mas = corrector.knots, [None, *corrector.jump_mas.tolist()]
    segments = zip(knots.segments_ns.tolist(), jumps_mas, knots.split(corrector.spline_mas), strict=True)
    rows = [
        {"start_tcb": start_ns, "end_tcb": end_ns, "jump": jump_mas, "spline": spline.tolist()}
        for (start_ns, end_ns), jump_mas, spline in segments
    ]
    db.execute(insert(basic_angle_segment).values(run_id=run_id), rows)


def load_basic_angle(db: Connection, run_id: int) -> BasicAngleCorrector:
    waves = db.execute(in_key_order(basic_angle_harmonic, run_id)).all()
    fourier_mas = np.array([[(w.cos, w.sin) for w in waves], [(w.cos_per_year, w.sin_per_year) for w in waves]])
    segments = db.execute(in_key_order(basic_angle_segment, run_id)).all()
    knots = Knots(
        np.array([(segment.start_tcb, segment.end_tcb) for segment in segments]),
        np.array([len(segment.spline) - (ORDER - 1) for segment in segments]),
    )
    spline_mas = np.concatenate([segment.spline for segment in segments])
    return BasicAngleCorrector(fourier_mas.reshape(2, 2 * len(waves)), knots, spline_mas)


def _leaves(state: tuple) -> Iterator[np.ndarray]:
    for part in state:
        if part is not None:
            yield from _leaves(part) if isinstance(part, tuple) else (part,)


def _rebuilt(like: Any, leaves: Iterator[np.ndarray], mission: Mission) -> Any:
    """Fill nested named tuples shaped as `like` with arrays. Fields that an older checkpoint lacks stay as given."""
    if not isinstance(like, tuple):
        return None if like is None else next(leaves, like)
    parts = [_rebuilt(part, leaves, mission) for part in like]
    if isinstance(like, InstrumentSolution):
        return InstrumentSolution(mission.on_own_axes(parts[0]), *parts[1:])
    return type(like)(*parts)


def save_pass(db: Connection, run_id: int, stage: Stage, report: PassReport, state: tuple) -> None:
    """Store a pass, and as the checkpoint the state after it: nested named tuples of arrays."""
    db.execute(insert(solver_pass).values(run_id=run_id, stage=stage, **asdict(report)))
    arrays = io.BytesIO()
    np.savez(arrays, *_leaves(state))
    db.execute(delete(checkpoint).filter_by(run_id=run_id, stage=stage))
    arrays.seek(0)
    for number, piece in enumerate(iter(lambda: arrays.read(_PIECE_BYTES), b"")):
        db.execute(insert(checkpoint).values(run_id=run_id, stage=stage, piece=number, arrays=piece))


def forget_passes(db: Connection, run_id: int, stage: Stage) -> None:
    for table in (checkpoint, solver_pass):
        db.execute(delete(table).filter_by(run_id=run_id, stage=stage))


def load_checkpoint(db: Connection, run_id: int, stage: Stage, mission: Mission, like: State) -> State:
    packed, key = io.BytesIO(), {"run_id": run_id, "stage": str(stage)}
    for number in db.scalars(select(checkpoint.c.piece).filter_by(**key).order_by("piece")).all():
        ((piece,),) = _PIECE.rows(db, piece=number, **key)
        packed.write(piece)
    packed.seek(0)
    with np.load(packed) as arrays:
        return _rebuilt(like, iter(arrays.values()), mission)


def load_passes(db: Connection, run_id: int, stage: Stage) -> list[PassReport]:
    columns = (solver_pass.c[field.name] for field in fields(PassReport))
    query = select(*columns).filter_by(run_id=run_id, stage=stage).order_by(solver_pass.c.number)
    return [PassReport(*row) for row in db.execute(query)]
