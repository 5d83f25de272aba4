"""How a run's work is shared on Dask: between the workers and the rest, and among many workers."""

import json
import os
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
from distributed import Client

from tests.commands import Agis, dask_cluster

from .deliveries import compile_kernels, simulated

_MANY_WORKERS = 16


def _seconds(processes: list[psutil.Process]) -> float:
    """Processor time, with that of children that have ended."""
    return sum(sum(each.cpu_times()[:4]) for each in processes)


def _processor_seconds(name: str) -> Counter[str]:
    with (
        simulated(name) as folder,
        dask_cluster(folder) as (address, workers),
        Client(address, set_as_default=False) as onlooker,
        Agis(folder / "home", AGIS_DASK_SCHEDULER=address).running() as agis,
    ):
        scheduler = onlooker.run_on_scheduler(os.getpid)

        def so_far() -> Counter[str]:
            pids = {"workers": [each.pid for each in workers], "scheduler": [scheduler]}
            pids |= {
                each: [json.loads((agis.home.root / each / "server.json").read_text())["pid"]]
                for each in ("postgres", "prefect")
            }
            roots = {part: list(map(psutil.Process, own)) for part, own in pids.items()}
            return Counter(
                {
                    part: _seconds([each for root in own for each in (root, *root.children(True))])
                    for part, own in roots.items()
                }
            )

        before, start = so_far(), os.times()
        agis("run", folder / "delivery", "--config", folder / "settings.toml")
        end = os.times()
        return so_far() - before + Counter(run=sum(end[2:4]) - sum(start[2:4]), elapsed=end.elapsed - start.elapsed)


def processor_shares() -> dict[str, Any]:
    """Where the processor time goes that ten times the sources add, with two workers."""
    compile_kernels("sky")
    few, many = map(_processor_seconds, ("sky", "large-sky"))
    added = {part: many[part] - few[part] for part in many if part != "elapsed"}
    shares = {part: round(seconds / sum(added.values()), 3) for part, seconds in added.items()}
    return {
        name: {part: round(each, 1) for part, each in own.items()} for name, own in (("sky", few), ("large_sky", many))
    } | {"share_of_added": shares}


def _busy_seconds(tasks: list[dict[str, Any]], attempt: dict[str, Any]) -> list[float]:
    """Return for how long each worker computed during an attempt at a step."""
    start_s, busy = datetime.fromisoformat(attempt["started_at"]).timestamp(), Counter[str]()
    for task in tasks:
        for each in task["startstops"]:
            if each["action"] == "compute" and start_s <= each["start"] < start_s + attempt["seconds"]:
                busy[task["worker"]] += each["stop"] - each["start"]
    return sorted(round(seconds, 1) for seconds in busy.values())


def _exports(agis: Agis, folder: Path, *options: object) -> list[bytes]:
    agis("run", folder / "delivery", "--no-publish", *options)
    return [agis.exported("latest", table) for table in ("sources", "attitude", "calibration")]


def many_workers() -> dict[str, Any]:
    """Sixteen worker processes against one thread. This needs 16 GiB of memory."""
    compile_kernels("dense")
    with simulated("dense") as folder:
        agis = Agis(folder / "home")
        with (
            dask_cluster(folder, "--memory-limit=0", n_workers=_MANY_WORKERS) as (address, _),
            Client(address, set_as_default=False) as onlooker,
        ):
            onlooker.get_task_stream()
            of_many = _exports(agis.but(AGIS_DASK_SCHEDULER=address), folder)
            tasks, steps = onlooker.get_task_stream(), agis.json("show", "latest")["steps"]
        busy = {f"busy_s_in_step_{n}": _busy_seconds(tasks, steps[n - 1]["attempts"][-1]) for n in (1, 2, 4, 5)}
        return busy | {"same_bits_as_one_thread": of_many == _exports(agis, folder, "--workers", 1)}
