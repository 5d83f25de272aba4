"""An operator and an auditor who have only the Prefect UI, in Chromium: `make test-service`.

The screenshots go to build/screenshots.
"""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from ..commands import Agis, finish, wait_for

pytestmark = [pytest.mark.service, pytest.mark.timeout(1800)]

PASSWORD = "operator:open-sesame"
SCREENSHOTS = Path(__file__).parents[2] / "build" / "screenshots"
REASON = "Tighter <b>tolerance</b> | [see](http://127.0.0.1/)"
STATES = {
    "completed": "Completed",
    "failed": "Failed",
    "withheld": "Withheld",
    "pruned": "Pruned",
    "interrupted": "Cancelled",
}
expect.set_options(timeout=60_000)


class Operator:
    def __init__(self, agis, api, page):
        self.agis, self.api, self.page = agis, api, page

    def open(self, route):
        """Prefect's UI checks its password as it loads, and forgets it if that check is cut short."""
        menu, login = self.page.get_by_role("link", name="Deployments").first, self.page.locator("input[type=password]")
        self.page.goto(f"{self.api.base_url}/v2/{route}")
        menu.or_(login).first.wait_for()
        if login.is_visible():
            login.fill(PASSWORD)
            self.page.keyboard.press("Enter")
            menu.wait_for()
            self.open(route)

    def look(self, name):
        self.page.wait_for_load_state("networkidle")
        self.page.screenshot(path=SCREENSHOTS / f"{name}.png")

    def open_run(self, name):
        self.open("runs")
        self.page.get_by_role("link", name=name, exact=True).first.click()
        self.page.wait_for_url("**/flow-run/**")

    def submit(self, deployment, switches=(), choice=None, **fields):
        """Fill in a deployment's form, and return the state in which its flow run ends."""
        self.open("deployments")
        self.page.get_by_placeholder("Search deployments").fill(deployment)
        self.page.wait_for_url(f"**={deployment}**")
        self.page.get_by_role("link", name=deployment, exact=True).click()
        self.page.get_by_role("button", name="Run", exact=True).click()
        self.page.get_by_role("menuitem", name="Custom run").click()
        for label, value in fields.items():
            self.page.get_by_label(re.compile(f"^{label}( \\(Optional\\))?$")).fill(value)
        if choice:
            self.page.get_by_role("button", name="Select from_step").click()
            self.page.get_by_role("option", name=choice).click()
        for label in switches:
            self.page.get_by_role("switch", name=f"{label} (Optional)").click()
        self.look(f"form-{deployment}")
        with self.page.expect_response("**/create_flow_run") as reply:
            self.page.get_by_role("button", name="Submit").click()
        return self.wait_until_ended(reply.value.json()["id"])

    def state_of(self, flow_run_id):
        return self.api.get(f"/api/flow_runs/{flow_run_id}").json()["state"]

    def wait_until_ended(self, flow_run_id):
        wait_for(lambda: self.state_of(flow_run_id)["type"] in ("COMPLETED", "FAILED", "CRASHED"), 600, every_s=1)
        self.open(f"runs/flow-run/{flow_run_id}")
        return self.state_of(flow_run_id)

    def open_artifact(self, key):
        """Open an artifact of the flow run that is shown."""
        self.page.get_by_role("tab", name="Artifacts").click()
        self.page.get_by_text(key, exact=True).click()

    def open_own_artifact(self, key):
        """Open one of the artifacts that belong to no flow run."""
        self.open(f"artifacts/key/{key}")
        self.page.locator("a[href*='/artifacts/artifact/']").first.click()

    def check_agreement(self):
        """Each run's page shows the status that `agis runs` has, and the tag `published` only if it is."""
        for run in self.agis.json("runs"):
            wanted = "ForcePublished" if run["published"] and run["status"] == "withheld" else STATES[run["status"]]

            def agrees(run=run, wanted=wanted):
                shown = self.api.get(f"/api/flow_runs/{run['flow_run_id']}").json()
                return (shown["state_name"], "published" in shown["tags"]) == (wanted, run["published"])

            wait_for(agrees, timeout_s=90, every_s=0.5)
            self.open(f"runs/flow-run/{run['flow_run_id']}")
            expect(self.page.get_by_text(wanted, exact=True).first).to_be_visible()


