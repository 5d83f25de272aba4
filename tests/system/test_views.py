"""Each delivery's published catalogue has a name of its own in SQL, and the demo stays behind real work."""

from pathlib import Path

import pytest
from alembic import command
from sqlalchemy import text

from agis.models.operations import publication
from agis.models.records import views
from agis.models.schema.database import alembic_config
from agis.published import gaia_source


@pytest.fixture
def db(agis):
    """An empty database, in a transaction that is rolled back."""
    with agis.database("views") as engine, engine.connect() as connection:
        yield connection


def solved_run(db, delivery_path):
    """Store a run whose one source has the run's id, in the columns that every release has."""
    new = "INSERT INTO run (name, status, delivery_path, manifest, settings) "
    new += "VALUES (gen_random_uuid(), 'completed', :path, '{}', '{\"solver\": {}}') RETURNING id"
    run_id = db.scalar(text(new), {"path": delivery_path})
    required = "SELECT column_name FROM information_schema.columns WHERE table_name = 'catalogue_source' "
    names = db.scalars(text(required + "AND is_nullable = 'NO'")).all()
    values = ", ".join(f"'{run_id if name in ('run_id', 'source_id') else 0}'" for name in names)
    db.execute(text(f"INSERT INTO catalogue_source ({', '.join(names)}) VALUES ({values})"))
    return run_id


def publish(db, delivery_path):
    return publication.publish_again(db, solved_run(db, delivery_path), force=False)[0].id


def shown(db, *view_names):
    return [db.execute(text(f"SELECT source_id FROM {name}")).scalar_one() for name in view_names]


def test_a_view_follows_its_own_delivery_and_the_demo_never_hides_real_work(db):
    command.upgrade(alembic_config(db), "head")
    views.mark_as_demo(db, Path("/home/demo/9.9/delivery"))
    demo = publish(db, "/home/demo/9.9/delivery")
    assert shown(db, "gaia_source", "gaia_source_demo") == [demo, demo]

    north, south, demo = (publish(db, path) for path in ("/in/north", "/in/south/delivery", "/home/demo/9.9/delivery"))
    names = "gaia_source_north", "gaia_source_south", "gaia_source_demo", "gaia_source"
    assert shown(db, *names) == [north, south, demo, south]
    newer = publish(db, "/in/north")
    assert shown(db, *names) == [newer, south, demo, newer]
    publication.publish_again(db, north, force=False)
    assert shown(db, *names) == [north, south, demo, north]
    assert list(db.execute(text("SELECT * FROM gaia_source_north")).keys()) == list(gaia_source.COLUMNS)


def test_any_folder_gets_a_plain_name_of_its_own_and_keeps_it(db):
    command.upgrade(alembic_config(db), "head")
    db.execute(text("CREATE TABLE gaia_source_mine ()"))
    names = {
        "/a/Cycle 3": "cycle_3",
        "/b/cycle-3": "cycle_3_2",
        "/a/x\"; DROP TABLE run; --%s :é'": "x_drop_table_run_s_e",
        "/a/観測": "delivery",
        "/a/mine": "mine_2",
        "/a/" + "long" * 30: "long" * 10,
        "/b/" + "long" * 30: "long" * 10 + "_2",
    }
    published = [publish(db, path) for path in names]
    db.execute(text("DROP VIEW gaia_source_cycle_3, gaia_source_cycle_3_2"))
    publish(db, "/c/cycle_3")
    assert shown(db, *(f"gaia_source_{name}" for name in names.values())) == published


def test_an_upgrade_names_what_is_published_and_takes_the_demo_out_of_the_way(db):
    command.upgrade(alembic_config(db), "0002")
    real, demo = (solved_run(db, path) for path in ("/in/real", "/home/agis/demo/0.1.0/delivery"))
    db.execute(text("INSERT INTO publication (run_id, by_operator) SELECT id, false FROM run ORDER BY id"))
    db.execute(text("CREATE VIEW users_own AS SELECT source_id FROM gaia_source"))
    assert shown(db, "users_own") == [demo]
    command.upgrade(alembic_config(db), "head")
    views.add_missing(db)
    assert shown(db, "users_own", "gaia_source_real", "gaia_source_demo") == [real, real, demo]
