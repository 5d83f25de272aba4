"""The catalogue's schema. Angles are in mas and times in nanoseconds of TCB unless a column says otherwise.

Every change here needs a migration; a test compares the two.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from sqlalchemy import (
    ARRAY,
    REAL,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    DateTime,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
    false,
    func,
    text,
    true,
)
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.types import TypeEngine

from agis.epochs.fitter import Fitter
from agis.instrument.observations import SOURCE
from agis.orbits.columns import COLUMNS as ORBIT_COLUMNS
from agis.published import gaia_source
from agis.solver.sources.solutions import SOLUTION

from .steps import AnyStep, FitStep, Step

SQL_TYPES: dict[pa.DataType, type[TypeEngine]] = {
    pa.bool_(): Boolean,
    pa.int16(): SmallInteger,
    pa.int32(): Integer,
    pa.int64(): BigInteger,
    pa.float32(): REAL,
    pa.float64(): Double,
    pa.string(): Text,
}

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ck": "%(table_name)s_%(constraint_name)s_check",
    }
)


class Role(NamedTuple):
    """What a table's rows are to their run. Every table with a `run_id` has one, for branching and pruning."""

    made_by: AnyStep | None  # BY_STAGE where the column `stage` tells
    outlasts_pruning: bool
    is_result: bool = True
    gives_start: bool = False  # a warm start reads it, so it stays as long as a run that started from it


BY_STAGE = None
HISTORY = {"role": Role(None, outlasts_pruning=True, is_result=False)}


def _result(made_by: AnyStep | None, outlasts_pruning: bool = False) -> dict[str, Any]:
    return {"role": Role(made_by, outlasts_pruning)}


def _start(made_by: AnyStep | None) -> dict[str, Role]:
    return {"role": Role(made_by, outlasts_pruning=False, gives_start=True)}


def results() -> list[tuple[Table, Role]]:
    """Return the tables that steps write, parents before their children."""
    with_roles = ((table, table.info["role"]) for table in metadata.sorted_tables if "run_id" in table.c)
    return [(table, role) for table, role in with_roles if role.is_result]


def _key(name: str, kind: Any) -> Column:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(kind: Any, *names: str) -> list[Column]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column]:
    return [Column(name, kind) for name in names]


def _moment(name: str) -> Column:
    return Column(name, DateTime(timezone=True), nullable=False, server_default=func.now())


def _of_run(name: str, info: dict[str, Any], *parts: Any) -> Table:
    """Return a table whose key begins with `run_id`, and whose rows are deleted with their run."""
    run_id: Column = Column("run_id", ForeignKey("run.id", ondelete="CASCADE"), primary_key=True)
    return Table(name, metadata, run_id, *parts, info=info)


def _of_sources(name: str, info: dict[str, Any], *parts: Any) -> Table:
    """As `_of_run`, for a row for each source. A foreign key would be slow, so a trigger deletes these rows."""
    return Table(name, metadata, _key("run_id", BigInteger), *parts, info=info)


def _of_instrument(name: str, *parts: Any) -> Table:
    """Return a table whose key begins with that of `instrument_solution`, and whose rows are deleted with theirs."""
    parent = ForeignKeyConstraint(["run_id", "stage"], list(instrument_solution.primary_key), ondelete="CASCADE")
    return Table(name, metadata, _key("run_id", BigInteger), _key("stage", Text), parent, *parts, info=_start(BY_STAGE))


def _value_columns(kinds: dict[str, pa.DataType]) -> list[Column]:
    """Return columns in which floats, and only they, may be null."""
    return [
        Column(name, SQL_TYPES[kind], nullable=pa.types.is_floating(kind))
        for name, kind in kinds.items()
        if name != "source_id"
    ]


def _record_columns(record: np.dtype) -> list[Column]:
    return _value_columns({name: pa.from_numpy_dtype(record[name]) for name in record.names or ()})


# Runs and their provenance

