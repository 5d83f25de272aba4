"""What an iteration of the primary solution costs on Dask: time and bytes."""

import os
import socket
import struct
import time
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from agis.parallel.workers import Threads
from agis.services.cluster.workers import DaskWorkers
from tests.commands import dask_cluster

from .primary import CORES, iterate, problem
from .timing import in_turns, scratch

_ITERATIONS, _TURNS = 10, 5


def _iteration_s(equations: Any) -> float:
    return in_turns({"": partial(iterate, equations, 0, _ITERATIONS)}, _TURNS)[""] / _ITERATIONS


def _bytes_received() -> int:
    """Return what this process's TCP connections have received, by the kernel's count."""
    total = 0
    for connection in psutil.Process().net_connections("tcp"):
        with socket.socket(fileno=os.dup(connection.fd)) as own:
            total += struct.unpack_from("128xQ", own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136))[0]
    return total


def _counters() -> dict[str, float]:
    return {
        "bytes_on_the_network": psutil.net_io_counters(pernic=True)["lo"].bytes_sent,
        "bytes_to_the_run": _bytes_received(),
        "processor_s_of_the_run": time.process_time(),
    }


def iterations_on_dask() -> dict[str, Any]:
    own = problem()
    figures: dict[str, Any] = {"observations": own.n_observations, "instrument_parameters": own.mission.n_parameters}
    # The workers need this package's functions.
    os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
    figures[f"iteration_s_{CORES}_threads"] = _iteration_s(own.equations(Threads(CORES)))
    for count in (CORES, 16):
        with (
            scratch() as folder,
            dask_cluster(folder, "--memory-limit=0", n_workers=count) as (address, _),
            DaskWorkers(address) as workers,
        ):
            equations = own.equations(workers)
            before, figures[f"iteration_s_{count}_workers"] = _counters(), _iteration_s(equations)
            for name, now in _counters().items():
                figures[f"{name}_{count}_workers"] = (now - before[name]) / (_ITERATIONS * (_TURNS + 1))
    return figures
