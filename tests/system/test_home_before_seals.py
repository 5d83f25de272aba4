"""A home that commit 93789aa built opens whole, and verifies as far as its record allows: `make test-audit`."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pyarrow.parquet as pq
import pytest

from agis.models.exporting.tables import EXPORTS

from ..commands import Agis, flipped, wait_for
from ..release import LAST_RELEASE, has_release, released_package
from ..support import copy_of

# The first test also compiles the release's kernels.
pytestmark = [pytest.mark.audit, pytest.mark.timeout(1800)]

TABLES = [name for name in EXPORTS if name != "corrections"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("before seals")


@pytest.fixture(scope="module")
def received():
    bodies = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", bodies
        server.shutdown()


@pytest.fixture(scope="module")
def today(folder, small_delivery, received):
    """Today's command, in a home with a cold run, a warm one, a withheld one, a half-catalogued one and a schedule."""
    if not has_release(LAST_RELEASE):
        pytest.skip(f"needs the git history, with commit {LAST_RELEASE}")
    today = Agis(folder / "home")
    released = today.but(PYTHONPATH=str(released_package(LAST_RELEASE)))
    (folder / "s.toml").write_text("retries.delays_s = []\nstorage.sources_per_shard = 300")
    (folder / "strict.toml").write_text("gate.max_residual_scatter = 0.5")
    delivery = copy_of(small_delivery, folder / "inbox" / "old")
    with released.serving():
        released("run", delivery, "--name", "cold", "--config", folder / "s.toml")
        released("run", delivery, "--name", "warm", "--config", folder / "s.toml", "--previous", "cold")
        released("covariance", "warm", "--draws", 2)
        released("resume", "warm", "--from", 7, "--name", "strict", "--config", folder / "strict.toml", status=1)
        today.sql("ALTER TABLE solved_shard ADD CONSTRAINT fault CHECK (stage <> 'catalogued' OR shard < 3) NOT VALID")
        released("resume", "warm", "--from", 7, "--name", "half", status=1)
        today.sql("ALTER TABLE solved_shard DROP CONSTRAINT fault")
        for table in TABLES:
            released("export", "warm", folder / f"{table}.parquet", "--table", table)
        for extension in ("fits", "csv"):
            released("export", "warm", folder / f"sources.{extension}")
        released("schedule", folder / "inbox", "--cron", "0 0 29 2 *", "--settle", 0, "--config", folder / "s.toml")
        released("webhook", received[0])
    assert today.sql("SELECT version_num FROM agis_schema_version") == [("0005",)]
    with today.serving():
        yield today


@pytest.mark.parametrize("table", TABLES)
def test_every_table_is_exported_with_the_same_content(today, folder, table):
    assert pq.read_table(io.BytesIO(today.exported("warm", table))).equals(pq.read_table(folder / f"{table}.parquet"))


def test_its_views_gain_the_unit_weight_error_and_keep_their_rows(today):
    views = ["gaia_source", *(name for (name,) in today.sql("SELECT name FROM delivery_view WHERE name IS NOT NULL"))]
    counts = [today.sql(f"SELECT count(*) > 900, count(unit_weight_error) FROM {view}") for view in views]
    assert len(views) > 1 and counts == [[(True, 0)]] * len(views)


def test_its_runs_verify_and_the_output_says_how_far(today):
    output = today.here("verify", "warm")
    assert "is sound, as far as it can be checked" in output
    assert "recorded no checksums of rows" in output and "Its other columns" in output
    assert all(today.json("verify", run["id"])["sound"] for run in today.json("runs"))


@pytest.mark.parametrize("name", ["sources.fits", "sources.csv", "calibration.parquet"])
def test_a_file_that_it_exported_is_known_by_its_values(today, folder, name):
    assert "warm" in [each["name"] for each in today.json("verify", folder / name)["runs"]]