run = Table(
    "run",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    *_required(Text, "status", "delivery_path"),
    *_required(JSONB, "manifest", "settings"),
    Column("previous_id", ForeignKey("run.id")),  # whose instrument it starts from
    Column("parent_id", ForeignKey("run.id")),  # whose first steps it reuses
    *_optional(Text, "reason", "flow_run_id"),
    _moment("created_at"),
    Column("finished_at", DateTime(timezone=True)),
    Column("kind", Text, nullable=False, server_default="solution"),  # or "fit", of epoch astrometry
    Column("publishes", Boolean, nullable=False, server_default=true()),  # by itself, if it passes the gate
    Column("solution_id", BigInteger),
    Column("replay_of", ForeignKey("run.id")),  # such a run is listed nowhere, and deleted as it ends
    Column("has_added_columns", Boolean, nullable=False, server_default=true()),  # `gaia_source.ADDED_COLUMNS`
)

# Each time that a process takes a run in hand: once, and again for every resumption.
execution = _of_run(
    "execution",
    HISTORY,
    _key("number", Integer),
    *_required(Text, "host", "process_space"),
    *_required(Integer, "pid"),
    *_required(JSONB, "versions"),
    Column("flow_run_id", Text),
    _moment("started_at"),
    _moment("heartbeat_at"),
)

step_attempt = _of_run(
    "step_attempt",
    HISTORY,
    _key("step", Text),
    _key("attempt", Integer),
    *_required(Text, "status", "host"),
    _moment("started_at"),
    Column("finished_at", DateTime(timezone=True)),
    Column("summary", JSONB),
    *_optional(Text, "error", "flow_run_id"),
    *_optional(BigInteger, "peak_memory_bytes", "reused_from"),
    Index("step_attempt_done_key", "run_id", "step", unique=True, postgresql_where=text("status = 'completed'")),
)

# The checksums of a run's rows, taken as they were written. `shard` is -1 for all of them together.
seal = _of_run(
    "seal",
    HISTORY,
    _key("step", Text),
    _key("name", Text),
    _key("shard", Integer),
    *_required(BigInteger, "n_rows"),
    *_required(Text, "checksum"),
    Column("column_names", ARRAY(Text)),  # so that a column added later breaks no seal
)

# A trigger refuses every change but an insert, and each entry's checksum covers the entry before.
audit_log = Table(
    "audit_log",
    metadata,
    _key("id", BigInteger),
    Column("at", DateTime(timezone=True), nullable=False),
    *_required(Text, "action", "via", "checksum"),
    *_optional(BigInteger, "run_id"),
    *_optional(Text, "run_name", "user_name", "host", "reason"),
    *_required(JSONB, "details"),
    Index("audit_log_run_id_index", "run_id"),
    info=HISTORY,
)

# One row: where the log begins, and how far Prefect has been told of it.
audit_state = Table(
    "audit_state",
    metadata,
    Column("began_at", DateTime(timezone=True), primary_key=True, server_default=func.now()),
    *_required(BigInteger, "last_unlogged_publication"),
    *_optional(BigInteger, "last_shown_entry"),
)

exported_file = Table(
    "exported_file",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("run_id", ForeignKey("run.id", ondelete="CASCADE"), nullable=False),
    *_required(Text, "table_name", "sha256", "content_checksum", "user_name", "host"),
    _moment("exported_at"),
    info=HISTORY,
)

# The sign of life of a flow run, for the times at which it has no run in hand.
flow_heartbeat = Table("flow_heartbeat", metadata, _key("flow_run_id", Text), _moment("heartbeat_at"))

# `name` is null until the delivery has been published. The view `gaia_source` puts a demo last.
delivery_view = Table(
    "delivery_view",
    metadata,
    _key("delivery_path", Text),
    Column("name", Text, unique=True),
    Column("is_demo", Boolean, nullable=False, server_default=false()),
)

# What an operator must hear of. It is sent once Prefect has it, and delivered once the webhook has accepted it.
alert = Table(
    "alert",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    *_required(Text, "event", "subject"),
    *_required(JSONB, "details"),
    _moment("raised_at"),
    *_optional(DateTime(timezone=True), "sent_at", "next_call_at", "delivered_at"),
    Column("calls", Integer, nullable=False, server_default="0"),
    Column("last_error", Text),
)

