"""What disturbs a run: clanks, hits, the rest of the corrective attitude, the excess noise and the noise model."""

from collections.abc import Mapping

import numpy as np
from sqlalchemy import Connection, Select, Table, select

from agis.formats.records import columns_of
from agis.formats.store import ArrayStore
from agis.instrument.attitude_noise import NOISE_BIN, AttitudeNoise
from agis.instrument.corrective import CLANK, HIT, CorrectiveAttitude, Curve
from agis.instrument.noise_model import NOISE_CELL, STRETCH, NoiseModel
from agis.numerics.spline import Knots

from ..schema.bulk import copy_in, fetch_records
from ..schema.steps import Stage
from ..schema.tables import attitude_noise, clank, hit, noise_cell, set_aside


def store_rest(store: ArrayStore, corrective: CorrectiveAttitude) -> dict[str, str]:
    """Put the spline of the corrective attitude in the store, if there is one, and return its files' names."""
    if corrective.rest is None:
        return {}
    knots, coefficients_mas = corrective.rest
    segments = {
        "start_tcb": knots.segments_ns[:, 0],
        "end_tcb": knots.segments_ns[:, 1],
        "intervals": knots.n_intervals,
    }
    return {"corrective_knots": store.put(segments), "corrective_spline": store.put({"angle_z": coefficients_mas})}


def save_events(db: Connection, run_id: int, corrective: CorrectiveAttitude) -> None:
    copy_in(db, clank, columns_of(corrective.clanks), run_id=run_id)
    copy_in(db, hit, columns_of(corrective.hits), run_id=run_id)


def in_time_order(table: Table, dtype: np.dtype, run_id: int) -> Select:
    """Select the fields of a record type, of which the first is a time."""
    columns = table.c[dtype.names or ()]
    return select(*columns).where(table.c.run_id == run_id).order_by(columns[0])


def load_corrective(
    db: Connection, store: ArrayStore, run_id: int, digests: Mapping[str, str], scale: float
) -> CorrectiveAttitude:
    rest = None
    if "corrective_spline" in digests:
        start_ns, end_ns, n_intervals = store.get(digests["corrective_knots"]).values()
        rest = Curve(
            Knots(np.c_[start_ns, end_ns], n_intervals.copy()),
            store.get(digests["corrective_spline"])["angle_z"].copy(),
        )
    clanks, hits = (
        fetch_records(db, in_time_order(table, dtype, run_id), dtype) for table, dtype in ((clank, CLANK), (hit, HIT))
    )
    return CorrectiveAttitude.of(clanks, hits, rest, scale)


def save_noise(db: Connection, run_id: int, stage: Stage, noise: AttitudeNoise) -> None:
    copy_in(db, attitude_noise, columns_of(noise.bins), run_id=run_id, stage=str(stage))


def load_noise(db: Connection, run_id: int) -> AttitudeNoise:
    """Return the noise that steps 2 to 5 weigh with; there is none until the provisional solution is stored."""
    query = in_time_order(attitude_noise, NOISE_BIN, run_id).where(attitude_noise.c.stage == Stage.PROVISIONAL)
    return AttitudeNoise(fetch_records(db, query, NOISE_BIN))


def save_noise_model(db: Connection, run_id: int, model: NoiseModel) -> None:
    for table, records in zip((noise_cell, set_aside), model, strict=True):
        copy_in(db, table, columns_of(records), run_id=run_id, stage=str(Stage.PROVISIONAL))


def in_key_order(table: Table, run_id: int) -> Select:
    columns = [column for column in table.c if column.name not in ("run_id", "stage")]
    return select(*columns).where(table.c.run_id == run_id).order_by(*table.primary_key)


def load_noise_model(db: Connection, run_id: int) -> NoiseModel:
    parts = (noise_cell, NOISE_CELL), (set_aside, STRETCH)
    return NoiseModel(*(fetch_records(db, in_key_order(table, run_id), dtype) for table, dtype in parts))
