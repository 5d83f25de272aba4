"""Exports and releases say where they came from, and the audit log says who did what."""

import getpass
import hashlib
import json
import shutil
import socket
import subprocess
import tomllib

import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from agis.flows.ui.pages import escaped
from agis.formats.readers.stamps import read_stamp
from agis.kinds.registry import open_delivery
from agis.models.exporting.tables import EXPORTS
from agis.models.exporting.verifying import Home, verify_file, verify_release
from agis.models.operations import deliveries, inbox
from agis.models.operations.inbox import Action, Wanted
from agis.models.operations.requests import NewRun
from agis.models.records import audit, inputs, runs
from agis.models.records.audit import Who
from agis.models.schema.steps import Status
from agis.settings.file import Settings, changed_settings, load_settings

from ..commands import Agis, flipped, wait_for
from ..support import copy_of

REASON = 'The "first" [one](http://127.0.0.1/) | <b>é</b>'
ME = f"{getpass.getuser()} on {socket.gethostname()}"


@pytest.fixture(scope="module")
def agis(small_delivery, tmp_path_factory):
    """A home whose runs were published, published by force, and rolled back."""
    folder = tmp_path_factory.mktemp("provenance")
    (folder / "s.toml").write_text("storage.sources_per_shard = 300")
    (folder / "strict.toml").write_text("gate.max_residual_scatter = 0.5\nvalidation.report = false")
    with Agis(folder / "home", USER="not me", LOGNAME="not me").running() as agis:
        agis("run", small_delivery, "--name", "first", "--config", folder / "s.toml", "--reason", REASON)
        agis("resume", "first", "--from", 7, "--name", "strict", "--config", folder / "strict.toml", status=1)
        assert flow_run_of(agis, "strict")[:2] == ("FAILED", "Withheld")
        agis.here("publish", "strict", "--force", "--reason", "The limit is wrong.")
        assert flow_run_of(agis, "strict")[:2] == ("COMPLETED", "ForcePublished")
        assert "as a rollback" in agis.here("publish", "first", "--reason", "No, it is right.")
        yield agis


@pytest.fixture
def db(agis):
    """A transaction that is rolled back."""
    with agis.database() as engine, engine.connect() as connection:
        yield connection


def flow_run_of(agis, run):
    query = "SELECT state_type, state_name, tags, parameters FROM flow_run WHERE id = :id"
    return agis.sql(query, "prefect", id=agis.json("show", run)["flow_run_id"])[0]


def test_the_log_says_who_did_what_and_why_and_each_entry_is_an_event(agis):
    entries = agis.json("log")[:7]
    assert [(each["action"], each["run"], each["reason"]) for each in entries] == [
        ("start", "first", REASON),
        ("finish", "first", None),
        ("publish", "first", REASON),
        ("redo", "strict", None),
        ("finish", "strict", None),
        ("force-publish", "strict", "The limit is wrong."),
        ("rollback", "first", "No, it is right."),
    ]
    assert {each["by"] for each in entries} == {ME}
    assert "gate.max_residual_scatter" in agis.here("log", "strict")
    events = "SELECT event, payload FROM events WHERE event LIKE 'agis.audit.%' ORDER BY occurred LIMIT 7"
    wait_for(lambda: len(agis.sql(events, "prefect")) == 7, every_s=0.5)
    assert agis.sql(events, "prefect") == [(f"agis.audit.{each['action']}", each) for each in entries]


@pytest.mark.parametrize("edit", ["UPDATE audit_log SET reason = ''", "DELETE FROM audit_log", "TRUNCATE audit_log"])
def test_the_log_refuses_every_change(db, edit):
    with pytest.raises(DBAPIError, match="append-only"):
        db.execute(text(edit))