# The state in which a schedule last dealt with each delivery, and the settings that each inbox then had.
inbox_delivery = Table(
    "inbox_delivery",
    metadata,
    _key("path", Text),
    *_required(Text, "stamp"),
    Column("settings", JSONB, nullable=False, server_default="{}"),
)

inbox_tick = Table(
    "inbox_tick", metadata, _key("inbox", Text), _moment("ended_at"), Column("succeeded_at", DateTime(timezone=True))
)

# One row: this catalogue's folder in the store. The name also identifies the home in an export.
store_folder = Table("store_folder", metadata, _key("name", Text))

input_file = _of_run(
    "input_file",
    _result(Step.PREPROCESS, outlasts_pruning=True),
    _key("path", Text),
    *_required(Text, "sha256"),
    *_required(BigInteger, "bytes"),
    Column("layer", Integer),  # in the store, for a file of observations
    Column("stamp", Text),  # by which a later run knows that the file is untouched
)

# Tables too large or too plain for SQL, as files in the store: `attitude`, `orbit` and so on.
stored_table = _of_run("stored_table", _start(Step.PREPROCESS), _key("name", Text), *_required(Text, "sha256"))

# Step 1

shard = _of_run(
    "shard",
    _result(Step.PREPROCESS),
    _key("shard", Integer),
    *_required(Text, "sha256"),
    *_required(BigInteger, "n_sources", "n_observations"),
    Column("added_sha256", ARRAY(Text)),  # its files in the layers after the first
)

source = _of_sources(
    "source",
    _result(Step.PREPROCESS),
    _key("source_id", BigInteger),
    *_required(Integer, "shard", "place"),
    *_record_columns(SOURCE),
    UniqueConstraint("run_id", "shard", "place"),
)

basic_angle_harmonic = _of_run(
    "basic_angle_harmonic",
    _start(Step.PREPROCESS),
    _key("harmonic", SmallInteger),
    *_required(Double, "cos", "sin", "cos_per_year", "sin_per_year"),
)

basic_angle_segment = _of_run(
    "basic_angle_segment",
    _start(Step.PREPROCESS),
    _key("start_tcb", BigInteger),
    *_required(BigInteger, "end_tcb"),
    Column("jump", Double),
    *_required(ARRAY(Double), "spline"),
    CheckConstraint("start_tcb < end_tcb", "span"),
)

clank = _of_run(
    "clank", _start(Step.PREPROCESS), _key("time_tcb", BigInteger), *_required(Double, "amplitude", "amplitude_error")
)

hit = _of_run(
    "hit",
    _start(Step.PREPROCESS),
    _key("start_tcb", BigInteger),
    *_required(BigInteger, "end_tcb"),
    *_required(Double, "peak_rate"),  # mas per second at scale 1
)

# Steps 2 and 5

solved_shard = _of_run("solved_shard", _result(BY_STAGE), _key("stage", Text), _key("shard", Integer))

source_solution = _of_sources(
    "source_solution",
    _result(BY_STAGE),
    _key("stage", Text),
    _key("source_id", BigInteger),
    *_required(Integer, "shard", "place"),
    *_record_columns(SOLUTION),
    UniqueConstraint("run_id", "stage", "shard", "place"),
)

# Step 3

primary_source = _of_run(
    "primary_source",
    _result(Step.SELECT),
    _key("source_id", BigInteger),
    *_required(SmallInteger, "frame_rotator_object_type"),
    *_optional(Double, "vlbi_ra", "vlbi_dec", "vlbi_ra_error", "vlbi_dec_error"),
)

# The provisional solution, and steps 4 and 6

solver_pass = _of_run(
    "solver_pass",
    _result(BY_STAGE, outlasts_pruning=True),
    _key("stage", Text),
    _key("number", Integer),
    *_required(Text, "method"),
    *_required(ARRAY(Double), "updates_uas"),
    *_required(Double, "change_uas", "residual_scatter", "outlier_share"),
    *_required(JSONB, "residuals_by_magnitude"),
    *_required(Boolean, "converged"),
    *_optional(Double, "iterating_s"),
)

