"""Redoing steps, the gate, publication, pruning, comparison, crashes, the inbox's rules, and backup."""

import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import pyarrow.parquet as pq
import pytest

from agis.delivery.arrival import deliveries_in
from agis.kinds.registry import open_delivery
from agis.models.operations import branching, inbox, publication
from agis.models.operations.inbox import Action
from agis.models.operations.pruning import choose
from agis.models.records import alerts, executions, inputs, runs
from agis.models.schema import tables
from agis.models.schema.invalidation import first_step_using
from agis.models.schema.steps import Status, Step
from agis.services.postgres import wheel_binaries
from agis.settings.file import Settings, differences

from ..commands import Agis, attempts_of, wait_for
from ..support import copy_of


@pytest.fixture
def db(agis, first_run):
    """A transaction that is rolled back."""
    with agis.database() as engine, engine.connect() as connection:
        yield connection


def new_run(db, delivery, status=Status.QUEUED, name=None, **links):
    run_id = runs.create_run(db, name, delivery, open_delivery(delivery).manifest, Settings(), **links)
    runs.change_run(db, run_id, status=status)
    return runs.find_run(db, run_id)


def published_id(agis):
    return agis.sql("SELECT run_id FROM publication ORDER BY id DESC LIMIT 1")[0].run_id


@pytest.fixture(scope="module")
def withheld(agis, first_run, tmp_path_factory):
    """The first run, redone from step 4 with a limit that no solution meets."""
    config, before = tmp_path_factory.mktemp("gate") / "strict.toml", published_id(agis)
    config.write_text("gate.max_residual_scatter = 0.5")
    output = agis("resume", first_run["id"], "--from", "primary", "--config", config, "--name", "strict", status=1)
    assert "kept but not published" in output and "gate.max_residual_scatter is 0.5" in output
    assert published_id(agis) == before
    return agis.json("show", "strict")


def test_redone_steps_make_a_new_run_with_the_same_bits(agis, first_run, withheld):
    assert [step["attempts"][0]["reused_from"] for step in withheld["steps"]] == [first_run["id"]] * 3 + [None] * 4
    assert [each["id"] for each in withheld["ancestors"]] == [first_run["id"]]
    for table in ("sources", "attitude", "calibration"):
        assert agis.exported("strict", table) == agis.exported(first_run["id"], table)


def test_compare_shows_what_changed(agis, first_run, withheld):
    changes = agis.json("compare", first_run["id"], "strict")
    assert (changes["inputs"], changes["settings"]) == ({}, {"gate.max_residual_scatter": [10.0, 0.5]})
    assert changes["results"]["differences"]["parallax"]["largest_mas"] == 0
    agis.sql("UPDATE catalogue_source SET parallax = parallax + 0.25 WHERE run_id = :id", id=withheld["id"])
    output = agis.here("compare", first_run["id"], "strict")
    assert "250.000" in output and "Not as it was stored" in output and "`catalogue_source`" in output


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (["--from", "5"], "attitude.knot_interval_s = 40", "`attitude.knot_interval_s` would invalidate step 2"),
        (["--from", "secondary"], "solver.tolerance_uas = 1", "Use --from primary"),
        (["--from", "eighth"], "", "There is no step"),
        ([], "", "--config and --name need --from"),
    ],
)
def test_a_setting_that_would_invalidate_a_reused_step_is_refused(
    agis, first_run, tmp_path, arguments, settings, message
):
    (tmp_path / "s.toml").write_text(settings)
    before = agis.json("runs")
    assert message in agis.here("resume", first_run["id"], *arguments, "--config", tmp_path / "s.toml", status=2)
    assert agis.json("runs") == before


def test_every_setting_has_a_first_step_and_every_result_is_reused():
    assert {first_step_using(key) for key in differences({}, Settings().of_a_run())} == set(Step)
    copied = {table.name for table, role in tables.results() if role.made_by in (*list(Step)[:-1], tables.BY_STAGE)}
    own = {"execution", "step_attempt", "catalogue_source", "publication", "fitted_source", "drawn_shard"}
    own |= {"seal", "audit_log", "exported_file", "orbit_source"}
    assert {table.name for table in tables.metadata.sorted_tables if "run_id" in table.c} == copied | own


def test_an_operator_can_publish_and_prune_without_breaking_a_kept_run(agis, first_run, withheld, tmp_path):
    assert "--force" in agis.here("publish", "strict", status=2)
    (tmp_path / "s.toml").write_text("solver.max_passes = 2\nsolver.max_iterations_per_pass = 3")
    output = agis("resume", "strict", "--from", "4", "--name", "child", "--config", tmp_path / "s.toml", status=1)
    assert "The primary solution did not converge" in output
    assert attempts_of(agis.json("show", "child")) == [["completed"]] * 7
    agis.here("publish", "child", "--force")
    child, attitude = agis.json("show", "child"), agis.exported("child", "attitude")
    assert child["published"] and published_id(agis) == child["id"]
    assert "it is published" in agis.here("prune", "child", status=2)
    assert "Would prune" in agis.here("prune", "strict", "--dry-run")

    (store,) = (agis.home.root / "store").iterdir()
    (store / "leftover.arrow").write_bytes(b"x")
    time.sleep(1.1)
    agis.here("prune", "strict")
    assert not (store / "leftover.arrow").exists()
    assert agis.sql("SELECT count(*) FROM source_solution WHERE run_id = :id", id=withheld["id"]) == [(0,)]
    assert "pruned" in agis.here("export", "strict", tmp_path / "gone.csv", status=2)
    assert agis.json("show", "strict")["inputs"] == withheld["inputs"]
    assert agis.exported("child", "attitude") == attitude
    assert [each["status"] for each in agis.json("show", "child")["ancestors"]] == ["pruned", "completed"]

    agis.here("publish", first_run["id"])
    assert agis.json("show", first_run["id"])["published"] and not agis.json("show", "child")["published"]


