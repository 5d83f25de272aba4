"""A home that the released code itself has built opens whole with today's: `make test-service`."""

import io
import shutil
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import vstack

from agis.formats.reading import read_any

from .commands import Agis, attempts_of, wait_for
from .support import copy_of
from .test_epoch_fit import epoch_table

pytestmark = pytest.mark.service

ROOT = Path(__file__).parent.parent
RELEASE = "d146bfb"
MAPPED = ("cli", "flows", "tasks", "models", "migrations", "services")
TABLES = ("sources", "attitude", "calibration", "global", "jumps", "clanks", "hits", "attitude_noise", "passes")
EXPORTS = [("published", table) for table in TABLES] + [("refit", "sources")]


def released_package():
    """Return a folder that holds the release as its wheel would. It stays, and with it the compiled kernels."""
    folder = ROOT / "build" / RELEASE
    if not shutil.which("git") or subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT).returncode:
        pytest.skip(f"needs the git history, with commit {RELEASE}")
    for parts, target in ((("agis",), folder), (MAPPED, folder / "agis")):
        archive = subprocess.run(["git", "archive", RELEASE, *parts], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(target, filter="data")
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("released")


@pytest.fixture(scope="module")
def today(folder, small_delivery):
    """Today's command, in a home where the release left a published run, a failed one, a fit and a schedule."""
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


def test_the_schedule_fires_and_solves_only_what_is_new(today, folder, small_delivery):
    known = today.json("runs")
    delivery = copy_of(small_delivery, folder / "inbox" / "new")
    with today.serving():
        wait_for(lambda: any(run["finished_at"] for run in today.json("runs")[: -len(known)]), every_s=2)
    assert [(run["delivery"], run["published"]) for run in today.json("runs")[: -len(known)]] == [(str(delivery), True)]