# The solver's state after its last pass, until its solution is stored: one .npz file, cut into pieces.
checkpoint = _of_run(
    "checkpoint",
    _result(BY_STAGE) | {"rows_per_piece": 1},  # in a seal's query, as a row may hold many megabytes
    _key("stage", Text),
    *_required(LargeBinary, "arrays"),
    Column("piece", Integer, primary_key=True, server_default="0"),
)

instrument_solution = _of_run(
    "instrument_solution",
    _start(BY_STAGE),
    _key("stage", Text),
    *_required(ARRAY(Double), "orientation", "spin"),
    *_optional(Double, "parallax_shift"),  # of imported epoch astrometry
)

attitude_granule = _of_instrument(
    "attitude_granule",
    _key("start_tcb", BigInteger),
    *_required(BigInteger, "end_tcb"),
    *_required(Boolean, "excluded"),
    *_required(ARRAY(Double), "angle_x", "angle_y", "angle_z"),
    CheckConstraint("start_tcb < end_tcb", "span"),
)

attitude_noise = _of_instrument(
    "attitude_noise",
    _key("start_tcb", BigInteger),
    *_required(BigInteger, "end_tcb"),
    *_required(Double, "noise_al", "noise_ac"),
    *_required(Boolean, "left_out"),
)

noise_cell = _of_instrument(
    "noise_cell",
    _key("from_g_mag", Double),
    _key("start_tcb", BigInteger),
    *_required(Double, "scale_al", "shared_al", "scale_ac", "shared_ac"),
)

set_aside = _of_instrument(
    "set_aside",
    *(_key(name, SmallInteger) for name in ("fov", "ccd_row", "ccd_strip")),
    *(_key(name, BigInteger) for name in ("start_tcb", "end_tcb")),
    *_required(Double, "offset_al"),
)

calibration_parameter = _of_instrument(
    "calibration_parameter",
    _key("parameter", Integer),
    *_required(Text, "effect", "direction"),
    *_required(SmallInteger, "fov", "ccd_row", "ccd_strip"),
    *_required(Integer, "granule"),
    *_required(BigInteger, "start_tcb", "end_tcb"),
    *_optional(SmallInteger, "gate", "stitch_block", "window_class"),
    *_required(SmallInteger, "mu_degree", "time_degree"),
    *_required(Double, "value"),
    *_optional(SmallInteger, "column_bin", "factor_term"),
    *_optional(Double, "column_class"),
)

global_parameter = _of_instrument(
    "global_parameter",
    _key("parameter", Integer),
    *_required(SmallInteger, "fov", "eta_degree", "zeta_degree", "time_degree", "harmonic"),
    *_required(Text, "function"),
    *_required(Double, "value"),
    *_optional(Double, "error"),
)

# Step 7. The view `gaia_source` shows the rows of the run that was published last.

catalogue_source = _of_sources(
    "catalogue_source",
    _result(Step.POSTPROCESS),
    _key("source_id", BigInteger),
    *_value_columns({name: kind for name, (kind, _) in gaia_source.COLUMNS.items()}),
    CheckConstraint("(astrometric_params_solved = 31) = (parallax IS NOT NULL)", "parallax"),
)

# The files of `agis covariance`.
drawn_shard = _of_run("drawn_shard", _result(Step.POSTPROCESS), _key("shard", Integer), *_required(Text, "sha256"))

# The results of `agis fit --record`.
fitted_source = _of_run(
    "fitted_source",
    _result(FitStep.FIT),
    _key("source_id", BigInteger),
    *_value_columns({name: kind for name, (kind, _) in Fitter.columns.items() if name != "reason"}),
    Column("reason", Text),
)
orbit_source = _of_run(
    "orbit_source",
    _result(FitStep.FIT),
    _key("source_id", BigInteger),
    *_optional(Text, "nss_solution_type", "reason"),
    *_value_columns({name: kind for name, (kind, _) in ORBIT_COLUMNS.items() if pa.types.is_primitive(kind)}),
    *_required(ARRAY(REAL), "corr_vec"),
)

publication = Table(
    "publication",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    Column("run_id", ForeignKey("run.id", ondelete="CASCADE"), nullable=False),
    _moment("published_at"),
    *_required(Boolean, "by_operator"),
    info=HISTORY,
)
