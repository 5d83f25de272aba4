"""`agis run` from start to end: against the last release, on Dask, and as the sky grows."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from tests.commands import dask_cluster
from tests.release import LAST_RELEASE, released_package

from .commands import solved
from .deliveries import compile_kernels, simulated

_TURNS = int(os.environ.get("AGIS_BENCH_TURNS", 3))


def _against_threads(name: str, rival: Callable[[Path], AbstractContextManager[dict[str, str]]]) -> dict[str, Any]:
    """Run in turns, as the machine's speed may change. `rival` yields the variables that set its runs apart."""
    runs: dict[str, list[dict[str, Any]]] = {"threads": [], "rival": []}
    with simulated(name) as folder:
        for turn in range(_TURNS):
            for side, made in runs.items():
                with rival(folder) if side == "rival" else nullcontext({}) as variables:
                    if not turn:
                        compile_kernels(name, variables)
                    made.append(solved(folder, "--config", folder / "settings.toml", variables=variables))
                print(f"  {name}, {side}: {made[-1]}", flush=True)
    ratios = (theirs["run_s"] / ours["run_s"] for ours, theirs in zip(*runs.values(), strict=True))
    return runs | {"rival_over_threads": sorted(round(ratio, 2) for ratio in ratios)}


def against_two_dask_workers() -> dict[str, Any]:
    @contextmanager
    def on_dask(folder: Path) -> Iterator[dict[str, str]]:
        with dask_cluster(folder, "--nanny") as (address, _):
            yield {"AGIS_DASK_SCHEDULER": address}

    return _against_threads("dense", on_dask)


def against_release() -> dict[str, Any]:
    released = {"PYTHONPATH": str(released_package(LAST_RELEASE))}
    return {name: _against_threads(name, lambda _: nullcontext(released)) for name in ("epochs", "dense", "large-sky")}


def growing_sky() -> dict[str, Any]:
    """Ten times the sources, with the same instrument and as many primaries and quasars."""
    compile_kernels("sky")
    runs = {}
    for name in ("sky", "large-sky"):
        with simulated(name) as folder:
            runs[name] = solved(folder, "--config", folder / "settings.toml")
    few, many = runs.values()
    return runs | {f"ratio_of_{key}": many[key] / few[key] for key in few if key.endswith(("run_s", "peak_gib"))}