@pytest.mark.parametrize(
    ("edit", "broken"),
    [("UPDATE audit_log SET user_name = 'x' WHERE id = 6", 6), ("DELETE FROM audit_log WHERE id = 6", 7)],
)
def test_a_change_that_goes_round_the_trigger_breaks_the_chain(db, edit, broken):
    assert audit.first_broken_entry(db) is None
    db.execute(text(f"ALTER TABLE audit_log DISABLE TRIGGER append_only; {edit}"))
    assert audit.first_broken_entry(db) == broken


def test_the_ui_has_each_runs_state_settings_and_provenance(agis):
    first, strict = flow_run_of(agis, "first"), flow_run_of(agis, "strict")
    assert (first.state_name, sorted(first.tags)) == ("Completed", ["published", "run-1"])
    assert (strict.state_name, strict.tags) == ("Withheld", ["run-2"])
    assert first.parameters["config"].endswith("s.toml")
    assert first.parameters["settings"] == "storage.sources_per_shard = 300\n"
    assert (strict.parameters["run"], strict.parameters["from_step"]) == ("1", "7 postprocess")
    run = agis.json("show", "first")
    pages = "SELECT data FROM artifact WHERE key = :key AND flow_run_id IS NOT DISTINCT FROM CAST(:id AS uuid)"
    ((page,),) = agis.sql(pages, "prefect", key="provenance", id=run["flow_run_id"])
    facts = (run["solution_id"], run["inputs"][0]["sha256"], run["versions"]["agis_source_sha256"], escaped(REASON))
    assert all(str(each) in page for each in (*facts, "Rolled back to", "storage.sources_per_shard = 300"))
    assert "<b>" not in page and "](http" not in page
    ((page,),) = agis.sql(pages, "prefect", key="published", id=None)
    assert f"(/v2/runs/flow-run/{run['flow_run_id']})" in page


def test_the_settings_that_the_ui_shows_give_the_runs_settings_again():
    effect = {"name": "own", "direction": "al", "basis": [[0, 0]], "time_axis": "coarse"}
    settings = load_settings({"solver": {"strips": [2, 3]}, "calibration": {"extra_effects": [effect]}})
    for own in (settings, Settings()):
        typed = changed_settings(Settings().of_a_run(), own.of_a_run())
        assert load_settings(tomllib.loads(typed)).of_a_run() == own.of_a_run()


@pytest.mark.parametrize("extension", ["fits", "parquet", "vot", "ecsv"])
def test_a_file_alone_names_its_run_and_its_publication_history(agis, tmp_path, extension):
    path, run = tmp_path / f"catalogue.{extension}", agis.json("show", "first")
    agis.here("export", "first", path)
    stamp = read_stamp(path)
    listing = "".join(
        f"{each['sha256']}  {each['path']}\n" for each in sorted(run["inputs"], key=lambda each: each["path"])
    )
    assert stamp["input_sha256"] == hashlib.sha256(listing.encode()).hexdigest()
    assert (stamp["run_id"], stamp["gate"], stamp["home"]) == ("1", "passed", str(agis.home.root))
    assert {int(stamp["solution_id"])} == {run["solution_id"]} == set(Table.read(path)["solution_id"])
    assert run["versions"]["agis_source_sha256"] in stamp["code_version"]
    assert stamp["content_checksum"] == run["content_checksum"]

    elsewhere = Agis(tmp_path / "another home")
    for command in (agis, elsewhere):
        output = command.here("verify", path)
        assert all(each in output for each in ("Run 1, first", "Run 2 took its place", f"by {ME}", "No, it is right."))
    assert "its own word" in output and not elsewhere.home.root.exists()

    table = Table.read(path)
    table["ra"][0] += 1e-12
    if extension == "vot":
        path.write_text(path.read_text().replace("\nAAAAAAAAA", "\nAAAAAAAAB", 1))
    else:
        table.write(path, overwrite=True)
    assert "Run 1, first" in agis.here("verify", path, status=1)
    elsewhere.here("verify", path, status=1)


