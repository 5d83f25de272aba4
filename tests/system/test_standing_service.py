"""`agis serve`: schedules, the UI in a browser, and access: `make test-service`."""

import os
import shutil
import subprocess

import psutil
import pyarrow.parquet as pq
import pytest

from agis.models.schema.steps import Step
from agis.services.postgres import wheel_binaries

from ..commands import STRAY_VARIABLES, Agis, attempts_of, finish, wait_for
from ..support import copy_of

pytestmark = pytest.mark.service


def flow_runs(api, flow="agis", **flow_run_filter):
    query = {"flows": {"name": {"any_": [flow]}}, "flow_runs": flow_run_filter, "sort": "START_TIME_ASC"}
    return api.post("/api/flow_runs/filter", json=query).raise_for_status().json()


def state_of(api, flow_run_id):
    return api.get(f"/api/flow_runs/{flow_run_id}").json()["state_name"]


def ended(agis, run_id):
    return any(run["id"] == run_id and run["finished_at"] for run in agis.json("runs")) and agis.json("show", run_id)


def iterations(run):
    return sum(len(each["updates_uas"]) for stage in ("provisional", "primary") for each in run["passes"][stage])


def test_a_schedule_publishes_unattended_survives_a_restart_and_starts_warm(small_delivery, tmp_path):
    agis, inbox = Agis(tmp_path / "home"), tmp_path / "in box"
    inbox.mkdir()
    delivery = copy_of(small_delivery, tmp_path)
    part = delivery / "observations" / "part-0001.parquet"
    observations = pq.read_table(part)
    is_late = observations["transit_id"].to_numpy() % 5 == 0
    pq.write_table(observations.filter(~is_late), part)

    with agis.but(**STRAY_VARIABLES).serving() as api:
        agis("schedule", inbox, "--cron", "* * * * *", "--settle", 2)
        shutil.copytree(delivery, inbox / "mission")
        first = wait_for(lambda: ended(agis, 1), every_s=2)
        assert first["published"]
        wait_for(lambda: flow_runs(api, "agis-inbox", state={"name": {"any_": ["Idle"]}}), every_s=2)
        assert len(agis.json("runs")) == 1
    assert agis.processes() == []

    pq.write_table(observations.filter(is_late), inbox / "mission" / "observations" / "late.parquet")
    with agis.serving():
        second = wait_for(lambda: ended(agis, 2), every_s=2)
        assert (second["published"], second["previous_id"]) == (True, 1)
        print(f"iterations: {iterations(first)} cold, {iterations(second)} warm")
        assert iterations(second) < iterations(first)
        assert list(agis.json("compare", 1, 2)["inputs"]) == ["observations/late.parquet"]
        assert "* * * * *" in agis("schedule", "--list")
        assert "There is no schedule" in agis("schedule", inbox, "--remove")
        assert "must be a cron expression" in agis("schedule", inbox, "--cron", "often", status=2)


@pytest.fixture(scope="module")
def served(small_delivery, tmp_path_factory):
    """A service that starts after a run from the command line has failed in step 5."""
    agis = Agis(tmp_path_factory.mktemp("served") / "home")
    agis.fail_in_step_5(small_delivery, "nightly")
    with agis.serving() as api:
        yield agis, api


def test_the_ui_shows_the_steps_and_the_plot_and_retries_a_failed_run(served, page):
    agis, api = served
    flow_run_id = agis.json("show", "nightly")["flow_run_id"]
    address = f"{api.base_url}/v2/runs/flow-run/{flow_run_id}"
    page.goto(address)
    page.get_by_role("button", name="Open menu").first.click()
    page.get_by_role("menuitem", name="Retry").click()
    page.get_by_role("alertdialog").get_by_role("button", name="Retry").click()
    wait_for(lambda: state_of(api, flow_run_id) == "Completed", every_s=1)
    run = agis.json("show", "nightly")
    assert run["published"] and len(agis.json("runs")) == 1
    assert attempts_of(run) == [["completed"]] * 4 + [["failed", "completed"]] + [["completed"]] * 2

    page.goto(address)
    page.get_by_role("tab", name="Task Runs").click()
    for step in Step:
        page.get_by_placeholder("Search").fill(step.heading)
        page.get_by_role("link", name=step.heading).first.wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("convergence", exact=True).click()
    page.wait_for_function(
        "[...document.images].some(each => each.src.startsWith('data:') && each.naturalWidth == 1000)"
    )