def test_pruning_spares_what_is_published_active_or_needed_to_resume(db, small_delivery):
    old, needed, active = (
        new_run(db, small_delivery, each) for each in (Status.COMPLETED, Status.COMPLETED, Status.QUEUED)
    )
    new_run(db, small_delivery, Status.CRASHED, previous_id=needed.id)
    chosen = {each.id for each in choose(db, [], keep=1)}
    assert old.id in chosen
    assert not chosen & {needed.id, active.id, *publication.published_runs(db).values()}


def test_a_run_does_not_publish_over_one_with_newer_input(db, small_delivery):
    older, newer = new_run(db, small_delivery), new_run(db, small_delivery)
    for hours_ago, record in ((2, older), (1, newer)):
        attempt = runs.begin_attempt(db, record.id, Step.PREPROCESS, None)
        started_at = datetime.now(UTC) + timedelta(hours=3 - hours_ago)
        runs.end_attempt(db, record.id, Step.PREPROCESS, attempt, Status.COMPLETED, summary={}, started_at=started_at)
    branch = runs.find_run(db, branching.branch_run(db, older, Step.PRELIMINARY, Settings(), None))
    for record in (newer, older, branch):
        publication.conclude(db, record, objections=[])
    assert publication.published_runs(db)[older.delivery_path] == newer.id
    assert all(f"newer run {newer.id}" in runs.find_run(db, each.id).reason for each in (older, branch))


def test_a_flow_run_whose_process_died_before_its_claim_is_given_up(db, small_delivery):
    queued, now = new_run(db, small_delivery, flow_run_id="a"), datetime.now(UTC)
    for record in (queued, None):
        verdicts = [executions.is_abandoned(db, record, "a", 1, now - timedelta(minutes=ago)) for ago in (1, 3)]
        assert verdicts == [False, True]
    executions.claim(db, queued.id, "a")
    assert not executions.is_abandoned(db, runs.find_run(db, queued.id), "a", 1, now - timedelta(hours=9))


def test_a_failed_run_gives_up_its_name(db, small_delivery):
    failed = new_run(db, small_delivery, Status.FAILED, name="again")
    assert new_run(db, small_delivery, name="again").id != failed.id
    assert runs.find_run(db, failed.id).name == f"again~{failed.id}"


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ("pid = pid", "running"),
        ("heartbeat_at = now() - interval '3 minutes'", "running"),
        ("started_at = now() - interval '400 days'", "crashed"),
        ("pid = {dead}", "crashed"),
        ("pid = {dead}, process_space = 'another host'", "running"),
        ("heartbeat_at = now() - interval '3 minutes', process_space = 'another host'", "crashed"),
    ],
)
def test_a_run_is_crashed_once_its_process_is_gone_or_silent(db, small_delivery, change, status):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    run_id = new_run(db, small_delivery).id
    executions.claim(db, run_id)
    db.exec_driver_sql(f"UPDATE execution SET {change.format(dead=dead.pid)} WHERE run_id = {run_id}")
    executions.mark_crashed(db)
    assert runs.find_run(db, run_id).status == status
    if status == "running":
        with pytest.raises(ValueError, match="cannot be resumed"):
            executions.claim(db, run_id)
    else:
        assert executions.claim(db, run_id) == 2
        with pytest.raises(Exception, match="taken for crashed"):
            executions.require_in_hand(db, run_id, 1)


def test_what_a_tick_decides(db, small_delivery, tmp_path):
    folder = copy_of(small_delivery, tmp_path / "first")
    assert deliveries_in(tmp_path) == [folder]

    def decision(settle_s=0):
        return inbox.decide(db, folder, settle_s)[:2]

    assert "has only just changed" in decision(settle_s=60)[1]
    part = folder / "observations" / "part-0000.parquet"
    for name, content in (("x.parquet.part", b""), (".x.parquet.aB3xYz", b""), ("x.parquet", part.read_bytes()[:9999])):
        part.with_name(name).write_bytes(content)
        assert decision()[1].startswith("still being copied")
        part.with_name(name).unlink()
    (folder / "orbit.parquet").rename(tmp_path / "orbit")
    assert "`orbit` is missing" in decision()[1]
    (tmp_path / "orbit").rename(folder / "orbit.parquet")
    (folder / "agn.csv").touch()
    assert decision()[0] == Action.REFUSE
    (folder / "agn.csv").unlink()
    assert decision() == (Action.RUN, "new")

    run_id = new_run(db, folder).id
    assert decision()[0] == Action.WAIT
    shard = inputs.ShardFile(0, "", 0, 0)
    delivery = open_delivery(folder)
    inputs.save_listing(db, run_id, [delivery.hashed(each) for each in delivery.files], {"orbit": ""}, [shard])
    for status, action in (
        (Status.CRASHED, Action.RESUME),
        (Status.FAILED, Action.NOTHING),
        (Status.COMPLETED, Action.NOTHING),
    ):
        runs.change_run(db, run_id, status=status)
        part.touch()
        assert decision()[0] == action
    pq.write_table(pq.read_table(part)[:5], part.with_name("more.parquet"))
    assert decision() == (Action.RUN, f"has grown since run {run_id}")


