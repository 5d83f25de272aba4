"""What disturbs a run: the basic angle, clanks, hits, the excess noise and the noise model."""

from sqlalchemy import Connection, select

from agis.formats.records import columns_of
from agis.instrument.attitude_noise import NOISE_BIN, AttitudeNoise
from agis.instrument.corrective import CLANK, HIT
from agis.instrument.noise_model import NOISE_CELL, STRETCH, NoiseModel
from agis.kinds.kind import Correctors

from ..schema.bulk import copy_in, fetch_records
from ..schema.database import in_key_order
from ..schema.steps import Stage
from ..schema.tables import attitude_noise, basic_angle_segment, clank, hit, noise_cell, set_aside
from .instrument import load_basic_angle, save_basic_angle


def save_correctors(db: Connection, run_id: int, correctors: Correctors) -> None:
    save_basic_angle(db, run_id, correctors.basic_angle)
    copy_in(db, clank, columns_of(correctors.clanks), run_id=run_id)
    copy_in(db, hit, columns_of(correctors.hits), run_id=run_id)


def load_correctors(db: Connection, run_id: int) -> Correctors | None:
    if not db.execute(select(basic_angle_segment.c.run_id).filter_by(run_id=run_id).limit(1)).first():
        return None
    clanks = fetch_records(db, in_key_order(clank, run_id), CLANK)
    hits = fetch_records(db, in_key_order(hit, run_id), HIT)
    return Correctors(load_basic_angle(db, run_id), clanks, hits)


def save_noise(db: Connection, run_id: int, stage: Stage, noise: AttitudeNoise) -> None:
    copy_in(db, attitude_noise, columns_of(noise.bins), run_id=run_id, stage=str(stage))


def load_noise(db: Connection, run_id: int) -> AttitudeNoise:
    """Return the noise that steps 2 to 5 weigh with; there is none until the provisional solution is stored."""
    query = in_key_order(attitude_noise, run_id).filter_by(stage=Stage.PROVISIONAL)
    return AttitudeNoise(fetch_records(db, query, NOISE_BIN))


def save_noise_model(db: Connection, run_id: int, model: NoiseModel) -> None:
    for table, records in zip((noise_cell, set_aside), model, strict=True):
        copy_in(db, table, columns_of(records), run_id=run_id, stage=str(Stage.PROVISIONAL))


def load_noise_model(db: Connection, run_id: int) -> NoiseModel:
    parts = (noise_cell, NOISE_CELL), (set_aside, STRETCH)
    return NoiseModel(*(fetch_records(db, in_key_order(table, run_id), dtype) for table, dtype in parts))