def test_a_flipped_bit_and_an_edited_parallax_are_found_there_too(today, folder):
    ((digest,),) = today.sql("SELECT sha256 FROM shard WHERE run_id = 2 AND shard = 1")
    with flipped(next(today.home.root.glob(f"store/*/{digest}.arrow")), 123_456):
        assert digest in today.here("verify", "warm", status=1)
    ((source_id,),) = today.sql("SELECT min(source_id) FROM gaia_source WHERE parallax > 1")
    for tables in (["catalogue_source"], ["catalogue_source", "source_solution"]):
        edit = "UPDATE {} SET parallax = parallax * {} WHERE run_id = 2 AND source_id = {}"
        for factor, status in ((2, 1), (0.5, 0)):
            for table in tables:
                today.sql(edit.format(table, factor, source_id))
            today.here("verify", "warm", status=status)
            today.here("export", "warm", folder / "edited.fits", status=status)


def test_its_warm_run_replays_to_the_same_bits_with_todays_code(today):
    output = today("replay", "warm")
    assert "replays to the same bits in steps 1 to 7" in output and "the hash of the code was" in output


def test_the_ui_catches_up_with_its_runs_and_the_log_with_its_schedule(today):
    states = "SELECT name, state_name FROM flow_run WHERE name IN ('warm', 'strict', 'half') ORDER BY created"
    assert today.sql(states, "prefect") == [("warm", "Completed"), ("strict", "Withheld"), ("half", "Failed")]
    assert today.sql("SELECT count(*) FROM artifact WHERE key = 'provenance'", "prefect") == [(4,)]
    found = wait_for(lambda: [each for each in today.json("log") if each["action"] == "schedule"], every_s=1)
    assert [each["via"] for each in found] == ["unknown"]


def test_its_half_stored_catalogue_is_completed_and_sealed(today):
    today("resume", "half")
    assert today.exported("half") == today.exported("warm")
    assert "Steps 1, 2, 3, 4, 5, 6 were made by a release" in today.here("verify", "half")


def test_its_webhook_is_called_once_for_a_new_alert(today, folder, received):
    today("resume", "warm", "--from", 7, "--name", "strict again", "--config", folder / "strict.toml", status=1)
    wait_for(lambda: received[1])
    assert today.sql("SELECT count(*) FROM automation", "prefect") == [(0,)]
    assert [body["run"] for body in received[1] if body["run"] != "half"] == ["strict again"]


def test_its_run_on_epoch_astrometry_is_exported_resumed_and_redone(folder, flawed_epochs):
    """That release kept three angles of the attitude in its checkpoints, and always made a provisional solution."""
    if not has_release(LAST_RELEASE):
        pytest.skip(f"needs the git history, with commit {LAST_RELEASE}")
    old, tables = Agis(folder / "epochs home"), ("sources", "attitude", "epochs")
    released = old.but(PYTHONPATH=str(released_package(LAST_RELEASE)))
    (folder / "brief.toml").write_text("retries.delays_s = []\nvalidation.report = false")
    released("import", flawed_epochs, "--quasars", flawed_epochs.parent / "quasars.csv", "-o", folder / "epochs")
    with old.running():
        released("run", folder / "epochs", "--name", "whole", "--config", folder / "brief.toml")
        old.sql("ALTER TABLE solver_pass ADD CONSTRAINT fault CHECK (stage <> 'primary' OR number < 2) NOT VALID")
        released("resume", "whole", "--from", 4, "--name", "stopped", status=1)
        old.sql("ALTER TABLE solver_pass DROP CONSTRAINT fault")
        for table in tables:
            released("export", "whole", folder / f"whole-{table}.parquet", "--table", table)
        for table in tables:
            then = pq.read_table(folder / f"whole-{table}.parquet")
            assert pq.read_table(io.BytesIO(old.exported("whole", table))).equals(then), table
        old("resume", "stopped")
        old("resume", "whole", "--from", 2, "--name", "redone")
        assert old.json("show", "redone")["passes"]["provisional"]
        for name in ("stopped", "redone"):
            assert old.json("compare", "whole", name)["results"]["differences"]["parallax"]["rms_over_error"] < 0.01
