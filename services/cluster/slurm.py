"""A Dask cluster whose workers are Slurm jobs. It lasts as long as the command that starts it."""

import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from dask_jobqueue import SLURMCluster
from pydantic import Field

from agis.errors import ServiceError
from agis.formats.toml_files import read_toml, validated
from agis.settings.values import Count, Options, Positive

from ..home import Home
from .workers import DaskWorkers

_Line = Annotated[str, Field(pattern=r"^[^\n\r\x00]*$")]
_S_PER_HOUR = 3600


class SlurmOptions(Options):
    """The file that AGIS_SLURM names. docs/operations.md describes its keys."""

    jobs: Count
    cores: Count
    memory_gib: Positive
    time_limit_min: Count
    sbatch: tuple[_Line, ...] = ()
    interface: _Line | None = None
    wait_hours: Positive = 24.0


@contextmanager
def slurm_workers(file: Path, local_threads: int) -> Iterator[DaskWorkers]:
    """Keep the jobs that a file asks for submitted during the block, and cancel them after it."""
    options, folder = validated(read_toml(file), SlurmOptions, str(file)), Home.from_environment().folder("slurm")
    if not shutil.which("sbatch"):
        raise ServiceError("AGIS_SLURM is set, but there is no `sbatch` on this host.")
    with SLURMCluster(
        job_name="agis-worker",
        cores=options.cores,
        processes=options.cores,
        memory=f"{options.memory_gib}GiB",
        walltime=str(options.time_limit_min),
        job_extra_directives=[f"--output={shlex.quote(str(folder).replace('%', '%%'))}/worker-%j.log", *options.sbatch],
        interface=options.interface,
        python=shlex.quote(sys.executable),
        # Other users can reach a node's ports, and whoever reaches Dask's can run code.
        security=True,
        shared_temp_directory=str(folder),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    ) as cluster:
        _require_accepted(cluster.job_script(), file)
        cluster.scale(jobs=options.jobs)
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        wait_s = options.wait_hours * _S_PER_HOUR
        with DaskWorkers(cluster.scheduler_address, local_threads, wait_s=wait_s, security=cluster.security) as workers:
            yield workers


def _require_accepted(script: str, file: Path) -> None:
    """Submit a job on hold, and cancel it. dask-jobqueue would only log a refusal, and the run would wait in vain."""
    trial = subprocess.run(["sbatch", "--hold", "--parsable"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise ServiceError(f"Slurm refused the workers' job of {file}: {' '.join(trial.stderr.split())}")
    subprocess.run(["scancel", trial.stdout.strip().partition(";")[0]], check=True)