@pytest.fixture(scope="module")
def operator(small_delivery, page, tmp_path_factory):
    """Someone logged in to a service with a password, which starts after a run has failed in step 5."""
    agis = Agis(tmp_path_factory.mktemp("ui") / "home")
    agis.fail_in_step_5(small_delivery, "nightly")
    with agis.but(PREFECT_SERVER_API_AUTH_STRING=PASSWORD).serving() as api:
        api.auth = tuple(PASSWORD.split(":"))
        operator = Operator(agis, api, page)
        operator.open("runs")
        yield operator


def test_the_cause_of_a_failure_is_its_states_message_and_retry_finishes_the_run(operator, page):
    operator.check_agreement()
    operator.open_run("nightly")
    flow_run_id = operator.agis.json("show", "nightly")["flow_run_id"]
    message = operator.state_of(flow_run_id)["message"]
    assert 'violates check constraint "no_room"' in message and "\n" not in message
    page.get_by_role("tab", name="Details").click()
    expect(page.get_by_text(message, exact=True).first).to_be_visible()
    operator.look("failed")
    logs = operator.api.post("/api/logs/filter", json={"logs": {"flow_run_id": {"any_": [flow_run_id]}}}).json()
    assert sum(each["message"].count('  File "') for each in logs) <= 16

    page.get_by_role("button", name="Open menu").first.click()
    page.get_by_role("menuitem", name="Retry").click()
    page.get_by_role("alertdialog").get_by_role("button", name="Retry").click()
    wait_for(lambda: operator.state_of(flow_run_id)["name"] == "Completed", every_s=1)
    assert operator.agis.json("show", "nightly")["published"]
    operator.check_agreement()


def test_a_run_is_redone_from_step_4_with_a_typed_setting_and_not_published(operator):
    fields = {"run": "nightly", "name": "tighter", "settings": "solver.tolerance_uas = 0.03", "operator": "night shift"}
    state = operator.submit("redo", switches=["publish"], choice="4 primary", **fields)
    assert (state["name"], state["message"]) == ("Completed", "Not published, as it was told not to be.")
    run = operator.agis.json("show", "tighter")
    assert (run["published"], run["settings"]["solver"]["tolerance_uas"]) == (False, 0.03)
    assert [step["attempts"][0]["reused_from"] for step in run["steps"]] == [1] * 3 + [None] * 4
    operator.check_agreement()


def test_the_two_are_compared(operator, page):
    assert "Settings: different" in operator.submit("compare", first="nightly", second="tighter")["message"]
    operator.open_artifact("comparison")
    expect(page.get_by_role("row").filter(has_text="solver.tolerance_uas")).to_contain_text("0.03")
    expect(page.get_by_role("cell", name="parallax", exact=True)).to_be_visible()
    operator.look("comparison")
    operator.check_agreement()


def test_one_is_published_with_a_reason_and_then_rolled_back(operator, page):
    for run, reason, who in (("tighter", REASON, "day shift"), ("nightly", "It was no better.", "night shift")):
        assert operator.submit("publish", run=run, reason=reason, operator=who)["name"] == "Completed"
        assert [each["name"] for each in operator.agis.json("runs") if each["published"]] == [run]
        operator.check_agreement()
        operator.open_own_artifact("published")
        expect(page.get_by_role("link", name=re.compile(f", {run}$"))).to_be_visible()
    assert page.get_by_role("link", name="127.0.0.1").count() == 0
    operator.look("published")


def test_the_whole_report_opens_from_a_link_but_not_without_the_password(operator, page):
    operator.open_run("nightly")
    operator.open_artifact("provenance")
    expect(page.get_by_role("cell", name=str(operator.agis.json("show", "nightly")["solution_id"]))).to_be_visible()
    operator.look("provenance")
    page.get_by_role("link", name="Open the validation report").click()
    report = page.frame_locator("iframe")
    expect(report.get_by_role("heading", level=1)).to_contain_text("nightly")
    widths = report.locator("img").evaluate_all("images => images.map(each => each.naturalWidth)")
    assert len(widths) > 10 and min(widths) > 400
    operator.look("report")

    stranger = page.context.browser.new_page()
    stranger.goto(page.url)
    expect(stranger.get_by_text("Log in to the Prefect UI first.")).to_be_visible()
    route = "/api/agis/reports/page"
    query = dict(each.split("=") for each in page.url.partition("?")[2].split("&"))
    assert operator.api.get(route, params=query, auth=None).status_code == 401
    assert operator.api.get(route, params=query | {"sha256": "0"}).status_code == 409
    assert operator.api.get(route, params=query | {"run": f"../{query['folder']}/1"}).status_code == 404


