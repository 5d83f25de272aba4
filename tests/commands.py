"""Running the `agis` command as a user would, with real services in a home of the test's own."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
from sqlalchemy import create_engine, text

from agis.services.home import Home
from agis.services.postgres import Postgres


class Agis:
    def __init__(self, home, **variables):
        self.home = Home(home)
        self.environment = os.environ | {"AGIS_HOME": str(home)} | variables

    def start(self, *arguments):
        command = [sys.executable, "-m", "agis", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, env=self.environment, cwd=self.home.root.parent, **pipes)

    def __call__(self, *arguments, status=0):
        """Run a command to its end, and return all that it printed."""
        return finish(self.start(*arguments), status)

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"))

    @contextmanager
    def database(self, name="agis"):
        postgres = Postgres(self.home)
        with postgres.in_use():
            engine = create_engine(postgres.url(name))
            try:
                yield engine
            finally:
                engine.dispose()

    def sql(self, query, database="agis", **values):
        with self.database(database) as engine, engine.begin() as db:
            result = db.execute(text(query), values)
            return result.all() if result.returns_rows else None

    def processes(self):
        """Return the processes that work in this home."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.cwd().startswith(str(self.home.root)):
                    found.append(process)
        return found


def finish(process, status=0):
    stdout, stderr = process.communicate(timeout=900)
    assert process.returncode == status, stdout + stderr
    assert "Traceback" not in stderr and "Warning" not in stderr, stderr
    return stdout + stderr


def wait_for(condition, timeout_s=180):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return result
