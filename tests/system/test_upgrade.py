"""What the first release stored opens, whole, in this one."""

import io
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from alembic import command
from sqlalchemy import MetaData, text

from agis.epochs.observations import Epochs
from agis.epochs.single_star import FitOptions, fit_sources
from agis.models.records.instrument import load_checkpoint
from agis.models.schema.database import alembic_config
from agis.models.schema.steps import Stage
from agis.solver.primary import PrimaryState

LATER_SECTIONS = ("corrective", "weights", "validation")
LATER_KEYS = {
    "storage": ("memory_gib", "groups"),
    "calibration": ("extra_effects", "column_bins"),
    "quasars": ("acceleration",),
    "solver": ("strips",),
}
LATER_FIGURES = "{corrective_attitude,clanks,hits,corrective_spline_mas,attitude_noise_mas,bad_intervals}"


@pytest.fixture(scope="module")
def old(agis, first_run):
    """The command, on a catalogue of revision 0001 that holds the first run as that release stored it."""
    with agis.database() as engine, engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
        db.execute(text("CREATE DATABASE first_release"))
    with (
        agis.database() as source,
        agis.database("first_release") as target,
        source.begin() as new,
        target.begin() as db,
    ):
        command.upgrade(alembic_config(db), "0001")
        db.execute(text("DELETE FROM store_folder"))
        schema = MetaData()
        schema.reflect(db, only=lambda name, _: name != "agis_schema_version")
        for table in schema.sorted_tables:
            names = ", ".join(f'"{column.name}"' for column in table.c)
            key = "id" if table.name == "run" else "run_id"
            rows = f"SELECT {names} FROM {table.name}" + (f" WHERE {key} = {first_run['id']}" if key in table.c else "")
            with (
                new.connection.cursor().copy(f"COPY ({rows}) TO STDOUT") as reader,
                db.connection.cursor().copy(f"COPY {table.name} ({names}) FROM STDIN") as writer,
            ):
                writer.write(b"".join(map(bytes, reader)))
        settings = {
            section: {key: value for key, value in values.items() if key not in LATER_KEYS.get(section, ())}
            for section, values in first_run["settings"].items()
            if section not in LATER_SECTIONS
        }
        db.execute(text("UPDATE run SET settings = CAST(:settings AS jsonb)"), {"settings": json.dumps(settings)})
        db.execute(text(f"UPDATE step_attempt SET summary = summary - '{LATER_FIGURES}'::text[]"))
        db.execute(text("SELECT setval('run_id_seq', 1000), setval('publication_id_seq', 1000)"))
    return agis.but(AGIS_DATABASE_URL=target.url.render_as_string(hide_password=False))


@pytest.mark.parametrize("table", ["sources", "attitude", "calibration", "jumps", "passes"])
def test_an_old_run_exports_what_it_did(agis, old, first_run, table):
    then, now = (pq.read_table(io.BytesIO(each.exported(first_run["id"], table))) for each in (old, agis))
    assert then.equals(now.drop_columns(["unit_weight_error"] * (table == "sources")))


def test_an_old_run_has_no_clanks_and_no_errors_of_its_global_parameters(old, first_run):
    clanks, parameters = (
        pq.read_table(io.BytesIO(old.exported(first_run["id"], name))) for name in ("clanks", "global")
    )
    assert clanks.num_rows == 0
    assert parameters["error"].null_count == parameters.num_rows == 319


def test_an_old_run_is_shown_and_can_be_redone(old, first_run):
    assert "The rest are the defaults" in old.here("show", first_run["id"])
    settings = old.json("show", first_run["id"])["settings"]
    assert (settings["corrective"]["enabled"], settings["weights"]["attitude_noise"]) == (False, False)
    assert "completed" in old("resume", first_run["id"], "--from", "secondary")


def test_an_old_checkpoint_continues(old, first_run, small_run):
    state, arrays = small_run.state, io.BytesIO()
    np.savez(
        arrays,
        state.instrument.parameters_mas,
        *state.instrument.frame,
        state.astrometry,
        *state.alignment[0],
        *state.alignment[1],
    )
    with old.database("first_release") as engine, engine.begin() as db:
        db.execute(
            text("INSERT INTO checkpoint VALUES (:run, 'primary', :arrays)"),
            {"run": first_run["id"], "arrays": arrays.getvalue()},
        )
        like = PrimaryState(state.instrument, np.empty(0))
        loaded = load_checkpoint(db, first_run["id"], Stage.PRIMARY, small_run.mission, like)
    assert np.array_equal(loaded.astrometry, state.astrometry)
    assert np.array_equal(loaded.alignment.spin.used, state.alignment.spin.used)


def test_an_old_shard_of_epoch_astrometry_is_fitted():
    """Its words: a count, offsets, an identifier with 8 lowest and 8 highest facts, and 6 numbers an observation."""
    years, angle_deg, factor = np.linspace(-2, 2, 30), 77.0 * np.arange(30), np.sin(np.arange(30))
    position_mas = 3 * factor + 4 * years * np.sin(np.radians(angle_deg))
    facts = np.array([10.0, 60.0, 0.0, 15.0, np.nan, 0.1, 0.0, 0.0])
    ccds = np.c_[years, angle_deg, factor, np.zeros(30), position_mas, np.full(30, 0.1)]
    words = np.r_[1, 0, 30, 77, np.r_[facts, facts, ccds.ravel()].view(np.int64)]
    (row,) = fit_sources(Epochs.unpacked({"words": words}), FitOptions()).solutions
    found = [row[name] for name in ("source_id", "ra", "dec", "phot_g_mean_mag", "parallax", "pmra")]
    assert found == pytest.approx([77, 10, 60, 15, 3, 4], abs=1e-9)
