"""What monitoring sees of the service, and what the service mends or logs by itself: `make test-service`."""

import json
import signal
from contextlib import contextmanager

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from agis.services.connections import local_servers
from agis.services.local_server import free_port
from agis.services.standing import standing_service

from ..commands import Agis, wait_for
from ..support import copy_of

pytestmark = pytest.mark.service

RETENTION = "PREFECT_SERVER_EVENTS_RETENTION_PERIOD"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    agis, port = Agis(tmp_path_factory.mktemp("monitoring") / "home"), free_port()
    assert json.loads(agis.start("status", "--json").communicate()[0])["ok"] is False
    stray = {"PREFECT_API_DATABASE_CONNECTION_URL": "sqlite+aiosqlite:///stray.db", RETENTION: "P400D"}
    with agis.but(**stray).serving("--metrics-port", port) as api:
        yield agis, api, f"http://127.0.0.1:{port}/metrics"


def metrics(text):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in samples}


def scraped(url):
    return metrics(httpx.get(url, trust_env=False, timeout=30).text)


def retention_of(api):
    return api.get("/api/admin/settings").json()["server"]["events"]["retention_period"]


@contextmanager
def suspended(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("name", ["service", "worker", "prefect", "postgres"])
def test_status_fails_for_each_part_that_is_suspended(served, name):
    agis, _, url = served
    wait_for(lambda: agis.start("status").wait() == 0, timeout_s=120, every_s=1)
    processes = {each.name: each.running() for each in local_servers(agis.home)}
    with suspended(processes.get(name) or standing_service(agis.home).process):
        process = agis.start("status", "--json")
        status = json.loads(process.communicate(timeout=60)[0])
        assert (process.returncode, status["ok"], status["services"][name]["ok"]) == (1, False, False)
        assert name == "service" or scraped(url)["agis_up", name] == 0


def test_a_schedule_is_logged_with_each_change_and_its_work_is_measured(served, small_delivery, tmp_path):
    agis, api, url = served
    delivery, settings = copy_of(small_delivery, tmp_path / "inbox" / "north"), tmp_path / "s.toml"
    settings.write_text("validation.report = false")
    agis(
        "schedule",
        tmp_path / "inbox",
        "--cron",
        "0 0 29 2 *",
        "--settle",
        0,
        "--config",
        settings,
        "--reason",
        "Why not",
    )
    ((deployment,),) = agis.sql("SELECT id FROM deployment WHERE name LIKE 'inbox-%'", "prefect")

    def tick():
        started = api.post(f"/api/deployments/{deployment}/create_flow_run", json={}).json()["id"]
        wait_for(lambda: api.get(f"/api/flow_runs/{started}").json()["state_type"] == "COMPLETED", every_s=1)
        wait_for(lambda: all(run["finished_at"] for run in agis.json("runs")), every_s=1)
        return api.get(f"/api/flow_runs/{started}").json()["state_name"], len(agis.json("runs"))

    assert tick() == ("Completed", 1)
    (delivery / "delivery.toml").write_text("# A comment.\n" + (delivery / "delivery.toml").read_text())
    assert tick() == ("Idle", 1)
    settings.write_text("validation.report = false\nsolver.tolerance_uas = 0.1")
    assert tick() == ("Completed", 2)

    now = scraped(url)
    assert now["agis_runs", "completed"] == 2 and now["agis_alerts_undelivered",] == 0
    assert 0 < now["agis_last_good_run_age_seconds", str(delivery)] < 120
    assert 0 < now["agis_last_good_tick_age_seconds", str(tmp_path / "inbox")] < 300
    step = agis.json("show", 2)["steps"][3]["attempts"][0]
    assert now["agis_step_duration_seconds", "primary"] == pytest.approx(step["seconds"], abs=0.06)
    assert now["agis_store_bytes",] == sum(path.stat().st_size for path in agis.home.root.glob("store/*/*.arrow"))
    assert metrics(agis.here("metrics")).keys() == now.keys()

    def changes():
        return [
            (each["via"], each["reason"], each["details"]["text"])
            for each in agis.json("log")
            if each["action"] == "schedule"
        ]

    (schedule,) = api.get(f"/api/deployments/{deployment}/schedules").json()
    api.patch(f"/api/deployments/{deployment}/schedules/{schedule['id']}", json={"active": False}).raise_for_status()
    wait_for(lambda: len(changes()) == 2, every_s=1)
    agis("schedule", tmp_path / "inbox", "--remove")
    assert changes() == [
        ("command", "Why not", f"{tmp_path / 'inbox'}: 0 0 29 2 *, with {settings}"),
        ("ui", None, f"{tmp_path / 'inbox'}: 0 0 29 2 *, paused, with {settings}"),
        ("command", None, f"{tmp_path / 'inbox'}: removed"),
    ]
    starts = [each for each in agis.json("log") if each["action"] == "start"]
    assert {each["by"] for each in starts} == {"the schedule"} and "solver.tolerance_uas" in starts[1]["reason"]


def test_a_deleted_work_pool_comes_back_with_its_limit_and_its_deployments(served):
    _, api, _ = served
    api.delete("/api/work_pools/agis").raise_for_status()

    def is_mended():
        queue = api.get("/api/work_pools/agis/queues/solutions").json()
        deployments = api.post("/api/deployments/filter").json()
        return queue.get("concurrency_limit") == 1 and all(each["work_pool_name"] for each in deployments)

    wait_for(is_mended, timeout_s=60, every_s=1)
    verify = api.get("/api/deployments/name/agis-verify/verify").json()
    started = api.post(
        f"/api/deployments/{verify['id']}/create_flow_run", json={"parameters": {"subject": "nobody"}}
    ).json()
    wait_for(lambda: api.get(f"/api/flow_runs/{started['id']}").json()["state_name"] == "Failed", every_s=1)
    assert api.get(f"/api/flow_runs/{started['id']}").json()["state"]["message"].startswith("There is no run 'nobody'.")


def test_the_operators_retention_of_events_holds_also_for_a_passing_command(served):
    agis, api, _ = served
    assert retention_of(api) in ("P400D", "P1Y35D")
    assert not list(agis.home.root.rglob("stray.db"))
    expected = retention_of(api)
    agis("stop")
    with agis.prefect() as client:
        assert client.request("GET", "/admin/settings").json()["server"]["events"]["retention_period"] == expected