def test_the_report_opens_without_a_network_or_an_error(served, page):
    agis, _ = served
    (report,) = agis.home.root.glob("reports/*/1/report.html")
    own, trouble = page.context.browser.new_page(offline=True), []
    own.on("console", lambda message: trouble.append(message.text))
    own.on("pageerror", trouble.append)
    own.on("request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url))
    own.goto(report.as_uri())
    widths = own.evaluate("[...document.images].map(each => each.naturalWidth)")
    assert len(widths) > 10 and min(widths) > 400
    assert trouble == []


def test_the_form_starts_a_run_and_one_that_is_killed_shows_as_crashed(served, page, small_delivery):
    agis, api = served
    page.goto(
        f"{api.base_url}/v2/deployments/deployment/{api.get('/api/deployments/name/agis/solve').json()['id']}/run"
    )
    page.get_by_label("delivery").fill(str(small_delivery))
    page.get_by_label("name (Optional)").fill("<i>from the form</i>")
    page.get_by_role("button", name="Submit").click()
    owner = "SELECT pid, flow_run_id FROM execution JOIN shard USING (run_id) WHERE run_id = 2"
    (pid, flow_run_id), *_ = wait_for(lambda: agis.sql(owner), every_s=0.5)
    psutil.Process(pid).kill()
    wait_for(lambda: state_of(api, flow_run_id) == "Crashed", every_s=1)
    assert agis.json("show", "<i>from the form</i>")["status"] == "crashed"
    page.goto(f"{api.base_url}/v2/runs/flow-run/{flow_run_id}")
    page.get_by_text("<i>from the form</i>").first.wait_for()


def test_a_killed_command_shows_as_crashed_while_the_service_runs(served, small_delivery):
    agis, api = served
    process = agis.start("run", small_delivery, "--name", "killed")
    started = "SELECT flow_run_id FROM solver_pass JOIN run ON id = run_id WHERE name = 'killed'"
    (flow_run_id,), *_ = wait_for(lambda: agis.sql(started), every_s=0.5)
    process.kill()
    process.communicate()
    wait_for(lambda: state_of(api, flow_run_id) == "Crashed", timeout_s=60, every_s=1)


def test_cancel_in_the_ui_interrupts_a_command(served, small_delivery):
    agis, api = served
    process = agis.start("run", small_delivery, "--name", "cancelled", "--workers", 1)
    started = "SELECT run.flow_run_id FROM step_attempt JOIN run ON id = run_id WHERE name = 'cancelled'"
    (flow_run_id,), *_ = wait_for(lambda: agis.sql(started), every_s=0.2)
    api.post(f"/api/flow_runs/{flow_run_id}/set_state", json={"state": {"type": "CANCELLING"}}).raise_for_status()
    assert "agis resume" in finish(process, status=130)
    assert agis.json("show", "cancelled")["status"] == "interrupted"
    assert state_of(api, flow_run_id) == "Cancelled"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be another user")
def test_another_local_user_is_refused(served):
    _, api = served
    request = f"exec 3<>/dev/tcp/127.0.0.1/{api.base_url.port}; "
    request += "printf 'GET /api/health HTTP/1.0\\r\\n\\r\\n' >&3; head -1 <&3"
    answers = [
        subprocess.run(["bash", "-c", request], user=user, cwd="/", capture_output=True).stdout for user in (0, 65534)
    ]
    assert [answer.split()[1] for answer in answers] == [b"200", b"403"]


def test_a_password_is_asked_for_and_is_kept_out_of_every_record(small_delivery, tmp_path):
    plain = Agis(tmp_path / "home")
    assert "needs a password" in plain("serve", "--host", "0.0.0.0", status=2)
    with plain.but(PREFECT_SERVER_API_AUTH_STRING="operator:open-sesame").serving() as api:
        assert api.post("/api/flow_runs/filter").status_code == 401
        api.auth = ("operator", "open-sesame")
        assert "already running" in plain("serve", status=1)
        deployment = api.get("/api/deployments/name/agis/solve").json()["id"]
        body = {"parameters": {"delivery": str(small_delivery)}}
        api.post(f"/api/deployments/{deployment}/create_flow_run", json=body).raise_for_status()
        wait_for(lambda: plain.sql("SELECT 1 FROM solver_pass"), every_s=0.5)
    # Stopping the service interrupts its run, and a command needs no password of its own to go on with it.
    assert plain.json("show", 1)["status"] == "interrupted"
    with plain.but(PREFECT_SERVER_API_AUTH_STRING="operator:open-sesame").serving():
        records = plain("resume", 1) + "".join(path.read_text() for path in plain.home.root.glob("*/*.log"))
        for database in ("agis", "prefect"):
            with plain.database(database) as engine:
                url = engine.url.set(drivername="postgresql").render_as_string(hide_password=False)
                records += subprocess.run(
                    [wheel_binaries() / "pg_dump", url], capture_output=True, text=True, check=True
                ).stdout
    assert "7 Post-processing" in records
    assert "open-sesame" not in records and plain.home.secret("postgres") not in records