def test_a_withheld_runs_file_says_so(agis, tmp_path):
    agis.here("export", "strict", tmp_path / "strict.fits")
    header = Table.read(tmp_path / "strict.fits").meta
    assert header["GATE"] == "withheld: failed residual scatter" and "Published by force" in header["PUBLISH"]


@pytest.mark.parametrize("table", [name for name in EXPORTS if name != "corrections"])
def test_every_table_holds_its_own_checksum_when_read_back(agis, tmp_path, table):
    for extension in ("fits", "vot"):
        agis.here("export", "first", tmp_path / f"table.{extension}", "--table", table)
        Agis(tmp_path / "no home").here("verify", tmp_path / f"table.{extension}")


def test_a_changed_unit_is_found_although_the_values_are_the_same(agis, tmp_path):
    agis.here("export", "first", path := tmp_path / "catalogue.vot")
    path.write_text(path.read_text().replace('unit="mas"', 'unit="arcsec"'))
    assert "not the file that agis wrote" in agis.here("verify", path, status=1)


def test_a_csv_file_is_known_by_its_content(agis, tmp_path):
    path = tmp_path / "catalogue.csv"
    assert "CSV has no place" in agis.here("export", "first", path)
    assert [each["id"] for each in agis.json("verify", path)["runs"]] == [1]
    header, *rows = path.read_text().splitlines()
    path.write_text("\r\n".join([header, *reversed(rows)]))
    assert {each["id"] for each in agis.json("verify", path)["runs"]} == {1, 2}
    assert "no catalogue to ask" in Agis(tmp_path / "no home").here("verify", path, status=2)
    path.write_text("\n".join([header, *rows[1:]]))
    assert "cannot be shown to be those of run" in agis.here("verify", path, status=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["verify", "absent.fits"], "there is no such file"),
        (["verify", "nobody"], "There is no run 'nobody'"),
        (["verify", "{folder}"], "not a release"),
        (["verify", "x.fits", "--repair"], "--repair is for a run"),
        (["release", "first", "{folder}/.."], "already exists"),
        (["publish", "first", "--reason", "x" * 2001], "at most 2,000 characters"),
    ],
)
def test_a_wrong_argument_exits_2(agis, tmp_path, arguments, message):
    assert message in agis.here(*(each.format(folder=tmp_path) for each in arguments), status=2)


def test_a_release_describes_every_column_and_any_change_to_it_is_found(agis, tmp_path):
    agis.here("release", "first", release := tmp_path / "release", "--rows-per-file", 60)
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=release, check=True)
    manifest, columns = json.loads((release / "manifest.json").read_text()), Table.read(release / "columns.csv")
    assert manifest["provenance"]["inputs"] == agis.json("show", "first")["inputs"]
    assert all(columns["description"].filled("") if hasattr(columns["description"], "mask") else columns["description"])
    assert {"sources", "attitude", "calibration", "global"} <= set(columns["table"])
    assert max(pq.read_metadata(path).num_rows for path in release.glob("dataset/*/*/*")) <= 60
    assert "Run 1, first" in agis.here("verify", release)

    elsewhere, cell = Agis(tmp_path / "no home"), next(release.glob("dataset/*/*/*"))
    assert elsewhere.json("verify", release)["runs"][0]["id"] == 1
    for path in (cell, *filter(lambda path: path.is_file(), release.iterdir()), release / "report" / "report.html"):
        with flipped(path, 4 * path.stat().st_size):
            agis.here("verify", release, status=1)
            elsewhere.here("verify", release, status=1)
    cell.rename(cell.with_name("Npix=999.parquet"))
    output = agis.here("verify", release, status=1)
    assert "is missing" in output and "Npix=999.parquet is not part of the release" in output


def test_what_was_written_after_a_backup_is_not_called_damaged_once_that_is_restored(agis, db, tmp_path):
    agis.here("export", "strict", tmp_path / "later.fits")
    agis.here("release", "strict", tmp_path / "later")
    with agis.storage() as storage:
        home = Home(db, storage.store)
        for forgotten in ("DELETE FROM exported_file", "UPDATE run SET solution_id = 1"):
            db.execute(text(forgotten))
            findings = verify_file(home, tmp_path / "later.fits"), verify_release(home, tmp_path / "later")
            assert [each.problems for each in findings] == [[], []]
    assert all("does not have its run" in each.limits[0] for each in findings)


