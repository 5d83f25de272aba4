"""What an iteration of the primary solution costs on Dask: time, bytes and tasks."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import psutil
from distributed import Client

from agis.parallel.workers import Threads
from agis.services.dask_workers import DaskWorkers
from tests.commands import dask_cluster

from .primary import CORES, iterate, problem
from .timing import in_turns, scratch

_ITERATIONS, _TURNS = 10, 5


def _iteration_s(equations: Any) -> float:
    return in_turns({"": partial(iterate, equations, 0, _ITERATIONS)}, _TURNS)[""] / _ITERATIONS


def _counters(client: Client) -> tuple[int, int]:
    """Return the bytes that have crossed loopback, for any process, and the tasks that the workers have run."""
    tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent, sum(tasks.values())


def iterations_on_dask() -> dict[str, Any]:
    own = problem()
    figures: dict[str, Any] = {"observations": own.n_observations, "instrument_parameters": own.mission.n_parameters}
    # The workers need this package's functions.
    os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
    for count in (1, CORES):
        figures[f"iteration_s_{count}_threads"] = _iteration_s(own.equations(Threads(count)))
        with (
            scratch() as folder,
            dask_cluster(folder, "--nanny", n_workers=count) as (address, _),
            DaskWorkers(address) as workers,
            Client(address, set_as_default=False) as onlooker,
        ):
            equations = own.equations(workers)
            before, figures[f"iteration_s_{count}_workers"] = _counters(onlooker), _iteration_s(equations)
            for name, then, now in zip(("bytes", "tasks"), before, _counters(onlooker), strict=True):
                figures[f"{name}_per_iteration_{count}_workers"] = (now - then) / (_ITERATIONS * (_TURNS + 1))
    return figures
