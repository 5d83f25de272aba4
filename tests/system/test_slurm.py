"""A run as a batch job with workers as jobs, under a Slurm of one node that the test sets up for itself."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack

import psycopg
import pytest

from agis.services.local_server import free_port

from ..commands import BIN, Agis, background, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(1800)]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES
PartitionName=workers Nodes=ALL
"""
WORKERS = 'jobs = 2\ncores = 1\nmemory_gib = 4\ntime_limit_min = 30\ninterface = "lo"\nsbatch = ["--partition={}"]'
# As docs/operations.md has it.
SCRIPT = """#!/bin/sh
#SBATCH --job-name=agis --cpus-per-task=2 --time=30 --signal=B:TERM@120
exec agis run "$1" --name big --resume --config "$2"
"""


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Yields a function that runs one of Slurm's commands, with the variables of an `Agis`."""
    search_path = os.pathsep.join([str(BIN), os.environ["PATH"], "/usr/sbin"])
    assert shutil.which("slurmctld", path=search_path), "needs root, and: apt-get install slurm-wlm"
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, ports=[free_port(), free_port()]))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    variables = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": search_path}

    def command(*words, **more):
        done = subprocess.run(
            list(map(str, words)), env=os.environ | variables | more, cwd=folder, capture_output=True, text=True
        )
        return done.stdout.strip()

    command.variables = variables
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", "--force", *(f"--{flag}={folder}/munge.{name}" for flag, name in files.items())]
    with ExitStack() as stack:
        for daemon in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            stack.enter_context(background(daemon, folder / f"{daemon[0]}.log", env=os.environ | variables))
            wait_for((folder / "munge.socket").exists, timeout_s=30)
        wait_for(lambda: command("sinfo", "-h", "-o%T") == "idle", timeout_s=60, every_s=1)
        yield command
        command("scancel", "--me")
        wait_for(lambda: not command("squeue", "-h"), every_s=1)


def test_a_run_outlasts_a_cancelled_worker_and_its_own_time_limit(slurm, small_delivery, tmp_path):
    (config := tmp_path / "settings.toml").write_text("storage.sources_per_shard = 100")
    (tmp_path / "slurm.toml").write_text(WORKERS.format("workers"))
    (tmp_path / "job.sh").write_text(SCRIPT)
    agis, on_threads = Agis(tmp_path / "home"), Agis(tmp_path / "other home")

    def submit():
        variables = agis.variables | {"AGIS_SLURM": str(tmp_path / "slurm.toml")}
        return slurm(
            "sbatch",
            "--parsable",
            f"--output={tmp_path}/%j.log",
            tmp_path / "job.sh",
            small_delivery,
            config,
            **variables,
        )

    def workers(state):
        return slurm("squeue", "-h", "-o%i", "--name=agis-worker", f"--states={state}").split()

    def ended(job):
        wait_for(lambda: not slurm("squeue", "-h", f"--jobs={job}"), timeout_s=900, every_s=1)
        wait_for(lambda: not slurm("squeue", "-h"), timeout_s=60, every_s=1)
        return (tmp_path / f"{job}.log").read_text()

    def has_passed(stage):
        # Only while the job's own server is up, so that this process does not keep one alive for it.
        with psycopg.connect(url) as db:
            return db.execute("SELECT count(*) FROM solver_pass WHERE stage = %s", [stage]).fetchone()[0]

    # The workers start late.
    slurm("scontrol", "update", "PartitionName=workers", "State=DOWN")
    first = submit()
    wait_for(lambda: len(workers("PENDING")) == 2, every_s=1)
    time.sleep(45)
    with agis.database() as engine:
        url = engine.url.set(drivername="postgresql").render_as_string(hide_password=False)
    slurm("scontrol", "update", "PartitionName=workers", "State=UP")

    wait_for(lambda: has_passed("provisional"))
    cancelled, other = workers("RUNNING")
    slurm("scontrol", "update", "PartitionName=workers", "State=DOWN")
    slurm("scancel", cancelled)
    # The run goes on with one worker. Without any, it then waits until its own time is up.
    wait_for(lambda: has_passed("primary"))
    slurm("scancel", other)
    wait_for(lambda: len(workers("PENDING")) == 2, every_s=1)
    slurm("scontrol", "update", f"JobId={first}", "EndTime=now+125")
    assert "interrupted" in ended(first)
    assert agis.processes() == [] and agis.json("show", "big")["status"] == "interrupted"

    slurm("scontrol", "update", "PartitionName=workers", "State=UP")
    assert "completed" in ended(submit())
    assert [len(step["attempts"]) for step in agis.json("show", "big")["steps"]][:3] == [1, 1, 1]
    on_threads("run", small_delivery, "--name", "big", "--config", config)
    for table in ("sources", "attitude", "calibration"):
        assert agis.exported("big", table) == on_threads.exported("big", table)


def test_a_job_that_slurm_refuses_is_named_at_once(slurm, flawless_epochs, tmp_path):
    (file := tmp_path / "slurm.toml").write_text(WORKERS.format("absent"))
    agis = Agis(tmp_path / "home", AGIS_SLURM=str(file), **slurm.variables)
    output = agis("fit", flawless_epochs, "-o", tmp_path / "fit.csv", "--cluster", status=1)
    assert "Slurm refused" in output and "invalid partition" in output.lower()
