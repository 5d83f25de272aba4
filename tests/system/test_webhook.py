"""What goes wrong at night reaches a webhook on loopback: `make test-service`."""

import json
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import psutil
import pytest

from ..commands import Agis, wait_for
from ..support import copy_of

pytestmark = pytest.mark.service

NAME = 'a "name" {{ 7 * 7 }} <b>é'


@pytest.fixture(scope="module")
def received():
    return []


@pytest.fixture(scope="module")
def refusals():
    """The statuses with which the receiver answers its next calls."""
    return []


@pytest.fixture(scope="module")
def agis(received, refusals, tmp_path_factory):
    """The command, in a home whose webhook adds each body that it accepts to `received`."""

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["Content-Type"]) == ("/alerts", "application/json")
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not refusals:
                received.append(body)
            self.send_response(refusals.pop(0) if refusals else 204)
            self.end_headers()

    agis = Agis(tmp_path_factory.mktemp("webhook") / "home")
    with HTTPServer(("127.0.0.1", 0), Receiver) as server, ExitStack() as stack:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        stack.callback(agis, "stop")
        with agis.prefect():
            for path in ("replaced", "alerts"):
                agis.here("webhook", f"http://127.0.0.1:{server.server_port}/{path}")
        yield agis


def test_a_command_tells_of_its_failure_before_its_services_stop(agis, received, small_delivery, tmp_path):
    received.clear()
    delivery = copy_of(small_delivery, tmp_path)
    (delivery / "orbit.parquet").write_bytes(b"PAR1")
    agis("run", delivery, "--name", NAME, status=2)
    assert agis.processes() == []
    (alert,), run = received, agis.json("show", NAME)
    assert (alert["event"], alert["run"], alert["reason"]) == ("agis.run.failed", NAME, run["reason"])
    assert "orbit.parquet" in alert["text"]


def test_an_alert_is_sent_again_until_it_is_accepted(agis, received, refusals, small_delivery, tmp_path):
    received.clear()
    refusals[:] = 500, 404, 301
    delivery = copy_of(small_delivery, tmp_path)
    (delivery / "orbit.parquet").write_bytes(b"PAR1")
    agis("run", delivery, "--name", "refused", status=2)
    waiting = "SELECT calls, last_error FROM alert WHERE next_call_at IS NOT NULL"
    assert (received, agis.sql(waiting)) == ([], [(1, "The reply was 500 Internal Server Error.")])
    assert "agis_alerts_undelivered 1.0" in agis.here("metrics")
    with agis.serving():
        wait_for(lambda: not agis.sql(waiting), every_s=1)
    assert ([alert["run"] for alert in received], refusals) == (["refused"], [])
    assert agis.sql("SELECT calls FROM alert WHERE id = :id AND delivered_at IS NOT NULL", id=received[0]["id"]) == [
        (4,)
    ]


def test_the_service_tells_of_each_kind_of_trouble_once(agis, received, small_delivery, tmp_path):
    received.clear()
    damaged = copy_of(small_delivery, tmp_path / "inbox" / "damaged") / "orbit.parquet"
    damaged.write_bytes(damaged.read_bytes()[:999])
    (tmp_path / "strict.toml").write_text("gate.max_residual_scatter = 0.5\nvalidation.report = false")
    with agis.serving() as api:

        def start(deployment, **parameters):
            route = f"/api/deployments/{api.get(f'/api/deployments/name/{deployment}').json()['id']}/create_flow_run"
            return api.post(route, json={"parameters": parameters}).raise_for_status().json()["id"]

        agis.here("schedule", tmp_path / "inbox", "--cron", "0 0 29 2 *", "--settle", 0, "--stalled", 1)
        ((inbox,),) = agis.sql("SELECT name FROM deployment WHERE name LIKE 'inbox-%'", "prefect")
        for tick in (start(f"agis-inbox/{inbox}") for _ in range(2)):
            wait_for(lambda tick=tick: api.get(f"/api/flow_runs/{tick}").json()["state_name"] == "Failed", every_s=1)
        start("agis/solve", delivery=str(tmp_path / "absent"))
        start("agis/solve", delivery=str(small_delivery), name="killed")
        owner = "SELECT pid FROM execution JOIN run ON id = run_id WHERE name = 'killed'"
        psutil.Process(wait_for(lambda: agis.sql(owner), every_s=0.5)[0].pid).kill()
        start("agis/solve", delivery=str(small_delivery), config=str(tmp_path / "strict.toml"))
        wait_for(lambda: len(received) >= 4, timeout_s=600, every_s=1)

        assert "is removed" in agis.here("webhook", "--remove")
        assert "There is no webhook" in agis.here("webhook", "--remove", status=2)
    reasons = {
        "agis.tick.failed": "orbit.parquet is cut short",
        "agis.run.refused": "absent: there is no such folder",
        "agis.run.crashed": "ended without a word",
        "agis.run.withheld": "gate.max_residual_scatter is 0.5",
    }
    assert sorted(alert["event"] for alert in received) == sorted(reasons)
    assert all(reasons[alert["event"]] in alert["reason"] for alert in received)


@pytest.mark.parametrize(
    "url", ["127.0.0.1:9/t0ken", "ftp://127.0.0.1/t0ken", "http:///t0ken", "http://127.0.0.1:t0ken"]
)
def test_an_address_that_cannot_be_called_is_refused_and_not_repeated(tmp_path, url):
    output = Agis(tmp_path / "home").here("webhook", url, status=2)
    assert "must look like" in output and "t0ken" not in output
