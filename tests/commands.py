"""Running the `agis` command as a user would, with real services in a home of the test's own."""

import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

import httpx
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from sqlalchemy import create_engine, text

from agis.cli.main import main
from agis.flows.prefect_client import connected
from agis.flows.storage import open_storage
from agis.services.connections import Services
from agis.services.home import Home
from agis.services.local_server import free_port, wait_until_ended
from agis.services.postgres import Postgres

BIN = Path(sys.executable).parent
# As a user's shell might have them for another server. Each one alone would keep a client from the embedded one.
STRAY_VARIABLES = {"PGSSLMODE": "require", "PGSERVICE": "absent", "PGOPTIONS": "-c no_such=1", "PGTZ": "Nowhere"}


class Agis:
    def __init__(self, home, module="agis", **variables):
        self.home, self._module = Home(home), module
        self.variables = {"AGIS_HOME": str(home)} | variables

    @property
    def environment(self):
        return os.environ | self.variables

    def but(self, **variables):
        return Agis(self.home.root, self._module, **self.variables | variables)

    def start(self, *arguments, **options):
        command = [sys.executable, "-m", self._module, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, env=self.environment, cwd=self.home.root.parent, **pipes, **options)

    def __call__(self, *arguments, status=0):
        """Run a command in a process of its own, and return all that it printed."""
        return finish(self.start(*arguments), status)

    def here(self, *arguments, status=0):
        """Run a command that needs no Prefect in this process, which saves seconds of imports."""
        output, handler = io.StringIO(), signal.getsignal(signal.SIGTERM)
        with patch.dict(os.environ, self.variables), redirect_stdout(output), redirect_stderr(output):
            result = main(list(map(str, arguments)))
        signal.signal(signal.SIGTERM, handler)
        assert result == status, output.getvalue()
        return output.getvalue()

    def json(self, *arguments):
        return json.loads(self.here(*arguments, "--json"))

    def fail_in_step_5(self, delivery, name):
        """Leave a run that broke the constraint "no_room" in step 5, and that can be resumed now that this is gone."""
        config = self.home.root.parent / "no retries.toml"
        config.write_text("retries.delays_s = []")
        self("runs")
        self.sql("ALTER TABLE solved_shard ADD CONSTRAINT no_room CHECK (stage <> 'final')")
        self("run", delivery, "--name", name, "--config", config, status=1)
        self.sql("ALTER TABLE solved_shard DROP CONSTRAINT no_room")

    def exported(self, run, table="sources"):
        """Return the bytes of an export, without the name of its run."""
        path = self.home.root.parent / "export.parquet"
        self.here("export", run, path, "--table", table)
        pq.write_table(pq.read_table(path).replace_schema_metadata().combine_chunks(), sink := pa.BufferOutputStream())
        return sink.getvalue().to_pybytes()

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

    @contextmanager
    def storage(self):
        """Yield this home's catalogue and store, for checks that are made hundreds of times."""
        with patch.dict(os.environ, self.variables), open_storage() as storage:
            yield storage

    @contextmanager
    def running(self):
        """Keep PostgreSQL and Prefect up, so that each command need not start them."""
        with Services(self.home) as services:
            assert services.prefect
            yield self

    @contextmanager
    def prefect(self):
        """Yield a client of this home's Prefect server, for use in this process."""
        with Services(self.home) as services, connected(services) as client:
            yield client

    def processes(self):
        """Return the processes that work in this home."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.cwd().startswith(str(self.home.root)):
                    found.append(process)
        return found

    @contextmanager
    def serving(self, *arguments):
        """Run the service, and yield a client for the address that it printed."""
        output = self("serve", "--detach", "--port", free_port(), *arguments)
        try:
            with httpx.Client(base_url=output.split("UI is at ")[1].split()[0], trust_env=False, timeout=30) as client:
                yield client
        finally:
            self("stop")


def flip(path, bit):
    """Flip one bit of a file in place, and leave its size and time as they were."""
    times = path.stat()
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, bit // 8)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1 << bit % 8]), bit // 8)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


@contextmanager
def flipped(path, bit):
    flip(path, bit)
    try:
        yield
    finally:
        flip(path, bit)


def finish(process, status=0):
    stdout, stderr = process.communicate(timeout=900)
    assert process.returncode == status, stdout + stderr
    assert "Traceback" not in stderr and "Warning" not in stderr, stderr
    return stdout + stderr


def wait_for(condition, timeout_s=600, every_s=0.05):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(every_s)
    return result


def attempts_of(run):
    return [[attempt["status"] for attempt in step["attempts"]] for step in run["steps"]]


@contextmanager
def background(command, log, **options):
    with log.open("ab") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, cwd=log.parent, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
            wait_until_ended(psutil.Process(process.pid))
        process.wait()


@contextmanager
def dask_cluster(folder, *worker_options, n_workers=2):
    """Yield the address of a scheduler with its workers, and the workers' processes."""
    from distributed import Client

    port = free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    )
    worker = [BIN / "dask", "worker", address, "--nthreads=1", "--no-nanny", *local, *worker_options]
    with (
        background([BIN / "dask", "scheduler", f"--port={port}", *local], folder / "scheduler.log"),
        ExitStack() as stack,
    ):
        workers = [stack.enter_context(background(worker, folder / f"worker-{n}.log")) for n in range(n_workers)]
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(n_workers, timeout=60)
        yield address, workers
