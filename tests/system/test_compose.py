"""docker-compose.yml, without Docker: its schema, and its very commands as local processes."""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from agis.services.local_server import free_port
from agis.services.postgres import Postgres, wheel_binaries

from ..commands import BIN, Agis, background, wait_for

COMPOSE = Path(__file__).parents[2] / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def test_the_file_follows_the_compose_schema():
    check = [BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    result = subprocess.run(check, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("name", SERVICES)
def test_each_service_is_checked_listens_on_loopback_and_holds_no_password(name):
    service = SERVICES[name]
    assert service["healthcheck"]["test"][0] == "CMD"
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    secrets = [value for key, value in service.get("environment", {}).items() if "PASSWORD" in key or "AUTH" in key]
    assert all(re.search(r"\$\{\w+:\?", value) for value in secrets)


def test_one_service_builds_the_image_that_the_others_share():
    ours = [service for name, service in SERVICES.items() if name != "postgres"]
    assert len({service["image"] for service in ours}) == 1
    assert [service["pull_policy"] for service in ours if "build" not in service] == ["never"] * (len(ours) - 1)


def test_dask_workers_can_write_to_the_store_and_read_the_inbox():
    volumes = ["state:/var/lib/agis", "${AGIS_INBOX:-./inbox}:/inbox:ro"]
    assert SERVICES["dask-worker"]["volumes"] == SERVICES["prefect-worker"]["volumes"] == volumes


@pytest.mark.service
def test_its_commands_run_a_delivery_as_separate_processes(small_delivery, tmp_path):
    """Only host names, ports and paths are changed. The wheel's PostgreSQL stands in for the image's."""
    postgres = Postgres(Agis(tmp_path / "postgres").home)
    with postgres.in_use(), ExitStack() as stack:
        for database in ("agis", "prefect"):
            postgres.url(database)
        passwords = {"POSTGRES_PASSWORD": postgres.home.secret("postgres"), "AGIS_UI_PASSWORD": "s3cret"}
        ports = {"5432": postgres.address["port"]} | {port: free_port() for port in ("4200", "8786", "8787")}

        def local(text):
            text = re.sub(rf"(?<=[@/])({'|'.join(SERVICES)})(?=:)|0\.0\.0\.0", "127.0.0.1", text)
            text = re.sub(rf"\b({'|'.join(ports)})\b", lambda match: str(ports[match[1]]), text)
            text = re.sub(r"/var/lib/agis|/home/agis", lambda match: str(tmp_path / match[0][1:]), text)
            text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", text)
            return re.sub(r"\$\{(\w+):\?[^}]*\}", lambda match: passwords[match[1]], text)

        def environment(service):
            own = {key: local(value) for key, value in service.get("environment", {}).items()}
            path = os.pathsep.join(map(str, (BIN, wheel_binaries(), os.environ["PATH"])))
            return os.environ | {"PATH": path, "PREFECT_HOME": str(tmp_path / "prefect")} | own

        for number, name in enumerate(
            ("postgres", "prefect-server", "dask-scheduler", "dask-worker", "dask-worker", "prefect-worker")
        ):
            service, ports["8788"], process = SERVICES[name], free_port(), None
            if "command" in service:
                command = [local(word) for word in service["command"]]
                process = stack.enter_context(
                    background(command, tmp_path / f"{number}-{name}.log", env=environment(service))
                )
            check = [local(word) for word in service["healthcheck"]["test"][1:]]

            def is_healthy(check=check, service=service, process=process):
                assert process is None or process.poll() is None
                return subprocess.run(check, env=environment(service), capture_output=True).returncode == 0

            wait_for(is_healthy, every_s=1)

        inside = Agis(tmp_path / "unused", **environment(SERVICES["prefect-worker"]))
        start = ["prefect", "deployment", "run", "agis/solve", "--param", f"delivery={small_delivery}"]
        subprocess.run(start, env=inside.environment, check=True, capture_output=True)
        (run,) = wait_for(lambda: [run for run in inside.json("runs") if run["finished_at"]], every_s=2)
        assert run["published"], run["reason"]
        assert not (tmp_path / "var/lib/agis/postgres").exists()
    assert "Receive client connection" in (tmp_path / "2-dask-scheduler.log").read_text()