def solved(db, folder, config=None):
    """Record a run as if it had solved this delivery."""
    request = NewRun.of(folder, Who.here(), config=config)
    run_id, files = request.create(db), map(request.delivery.hashed, request.delivery.files)
    inputs.save_listing(db, run_id, list(files), {"orbit": ""}, [inputs.ShardFile(0, "", 0, 0)])
    runs.change_run(db, run_id, status=Status.COMPLETED)
    return run_id


def test_a_tick_ignores_a_comment_and_acts_on_a_changed_setting(db, small_delivery, tmp_path):
    folder = copy_of(small_delivery, tmp_path)
    run_id = solved(db, folder)

    def tick(**config):
        wanted = Wanted(str(tmp_path), load_settings(config))
        decision = inbox.decide(db, folder, 0, wanted=wanted)
        inbox.remember(db, folder, decision.stamp, wanted)
        return decision[:2]

    idle, manifest = (Action.NOTHING, f"unchanged since run {run_id} (completed)"), folder / "delivery.toml"
    assert tick() == idle
    manifest.write_text(f"# A comment.\n{manifest.read_text()}")
    assert tick() == tick(retries={"delays_s": [1]}) == idle
    assert tick(solver={"tolerance_uas": 0.1}) == (
        Action.RUN,
        "the schedule's settings have changed in solver.tolerance_uas",
    )
    # As after a redo by hand with other settings, which a tick must not undo.
    action, why = tick(solver={"tolerance_uas": 0.1})
    assert action == Action.NOTHING and why.endswith("differ from the schedule's in solver.tolerance_uas")
    manifest.write_text(manifest.read_text().replace("2015.5", "2016.0"))
    assert tick()[0] == Action.RUN


def test_deliveries_of_equal_content_are_told_apart_when_their_inbox_moves(db, small_delivery, tmp_path):
    ids = {name: solved(db, copy_of(small_delivery, tmp_path / "inbox" / name)) for name in "ab"}
    copy = copy_of(small_delivery, tmp_path / "copy")
    assert inbox.decide(db, copy, 0)[:2] == (Action.RUN, "new")
    (tmp_path / "inbox").rename(tmp_path / "inbox2")
    part = tmp_path / "inbox2" / "a" / "delivery" / "observations" / "part-0000.parquet"
    pq.write_table(pq.read_table(part)[:5], part.with_name("more.parquet"))
    assert [inbox.decide(db, tmp_path / "inbox2" / name / "delivery", 0).why for name in "aabb"] == [
        "it has moved here",
        f"has grown since run {ids['a']}",
        "it has moved here",
        f"unchanged since run {ids['b']} (completed)",
    ]


def test_other_data_are_not_taken_for_a_delivery_that_has_gone(db, small_delivery, tmp_path):
    solved(db, gone := copy_of(small_delivery, tmp_path / "gone"))
    other = gone.rename(tmp_path / "other")
    for part in other.glob("observations/*"):
        pq.write_table(pq.read_table(part)[1:], part)
    assert deliveries.recognise(db, open_delivery(other), Who.here()) is None


def test_a_delivery_inside_a_home_moves_with_a_copy_of_that_home(db, small_delivery, tmp_path):
    (tmp_path / "home" / "store" / runs.home_id(db)).mkdir(parents=True)
    run_id = solved(db, copy_of(small_delivery, tmp_path / "home" / "demo"))
    restored = shutil.copytree(tmp_path / "home", tmp_path / "restored") / "demo" / "delivery"
    assert deliveries.recognise(db, open_delivery(restored), Who.here())
    assert runs.find_run(db, run_id).delivery_path == str(restored)