def test_the_log_tells_who_did_each_of_these(operator, page):
    operator.open_own_artifact("audit-log")
    page.get_by_role("cell", name="rollback").wait_for()
    rows = [row.get_by_role("cell").all_inner_texts()[1:5] for row in page.get_by_role("row").all()[1:]]
    operator.look("audit-log")
    starter = operator.agis.json("log")[0]["by"]
    assert [row for row in reversed(rows) if row[0] != "finish"] == [
        ["start", "1", starter, ""],
        ["resume", "1", "the UI", ""],
        ["publish", "1", "the UI", ""],
        ["redo", "2", "night shift in the UI", ""],
        ["publish", "2", "day shift in the UI", REASON],
        ["rollback", "1", "night shift in the UI", "It was no better."],
    ]


def test_a_withheld_run_has_a_state_of_its_own_until_it_is_published_by_force(operator):
    settings = "gate.max_residual_scatter = 0.5\nvalidation.report = false"
    state = operator.submit("redo", choice="7 postprocess", run="nightly", name="strict", settings=settings)
    assert state["name"] == "Withheld" and "gate.max_residual_scatter is 0.5" in state["message"]
    assert "failed the publication gate" in operator.submit("publish", run="strict", reason="A trial.")["message"]
    operator.submit("publish", switches=["force"], run="strict", reason="A trial.")
    operator.check_agreement()
    operator.open("runs")
    operator.look("runs")


def test_a_run_is_verified_replayed_and_pruned(operator):
    assert operator.submit("verify", subject="tighter")["message"] == "Run 2, tighter, is sound."
    assert "replays to the same bits" in operator.submit("replay", run="tighter")["message"]
    operator.agis.sql("UPDATE catalogue_source SET parallax = 1 WHERE run_id = 2 AND parallax IS NOT NULL")
    assert operator.submit("verify", subject="tighter")["name"] == "Damaged"
    assert "Pruned run 2, tighter." in operator.submit("prune", run="tighter", reason="Damaged.")["message"]
    operator.check_agreement()


@pytest.mark.parametrize("by_worker", [False, True])
def test_a_cancel_during_the_report_leaves_a_completed_run_with_its_report(operator, by_worker):
    agis, api, name = operator.agis, operator.api, f"cancelled late, {by_worker}"
    # The report is held up where it reads the global parameters.
    with agis.database() as engine, engine.connect() as gate:
        process = None
        if by_worker:
            route = f"/api/deployments/{api.get('/api/deployments/name/agis-redo/redo').json()['id']}/create_flow_run"
            api.post(route, json={"parameters": {"run": "nightly", "from_step": "7 postprocess", "name": name}})
        else:
            process = agis.start("resume", "nightly", "--from", 7, "--name", name)
        ended = "SELECT flow_run_id FROM run WHERE name = :name AND status = 'completed'"
        ((flow_run_id,),) = wait_for(lambda: agis.sql(ended, name=name), every_s=0.02)
        gate.exec_driver_sql("LOCK global_parameter")
        api.post(f"/api/flow_runs/{flow_run_id}/set_state", json={"state": {"type": "CANCELLING"}}).raise_for_status()
        wait_for(lambda: "cancel" in [each["action"] for each in agis.json("log", name)], every_s=1)
    if process:
        finish(process)
    wait_for(lambda: agis.json("show", name)["report"], every_s=1)
    wait_for(lambda: not operator.state_of(flow_run_id)["message"], every_s=1)
    assert agis.json("show", name)["published"]
    assert [each["by"] for each in agis.json("log", name) if each["action"] == "cancel"] == ["the UI"]
    operator.check_agreement()