@pytest.mark.parametrize(
    ("spoil", "sign"),
    [
        (lambda orbit: orbit.write_bytes(orbit.read_bytes()[:-9]), "orbit.parquet is cut short"),
        (lambda orbit: orbit.rename(orbit.with_suffix(".part")), "orbit.part is a partial file"),
        (lambda orbit: orbit.unlink(), "the table `orbit` is missing"),
        (lambda orbit: orbit.with_name("bam.csv").symlink_to("nowhere"), "No such file"),
    ],
)
def test_a_delivery_that_stays_incomplete_is_refused(db, small_delivery, tmp_path, spoil, sign):
    folder = copy_of(small_delivery, tmp_path)
    spoil(folder / "orbit.parquet")
    time.sleep(0.05)
    assert inbox.decide(db, folder, settle_s=0).action == Action.WAIT
    assert inbox.decide(db, folder, settle_s=60, stalled_s=0.01).action == Action.WAIT
    action, why, *_ = inbox.decide(db, folder, settle_s=0, stalled_s=0.01)
    assert action == Action.REFUSE
    assert why.startswith(f"{folder}: incomplete or damaged, and unchanged since") and sign in why


def test_a_withheld_run_is_a_prefect_event_with_the_reason(agis, withheld):
    query = "SELECT payload FROM events WHERE event = 'agis.run.withheld' AND resource_id = :run"
    ((payload,),) = wait_for(lambda: agis.sql(query, "prefect", run=f"agis.run.{withheld['id']}"), every_s=0.5)
    assert (payload["run"], payload["reason"]) == ("strict", withheld["reason"])


def test_each_bad_ending_raises_one_alert_which_outlives_a_resumption(db, small_delivery):
    alerts.take_unsent(db)
    run_id = new_run(db, small_delivery).id
    for status in (Status.CRASHED, Status.INTERRUPTED, Status.FAILED, Status.COMPLETED):
        number = executions.claim(db, run_id)
        for _ in range(2):
            executions.release(db, run_id, number, status, f"It is {status}.")
    for reason in ("One.", "One.", "Another."):
        alerts.note_failed_tick(db, "/inbox", reason)
    assert [(each.event, each.details["reason"]) for each in alerts.take_unsent(db)] == [
        ("agis.run.crashed", "It is crashed."),
        ("agis.run.failed", "It is failed."),
        ("agis.tick.failed", "One."),
        ("agis.tick.failed", "Another."),
    ]
    assert not alerts.count_waiting(db)


def test_a_dump_and_a_copy_of_the_store_restore_the_catalogue(agis, first_run, tmp_path):
    with agis.database() as source, agis.database("restored") as target:
        urls = [
            each.url.set(drivername="postgresql").render_as_string(hide_password=False) for each in (source, target)
        ]
    subprocess.run([wheel_binaries() / "pg_dump", "--format=custom", "--file", tmp_path / "dump", urls[0]], check=True)
    shutil.copytree(agis.home.root / "store", tmp_path / "home" / "store")
    subprocess.run([wheel_binaries() / "pg_restore", "--no-owner", "--dbname", urls[1], tmp_path / "dump"], check=True)

    restored = Agis(tmp_path / "home", AGIS_DATABASE_URL=urls[1])
    assert restored.json("runs") == agis.json("runs")
    assert restored.exported(first_run["id"], "attitude") == agis.exported(first_run["id"], "attitude")


def test_each_step_has_its_attempt_memory_and_artifacts(agis, first_run, tmp_path):
    assert attempts_of(first_run) == [["completed"]] * 7
    assert all(step["attempts"][0]["peak_memory_bytes"] > 10**8 for step in first_run["steps"])
    query = "SELECT key, data FROM artifact WHERE flow_run_id = :id"
    artifacts = dict(agis.sql(query, "prefect", id=first_run["flow_run_id"]))
    expected = {f"step-{step.number}-{step}" for step in Step} | {
        "frame-rotation",
        "residuals-by-magnitude",
        "publication-gate",
    }
    assert expected <= set(artifacts)
    assert artifacts["progress"] == 100
    assert artifacts["convergence"].startswith("data:image/png;base64,")
    assert "Residuals by magnitude" in agis.here("show", first_run["id"], "--plot", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
