"""Runs that are killed, or lose a service, end with the same bits as an undisturbed one: `make test-faults`."""

import copy
import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest
from distributed import Client

from agis.models.schema.steps import Step
from agis.services.connections import Services
from agis.services.postgres import Postgres
from agis.services.prefect_server import PrefectServer

from ..commands import Agis, attempts_of, dask_cluster, finish, wait_for

pytestmark = pytest.mark.faults

TABLES = ("sources", "attitude", "calibration", "global", "passes")
HALF_CATALOGUED = "between two parts of the catalogue"
# Where a run is held in each step: at a write that comes after some of the step's work is committed.
HOLDS = {
    Step.PREPROCESS: ("source", "NEW.shard = 2"),
    Step.PRELIMINARY: ("solver_pass", "NEW.stage = 'provisional' AND NEW.number = 3"),
    Step.SELECT: ("primary_source", "true"),
    Step.PRIMARY: ("solver_pass", "NEW.stage = 'primary' AND NEW.number = 2"),
    Step.SECONDARY: ("solved_shard", "NEW.stage = 'final' AND NEW.shard = 3"),
    Step.REGENERATE: ("solver_pass", "NEW.stage = 'regenerated' AND NEW.number = 3"),
    Step.POSTPROCESS: ("publication", "true"),
    HALF_CATALOGUED: ("solved_shard", "NEW.stage = 'catalogued' AND NEW.shard = 3"),
}
GATE_LOCK = 7


class Trial:
    def __init__(self, agis, delivery, config):
        self.agis, self.delivery, self.config = agis, delivery, config
        agis("run", delivery, "--name", "undisturbed", "--config", config)
        self.expected = self.exports("undisturbed")

    def exports(self, name):
        return [self.agis.exported(name, table) for table in TABLES]

    def start(self, name, *arguments, agis=None, **options):
        return (agis or self.agis).start(
            "run", self.delivery, "--name", name, "--config", self.config, *arguments, **options
        )

    def published(self):
        return self.agis.sql("SELECT max(id) FROM publication") + self.agis.sql("SELECT count(*) FROM gaia_source")

    @contextmanager
    def trigger(self, step, action):
        table, condition = HOLDS[step]
        self.agis.sql(
            f"CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {action}; RETURN NEW; END $$"
        )
        self.agis.sql(
            f"CREATE TRIGGER fault AFTER INSERT ON {table} FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION fault()"
        )
        try:
            yield
        finally:
            self.agis.sql("DROP FUNCTION fault CASCADE")

    @contextmanager
    def held_in(self, step, start):
        """Start a run, and yield its process once it waits in mid-transaction."""
        with self.trigger(step, f"PERFORM pg_advisory_xact_lock({GATE_LOCK})"), self.agis.database() as engine:
            gate = engine.connect()
            gate.exec_driver_sql(f"SELECT pg_advisory_lock({GATE_LOCK})")
            try:
                process = start()
                waiting = f"SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = {GATE_LOCK} AND NOT granted"
                wait_for(lambda: process.poll() is not None or gate.exec_driver_sql(waiting).rowcount)
                assert process.poll() is None, process.communicate()
                yield process
            finally:
                gate.invalidate()

    def check(self, name, disturbed_step=None, first_status=None):
        """The run is published with the right bits, and no other step was tried twice."""
        run = self.agis.json("show", name)
        assert run["published"]
        assert self.exports(name) == self.expected
        for step, statuses in zip(Step, attempts_of(run), strict=True):
            assert statuses == ["completed"] or (step == disturbed_step and statuses[-1] == "completed")
            assert step != disturbed_step or first_status in (None, statuses[0])
        return run

    def prefect_states(self, flow_run_id):
        """Return a flow run's state, and its tasks' by name."""
        ((state,),) = self.agis.sql("SELECT state_name FROM flow_run WHERE id = :id", "prefect", id=flow_run_id)
        return state, dict(
            self.agis.sql("SELECT name, state_name FROM task_run WHERE flow_run_id = :id", "prefect", id=flow_run_id)
        )


