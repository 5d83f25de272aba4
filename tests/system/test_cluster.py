"""The Compose stack solves a delivery on schedule, and gives the same bits after each fault: `make test-cluster`."""

import subprocess
import time

import pytest

from ..commands import finish, wait_for
from ..stack import Stack, output_of, succeeds

# The first test also builds the image, and compiles every kernel.
pytestmark = [pytest.mark.cluster, pytest.mark.timeout(1800)]

RESULTS = ("catalogue_source", "attitude_granule", "calibration_parameter", "global_parameter")
# Loose tolerances keep the iterations few, as each costs round trips between containers.
SETTINGS = """
storage.sources_per_shard = 300
solver = {provisional_tolerance_uas = 100, tolerance_uas = 20, regeneration_tolerance_uas = 50}
"""
WITHOUT_REPORT = SETTINGS + "validation.report = false\n"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    if not succeeds("docker", "info"):
        pytest.skip("needs Docker")
    inbox = tmp_path_factory.mktemp("inbox")
    with Stack(inbox).running() as stack:
        yield stack


def run_of(name):
    return f"(SELECT id FROM run WHERE delivery_path = '/inbox/{name}')"


def bits_of(stack, name):
    """PostgreSQL prints a float with as many digits as tell it from every other."""
    rows = "SELECT (to_jsonb(each) - 'run_id')::text AS line FROM {} each WHERE run_id = " + run_of(name)
    digests = [
        stack.sql(f"SELECT md5(string_agg(line, '' ORDER BY line)) FROM ({rows.format(table)}) lines")
        for table in RESULTS
    ]
    assert all(digests)
    return digests


@pytest.fixture(scope="module")
def on_threads(stack, small_delivery):
    """The bits of a run without Dask, from a folder that the schedule passes over."""
    (stack.inbox / "settings.toml").write_text(WITHOUT_REPORT)
    stack.drop_in(small_delivery, ".threads")
    run = ["agis", "run", "/inbox/.threads", "--config", "/inbox/settings.toml"]
    stack.inside("prefect-worker", "env", "--unset=AGIS_DASK_SCHEDULER", *run)
    assert stack.tasks_done() == [0, 0]
    stack.agis("schedule", "/inbox", "--cron", "* * * * *", "--config", "/inbox/settings.toml", "--settle", 0)
    return bits_of(stack, ".threads")


def wait_until_published(stack, name):
    ended = "status IN ('completed', 'withheld', 'failed')"
    assert stack.wait_for(f"SELECT status, reason FROM run WHERE id = {run_of(name)} AND {ended}") == "completed|"
    assert int(stack.sql(f"SELECT count(*) FROM gaia_source_{name}")) > 900


def test_a_delivery_in_the_inbox_is_solved_on_schedule_by_two_workers(stack, on_threads, small_delivery):
    # With no memory for them, the workers write every equation to the store.
    (stack.inbox / "settings.toml").write_text(SETTINGS + "storage.memory_gib = 0")
    stack.drop_in(small_delivery, "first")
    wait_until_published(stack, "first")
    assert bits_of(stack, "first") == on_threads
    assert min(stack.tasks_done()) > 50
    assert stack.sql(f"SELECT count(*) FROM step_attempt WHERE run_id = {run_of('first')}") == "7"
    assert "rows of `sources`" in stack.agis("export", "latest", "/tmp/catalogue.fits")
    wait_for(lambda: stack.inside("prefect-worker", "find", "/var/lib/agis", "-name", "report.html"), every_s=2)


def worker_killed(stack):
    output_of("docker", "kill", stack.containers("dask-worker")[0])


def worker_cut_off(stack):
    link = f"{stack.project}_default", stack.containers("dask-worker")[0]
    output_of("docker", "network", "disconnect", *link)
    time.sleep(60)
    output_of("docker", "network", "connect", *link)


def scheduler_restarted(stack):
    stack.compose("restart", "dask-scheduler")


def postgres_restarted(stack):
    stack.compose("restart", "postgres")
    stack.up("--no-build", "postgres")


def down_and_up(stack):
    stack.compose("down")
    stack.up("--no-build")


@pytest.mark.parametrize("fault", [down_and_up, postgres_restarted, scheduler_restarted, worker_cut_off, worker_killed])
def test_a_run_ends_in_the_same_bits_after(stack, on_threads, small_delivery, fault):
    name = fault.__name__
    (stack.inbox / "settings.toml").write_text(WITHOUT_REPORT)
    stack.drop_in(small_delivery, name)
    stack.wait_for(f"SELECT 1 FROM solver_pass WHERE run_id = {run_of(name)}")
    struck_at = stack.sql("SELECT now()")
    fault(stack)
    wait_until_published(stack, name)
    attempts = f"FROM step_attempt WHERE run_id = {run_of(name)}"
    print(stack.sql(f"SELECT step, status, finished_at - started_at, error {attempts} ORDER BY started_at"))
    assert bits_of(stack, name) == on_threads
    assert int(stack.sql(f"SELECT count(DISTINCT step) {attempts} AND started_at > '{struck_at}'")) >= 4
    if fault is worker_killed:
        stack.compose("start", "dask-worker")
    # Otherwise a worker finds its own way back.
    assert len(stack.tasks_done()) == 2


def test_a_second_container_is_refused_a_home_until_the_first_has_died(stack):
    volume, first, second = (f"{stack.project}-{name}" for name in ("shared", "first", "second"))
    run = ["docker", "run", "--detach", "--rm", "--network=none", f"--volume={volume}:/var/lib/agis"]

    def on_second(*arguments, status):
        command = ["docker", "exec", second, "agis", *arguments]
        return finish(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True), status)

    try:
        output_of(*run, f"--name={first}", "--hostname=node-1", "agis:test", "agis", "serve")
        # A later one could inherit the number of the first one's namespace, which would prove that one dead.
        output_of(*run, f"--name={second}", "--hostname=node-2", "agis:test", "sleep", "infinity")
        wait_for(lambda: succeeds("docker", "exec", first, "agis", "status"), every_s=3)
        output_of("docker", "exec", first, "agis", "schedule", "/tmp", "--cron", "0 0 1 1 *", "--reason", "to be kept")
        for command in (["runs"], ["stop", "--take-over"]):
            assert "in use on the host node-1" in on_second(*command, status=1)
        output_of("docker", "kill", first)
        assert "--take-over" in on_second("runs", status=1)
        on_second("stop", "--take-over", status=0)
        assert "to be kept" in on_second("log", "--json", status=0)
    finally:
        succeeds("docker", "rm", "--force", first, second)
        wait_for(lambda: succeeds("docker", "volume", "rm", "--force", volume), timeout_s=60, every_s=1)


def test_a_containers_limits_are_seen(stack):
    program = "from agis.parallel.quota import *; print(usable_memory_bytes() >> 20, usable_cores())"
    limited = ["docker", "run", "--rm", "--network=none", "--memory=3g", "--cpus=1", "agis:test"]
    assert output_of(*limited, "python", "-c", program) == "3072 1"
