"""The workers that the environment names."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

from agis.errors import InputError
from agis.parallel.workers import Workers


def named_cluster(local_threads: int) -> AbstractContextManager[Workers] | None:
    """Return the cluster of AGIS_DASK_SCHEDULER or AGIS_SLURM. Dask is imported only if there is one."""
    scheduler, slurm_file = os.environ.get("AGIS_DASK_SCHEDULER"), os.environ.get("AGIS_SLURM")
    if scheduler and slurm_file:
        raise InputError("Set AGIS_DASK_SCHEDULER or AGIS_SLURM, not both.")
    if slurm_file:
        from .slurm import slurm_workers

        return slurm_workers(Path(slurm_file), local_threads)
    if scheduler:
        from .workers import DaskWorkers

        return DaskWorkers(scheduler, local_threads)
    return None
