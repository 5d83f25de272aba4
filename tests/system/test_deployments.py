"""Schedules and deployments as Prefect holds them."""

from datetime import UTC, datetime

import pytest

from agis.errors import InputError
from agis.flows.prefect_client import every_page
from agis.flows.ui.states import settle_flow_runs

from ..commands import Agis


@pytest.fixture(scope="module")
def client(agis):
    with agis.prefect() as client:
        yield client


@pytest.mark.parametrize("slug", [None, "nightly"])
def test_a_start_of_the_service_keeps_what_an_operator_set_in_the_ui(client, slug):
    from agis.flows.deployments import deploy_all

    deploy_all(client)
    original = client.read_deployment_by_name("agis-split-field/split")
    route = f"/deployments/{original.id}"
    own = {"parameters": {"run": "latest"}, "tags": ["own"], "job_variables": {"env": {"A": "b"}}, "paused": True}
    schedule = {"schedule": {"cron": "0 3 1 1 *"}, "slug": slug}
    client.request("PATCH", route, json=own | {"schedules": [schedule], "entrypoint": "of.an.older.release"})
    deploy_all(client)
    now = client.read_deployment(original.id)
    client.delete_deployment(original.id)
    assert {key: getattr(now, key) for key in own} == own
    assert [each.schedule.cron for each in now.schedules] == ["0 3 1 1 *"]
    assert now.entrypoint == original.entrypoint
    assert now.parameter_openapi_schema.items() >= original.parameter_openapi_schema.items()


@pytest.mark.parametrize(
    ("cron", "message"),
    [
        ("0 2 31 4 *", "would never fire"),
        ("0 2 30 2 *", "would never fire"),
        ("0 0 2 * * *", "must have five fields"),
        ("0 2 * *", "must be a cron expression"),
        ("", "must be a cron expression"),
    ],
)
def test_a_schedule_that_would_not_do_as_meant_is_refused(client, cron, message):
    from agis.services.cron import cron_schedule

    with pytest.raises(InputError, match=message):
        cron_schedule(cron)


def test_a_schedule_shows_its_next_three_times_even_if_it_has_none(agis, client, tmp_path):
    assert "--stalled must be" in agis.here("schedule", tmp_path, "--cron", "@daily", "--stalled", 0, status=2)
    output = agis.here("schedule", tmp_path, "--cron", "30 2 29 2 *", "--stalled", 600)
    (listed,) = agis.json("schedule", "--list")
    times = [datetime.fromisoformat(each) for each in listed["next_times"]]
    assert times[0] > datetime.now(UTC) and listed["stalled_s"] == 600
    assert f"ticks next at {', '.join(f'{times[0].year + n}-02-29 02:30' for n in (0, 4, 8))} UTC" in output

    # The first release accepted this one.
    (deployment,) = (each for each in client.read_deployments() if each.parameters.get("inbox") == str(tmp_path))
    client.request("PATCH", f"/deployments/{deployment.id}", json={"schedules": [{"schedule": {"cron": "0 2 31 4 *"}}]})
    output = agis.here("schedule", "--list")
    agis.here("schedule", tmp_path, "--remove")
    assert "never ticks" in output


@pytest.mark.service
def test_records_beyond_prefects_first_page_are_settled(tmp_path):
    agis = Agis(tmp_path / "home")
    agis.here("runs")
    with agis.prefect() as client, agis.database() as catalogue:
        flow = {"flow_id": str(client.create_flow_from_name("agis"))}
        running = {"state": {"type": "RUNNING"}}
        ids = [client.request("POST", "/flow_runs/", json=flow | running).json()["id"] for _ in range(210)]
        for number in range(210):
            task = {"flow_run_id": ids[0], "task_key": "shard", "dynamic_key": str(number)}
            client.request("POST", "/task_runs/", json=task | running)
        agis.sql("UPDATE flow_run_state SET timestamp = timestamp - interval '1 hour'", "prefect")
        settle_flow_runs(client, catalogue)
        for read in (client.read_flow_runs, client.read_task_runs):
            assert [each.state_name for each in every_page(read)] == ["Crashed"] * 210