@pytest.fixture(scope="module")
def trial(small_delivery, tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    (folder / "s.toml").write_text("storage.sources_per_shard = 300\nretries.delays_s = [1, 4, 10]")
    agis = Agis(folder / "home")
    with agis.database():
        yield Trial(agis, small_delivery, folder / "s.toml")
    agis("stop")


@pytest.mark.parametrize("step", Step)
def test_sigkill_in_each_step(trial, step):
    name, before = f"killed-{step}", trial.published()
    with trial.held_in(step, lambda: trial.start(name)) as process:
        shards_done = "SELECT count(*) FROM solved_shard JOIN run ON id = run_id WHERE name = :name AND stage = 'final'"
        wait_for(lambda: step != Step.SECONDARY or trial.agis.sql(shards_done, name=name) == [(3,)])
        assert trial.published() == before
        process.kill()
        process.communicate()
    crashed = trial.agis.json("show", name)
    assert (crashed["status"], trial.published()) == ("crashed", before)

    trial.agis("resume", name)
    run = trial.check(name, step, "crashed")
    state, tasks = trial.prefect_states(crashed["flow_run_id"])
    assert state == "Crashed" and "Running" not in tasks.values()
    state, tasks = trial.prefect_states(run["flow_run_id"])
    assert state == "Completed"
    continued_with = {
        Step.PRELIMINARY: ("provisional solution, pass 2", "provisional solution, pass 3"),
        Step.PRIMARY: ("primary solution, pass 1", "primary solution, pass 2"),
        Step.SECONDARY: ("final solutions, shard 2", "final solutions, shard 3"),
        Step.REGENERATE: ("regenerated solution, pass 2", "regenerated solution, pass 3"),
    }
    if step in continued_with:
        assert [task in tasks for task in continued_with[step]] == [False, True]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_stops_cleanly_and_prints_the_resume_command(trial, how):
    name = f"stopped-{how.name}"
    with trial.held_in(Step.SECONDARY, lambda: trial.start(name)) as process:
        process.send_signal(how)
    output, run = finish(process, status=130), trial.agis.json("show", name)
    assert run["status"] == "interrupted" and f"agis resume {run['id']}" in output
    trial.agis("resume", run["id"])
    trial.check(name, Step.SECONDARY, "interrupted")


def test_postgresql_is_stopped_abruptly_in_mid_run(trial):
    with trial.held_in(Step.PRIMARY, lambda: trial.start("postgres")) as process:
        Postgres(trial.agis.home).running().send_signal(signal.SIGQUIT)
    finish(process)
    trial.check("postgres", Step.PRIMARY, "failed")


def test_the_prefect_server_is_killed_in_mid_run(trial):
    home = trial.agis.home
    with trial.held_in(Step.PRELIMINARY, lambda: trial.start("prefect")) as process:
        PrefectServer(home, Postgres(home)).running().kill()
    finish(process)
    assert trial.prefect_states(trial.check("prefect")["flow_run_id"])[0] == "Completed"


def test_one_thread_and_a_dask_cluster_give_the_same_bits_even_when_a_worker_is_killed(trial, tmp_path):
    finish(trial.start("one thread", "--workers", 1))
    trial.check("one thread")
    with dask_cluster(tmp_path) as (address, workers):
        on_dask = trial.agis.but(AGIS_DASK_SCHEDULER=address)
        finish(trial.start("dask", agis=on_dask))
        trial.check("dask")

        with Client(address, set_as_default=False) as client:
            # As on a host where the inbox is not mounted.
            client.run(lambda: setattr(os, "access", lambda *_: False), workers=[min(client.nthreads())])
        process = trial.start("dask, killed", agis=on_dask)
        passes = "SELECT 1 FROM solver_pass JOIN run ON id = run_id WHERE name = 'dask, killed'"
        wait_for(lambda: trial.agis.sql(passes), every_s=0.3)
        workers[0].kill()
        finish(process)
        trial.check("dask, killed", Step.PRELIMINARY)
    warned = "SELECT f.name FROM log JOIN flow_run f ON f.id = flow_run_id WHERE message LIKE 'Not every worker can%'"
    assert trial.agis.sql(warned, "prefect") == [("dask, killed",)]


def test_a_catalogue_that_is_half_stored_shows_nowhere_and_is_completed(trial, tmp_path):
    before, rows = (
        trial.published(),
        "SELECT count(*) FROM catalogue_source JOIN run ON id = run_id WHERE name = 'half'",
    )
    with trial.held_in(HALF_CATALOGUED, lambda: trial.start("half")) as process:
        wait_for(lambda: trial.agis.sql(rows)[0][0] > 600)
        process.kill()
        process.communicate()
    assert trial.agis.sql(rows)[0][0] < 800
    assert trial.published() == before
    assert "has no solution" in trial.agis.here("export", "half", tmp_path / "half.csv", status=2)
    trial.agis("resume", "half")
    trial.check("half", Step.POSTPROCESS, "crashed")


def test_a_full_disk_under_the_catalogue(trial):
    before = trial.published()
    with trial.trigger(Step.POSTPROCESS, "RAISE disk_full USING MESSAGE = 'No space left on device'"):
        output = finish(trial.start("full catalogue"), status=1)
    assert "No space left on device" in output and "agis resume" in output
    assert trial.published() == before
    trial.agis("resume", "full catalogue")
    assert attempts_of(trial.check("full catalogue", Step.POSTPROCESS))[-1] == ["failed"] * 4 + ["completed"]


def test_a_write_to_the_store_that_is_cut_short(trial, tmp_path):
    # In a home that has the delivery's observations already, step 1 would not write them again.
    trial = copy.copy(trial)
    trial.agis = Agis(tmp_path / "home")
    home = trial.agis.home
    # The services are started here, so that they do not inherit the limit.
    with Services(home) as services:
        assert services.prefect
        process = trial.start(
            "full store", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))
        )
        assert "File too large" in finish(process, status=1)
    assert [path.name for path in home.root.glob("store/*/*") if path.suffix != ".arrow"] == []
    trial.agis("resume", "full store")
    trial.check("full store", Step.PREPROCESS, "failed")


def test_a_copy_of_the_stopped_home_is_a_backup(small_delivery, tmp_path):
    agis, restored = Agis(tmp_path / "home"), Agis(tmp_path / "restored")
    agis("run", small_delivery, "--name", "saved")
    agis("stop")
    subprocess.run(["tar", "-C", agis.home.root, "-czf", tmp_path / "backup.tar.gz", "."], check=True)
    expected = agis.exported("saved")
    shutil.rmtree(agis.home.root)
    restored.home.root.mkdir()
    subprocess.run(["tar", "-C", restored.home.root, "--no-same-owner", "-xzf", tmp_path / "backup.tar.gz"], check=True)

    restored("resume", "saved", "--from", "secondary", "--name", "again")
    assert restored.exported("saved") == restored.exported("again") == expected
    assert restored.sql("SELECT name FROM flow_run ORDER BY created", "prefect") == [("saved",), ("again",)]
    assert restored.processes() == []
