"""The embedded services and the schema."""

import math
import os
import stat
from unittest.mock import patch

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import literal, select
from sqlalchemy.dialects.postgresql import JSONB

from agis.flows.storage import open_storage
from agis.models.schema.database import VERSION_TABLE
from agis.models.schema.tables import metadata
from agis.published import gaia_source
from agis.services.home import Home
from agis.services.local_server import free_port
from agis.services.postgres import Postgres
from agis.services.prefect_server import PrefectServer

from ..commands import STRAY_VARIABLES, Agis, finish


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """A home that two commands found empty at the same moment."""
    agis = Agis(tmp_path_factory.mktemp("closed") / "a home, 100%")
    agis.first_outputs = [finish(process) for process in [agis.start("runs"), agis.start("runs")]]
    yield agis
    agis("stop")


def test_two_commands_at_once_on_an_empty_home_both_succeed_and_leave_nothing_running(fresh):
    assert all("no run yet" in output for output in fresh.first_outputs)
    assert fresh.processes() == []
    assert stat.S_IMODE(fresh.home.root.parent.stat().st_mode) == 0o700


def test_two_homes_that_start_together_do_not_choose_one_port_for_prefect(fresh, tmp_path):
    postgres, port = Postgres(fresh.home), free_port()
    servers = [PrefectServer(Home(tmp_path / name), postgres) for name in "abc"]

    def choice_of(server):
        server.address = {"port": port}
        server.launch_arguments(is_revival=False)
        return server.address["port"]

    with postgres.in_use():
        assert choice_of(servers[0]) == port != choice_of(servers[1])
        servers[0].release_port()
        assert choice_of(servers[2]) == port
    for server in servers:
        server.release_port()


def test_the_migrations_build_exactly_the_models_schema(fresh):
    def definitions(db, schema):
        columns = "SELECT table_name, column_name, udt_name, is_nullable, column_default, is_identity"
        queries = (
            f"{columns} FROM information_schema.columns WHERE table_schema = current_schema()",
            "SELECT conrelid::regclass::text, conname, pg_get_constraintdef(oid) FROM pg_constraint"
            " WHERE connamespace = current_schema()::regnamespace",
            f"SELECT tablename, replace(indexdef, '{schema}.', '') FROM pg_indexes WHERE schemaname = current_schema()",
        )
        return {tuple(row) for query in queries for row in db.exec_driver_sql(query) if row[0] in metadata.tables}

    with fresh.database() as engine, engine.connect() as db:
        context = MigrationContext.configure(db, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []
        assert list(db.exec_driver_sql("SELECT * FROM gaia_source").keys()) == list(gaia_source.COLUMNS)
        migrated = definitions(db, "public")
        db.exec_driver_sql("CREATE SCHEMA modelled; SET LOCAL search_path = modelled")
        metadata.create_all(db)
        assert definitions(db, "modelled") == migrated


def test_the_database_is_closed_to_those_without_the_password(fresh):
    postgres = Postgres(fresh.home)
    with postgres.in_use(), pytest.raises(psycopg.OperationalError, match="password"):
        psycopg.connect(host="127.0.0.1", port=postgres.address["port"], user="agis", dbname="agis", password="guess")
    assert stat.S_IMODE(postgres.folder.stat().st_mode) == 0o700
    assert fresh.sql("SHOW unix_socket_directories") == [("",)]


def test_a_server_left_by_a_killed_command_is_adopted_or_stopped(fresh):
    for command, message in (("runs", "no run yet"), ("stop", "PostgreSQL has stopped")):
        Postgres(fresh.home).revive()
        assert message in fresh(command)
        assert fresh.processes() == []


def test_stop_leaves_a_server_that_is_in_use(fresh):
    with fresh.database():
        assert "in use" in fresh("stop")


def test_another_server_is_used_and_migrated_and_its_password_is_never_shown(fresh, tmp_path):
    with fresh.database("elsewhere") as engine:
        url = engine.url.set(drivername="postgresql")
        other = Agis(tmp_path / "home", AGIS_DATABASE_URL=url.render_as_string(hide_password=False))
        assert other.json("runs") == []
        assert fresh.sql("SELECT count(*) FROM run", "elsewhere") == [(0,)]
        assert not (other.home.root / "postgres").exists()

        other.variables["AGIS_DATABASE_URL"] = url.set(password="s3cret").render_as_string(hide_password=False)
        output = other.here("runs", status=1)
        assert "Cannot open the catalogue" in output and "s3cret" not in output
    other.variables["AGIS_DATABASE_URL"] = "sqlite:///x.db"
    assert "AGIS_DATABASE_URL must look like" in other.here("runs", status=2)


def test_the_shells_pg_variables_reach_only_the_users_own_server(fresh, tmp_path):
    with patch.dict(os.environ, STRAY_VARIABLES):
        assert fresh.json("runs") == []
        with patch.dict(os.environ, fresh.variables), open_storage():
            pass
        assert STRAY_VARIABLES.items() <= os.environ.items()
    with fresh.database("own") as engine:
        own = Agis(tmp_path / "home", AGIS_DATABASE_URL=engine.url._replace(password=None).render_as_string())
        assert own.but(PGPASSWORD=engine.url.password).json("runs") == []
        assert "SSL" in own.but(PGPASSWORD=engine.url.password, PGSSLMODE="require").here("runs", status=1)


def test_numbers_that_json_lacks_are_stored_and_read_back(fresh):
    summary = {"name": "NaN", "none": None, "checks": [{"value": math.nan, "limits": [-math.inf, 0.1, math.inf]}]}
    with patch.dict(os.environ, fresh.variables), open_storage() as storage, storage.catalogue.connect() as db:
        stored = db.scalar(select(literal(summary, JSONB)))
    assert math.isnan(stored["checks"][0].pop("value"))
    assert stored == {"name": "NaN", "none": None, "checks": [{"limits": [-math.inf, 0.1, math.inf]}]}
