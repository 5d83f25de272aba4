"""docker-compose.yml under Docker, driven from outside as an operator would."""

import os
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from .commands import wait_for

ROOT = Path(__file__).parent.parent
SUPPORT = ROOT / "tests" / "cluster"


def output_of(*command, **options):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def succeeds(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def compose_command():
    if succeeds("docker", "compose", "version"):
        return ["docker", "compose"]
    return [output_of(SUPPORT / "fetch-compose", ROOT / "build" / "compose")]


def base_images():
    """Return the variables that name the stand-ins, or none if the official images are asked for."""
    if os.environ.get("OFFICIAL_IMAGES"):
        return {}
    output_of(SUPPORT / "stand-ins")
    return {"AGIS_PYTHON_IMAGE": "agis-stand-in:python", "AGIS_POSTGRES_IMAGE": "agis-stand-in:postgres"}


class Stack:
    """A Compose project of its own, so that an operator's stack on the same machine is left alone."""

    def __init__(self, inbox):
        self.inbox, self.project = inbox, f"agis-test-{secrets.token_hex(4)}"
        files = ["--file", ROOT / "docker-compose.yml", "--file", SUPPORT / "isolated.yml"]
        self._compose = [*compose_command(), "--project-name", self.project, *files]
        own = {
            "POSTGRES_PASSWORD": f"{secrets.token_hex()} @:/%",
            "AGIS_UI_PASSWORD": secrets.token_hex(),
            "AGIS_INBOX": str(inbox),
            "AGIS_IMAGE": "agis:test",
        }
        self._environment = os.environ | base_images() | own

    def compose(self, *arguments):
        return output_of(*self._compose, *arguments, env=self._environment)

    def up(self, *options):
        self.compose("up", "--detach", "--wait", *options)

    @contextmanager
    def running(self):
        try:
            self.up("--build")
            yield self
        finally:
            print(self.compose("logs", "--tail", 60))
            self.compose("down", "--volumes", "--timeout", 5)

    def containers(self, service):
        return self.compose("ps", "--all", "--quiet", service).split()

    def inside(self, service, *command):
        return output_of("docker", "exec", f"{self.project}-{service}-1", *command)

    def agis(self, *arguments):
        return self.inside("prefect-worker", "agis", *arguments)

    def sql(self, query):
        return self.inside("postgres", "psql", "--host=127.0.0.1", "--username=agis", "-At", "--command", query)

    def drop_in(self, delivery, name):
        shutil.copytree(delivery, self.inbox / f".{name}")
        output_of("chmod", "-R", "a+rX", self.inbox)
        (self.inbox / f".{name}").rename(self.inbox / name)

    def tasks_done(self):
        """Return how many tasks each Dask worker has run, once there are two workers."""
        program = (
            "from distributed import Client; client = Client('127.0.0.1:8786'); client.wait_for_workers(2, 120); "
            "print(*client.run(lambda dask_worker: dask_worker.state.executed_count).values())"
        )
        return [int(count) for count in self.inside("dask-scheduler", "python", "-c", program).split()]

    def wait_for(self, query):
        return wait_for(lambda: self.sql(query), timeout_s=780, every_s=2)
