"""A home that the released code itself has built opens whole with today's: `make test-service`."""

import io

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import vstack

from agis.formats.reading import read_any

from ..commands import Agis, attempts_of, wait_for
from ..release import RELEASE, has_release, released_package
from ..support import copy_of
from ..unit.test_epoch_fit import epoch_table

# The first test also compiles the release's kernels, and makes four runs with it.
pytestmark = [pytest.mark.service, pytest.mark.timeout(1800)]

TABLES = ("sources", "attitude", "calibration", "global", "jumps", "clanks", "hits", "attitude_noise", "passes")
STOPPED_IN = {"provisional": "preliminary", "primary": "primary"}
EXPORTS = [("published", table) for table in TABLES] + [("refit", "sources")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("released")


@pytest.fixture(scope="module")
def today(folder, small_delivery):
    """Today's command, in a home where the release left a published run, failed ones, a fit and a schedule."""
    if not has_release():
        pytest.skip(f"needs the git history, with commit {RELEASE}")
    today = Agis(folder / "home")
    released = today.but(PYTHONPATH=str(released_package()))
    (folder / "s.toml").write_text("retries.delays_s = []\nvalidation.report = false")
    epochs = vstack([epoch_table(number) for number in range(1, 10)])
    pq.write_table(read_any(epochs, epochs.colnames).table, folder / "epochs.parquet")
    delivery = copy_of(small_delivery, folder / "inbox" / "old")

    with released.serving():
        released("run", delivery, "--name", "published", "--config", folder / "s.toml")
        today.sql("ALTER TABLE solved_shard ADD CONSTRAINT fault CHECK (stage <> 'final') NOT VALID")
        released("resume", "published", "--from", "secondary", "--name", "failed", status=1)
        today.sql("ALTER TABLE solved_shard DROP CONSTRAINT fault")
        for stage, step in STOPPED_IN.items():
            today.sql(
                f"ALTER TABLE solver_pass ADD CONSTRAINT fault CHECK (stage <> '{stage}' OR number < 3) NOT VALID"
            )
            released("resume", "published", "--from", step, "--name", stage, status=1)
            today.sql("ALTER TABLE solver_pass DROP CONSTRAINT fault")
        released("fit", folder / "epochs.parquet", "--record", "--name", "refit")
        for run, table in EXPORTS:
            released("export", run, folder / f"{run}-{table}.parquet", "--table", table)
    released("schedule", folder / "inbox", "--cron", "* * * * *", "--settle", 0, "--config", folder / "s.toml")
    assert today.sql("SELECT version_num FROM agis_schema_version") == [("0002",)]
    with today.database():
        yield today


@pytest.mark.parametrize(("run", "table"), EXPORTS)
def test_every_table_is_exported_with_the_same_content(today, folder, run, table):
    then = pq.read_table(folder / f"{run}-{table}.parquet")
    now = pq.read_table(io.BytesIO(today.exported(run, table)))
    for name in then.column_names:
        assert now[name].type == then[name].type, name
        np.testing.assert_array_equal(now[name].to_numpy(), then[name].to_numpy(), err_msg=name)


def test_its_runs_verify_by_the_solution_id_of_that_release(today):
    assert "held against its `solution_id`" in today.here("verify", "published")
    assert all(today.json("verify", run)["sound"] for run in ("failed", "refit", *STOPPED_IN))


def test_the_published_run_is_in_both_views(today, folder):
    assert today.json("show", "published")["publications"]
    n_sources = pq.read_table(folder / "published-sources.parquet").num_rows
    assert [today.sql(f"SELECT count(*) FROM {view}") for view in ("gaia_source", "gaia_source_old")] == [
        [(n_sources,)]
    ] * 2


def test_the_failed_run_is_resumed(today):
    today("resume", "failed")
    run = today.json("show", "failed")
    assert run["published"]
    assert attempts_of(run) == [["completed"]] * 4 + [["failed", "completed"]] + [["completed"]] * 2
    assert today.json("compare", "published", "failed")["results"]["differences"]["parallax"]["largest_mas"] < 1e-3


@pytest.mark.parametrize("stage", STOPPED_IN)
def test_a_run_that_stopped_between_two_passes_is_resumed(today, stage):
    assert len(today.json("show", stage)["passes"][stage]) == 2
    today("resume", stage)
    assert today.json("show", stage)["status"] == "completed"
    assert today.json("compare", "published", stage)["results"]["differences"]["parallax"]["rms_over_error"] < 0.1


def test_the_schedule_fires_and_solves_only_what_is_new(today, folder, small_delivery):
    known = today.json("runs")
    delivery = copy_of(small_delivery, folder / "inbox" / "new")
    with today.serving():
        wait_for(lambda: any(run["finished_at"] for run in today.json("runs")[: -len(known)]), every_s=2)
    assert [(run["delivery"], run["published"]) for run in today.json("runs")[: -len(known)]] == [(str(delivery), True)]
