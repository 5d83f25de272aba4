"""`agis run` from start to end: against the last release, on Dask, and as the sky grows."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import tomli_w

from tests.commands import dask_cluster
from tests.release import released_package

from .commands import solved
from .timing import agis, scratch

_SOURCES, _SCALE, _TURNS = 100_000, 0.1, 3
_SKIES, _SKY_SCALE, _PRIMARIES, _QUASARS = (200_000, 2_000_000), 0.02, 20_000, 4_000
_DISK_BYTES_PER_SOURCE = 25_000


def _against_threads(rival: Callable[[Path], AbstractContextManager[dict[str, str]]]) -> dict[str, Any]:
    """Run in turns, as the machine's speed may change. `rival` yields the variables that set its runs apart."""
    with scratch() as folder:
        agis("simulate", folder, "--sources", _SOURCES, "--scale", _SCALE)
        agis("simulate", small := folder / "small", "--sources", 1000)
        runs: dict[str, list[dict[str, Any]]] = {"threads": [], "rival": []}
        for turn in range(_TURNS):
            for name, made in runs.items():
                with rival(folder) if name == "rival" else nullcontext({}) as variables:
                    if not turn:  # compiles the kernels
                        agis("run", small / "delivery", home=small / name, variables=variables)
                    made.append(solved(folder, variables=variables))
                print(f"  {name} took {made[-1]['run_s']} s", flush=True)
    ratios = (theirs["run_s"] / ours["run_s"] for ours, theirs in zip(*runs.values(), strict=True))
    return runs | {"rival_over_threads": sorted(round(ratio, 2) for ratio in ratios)}


def against_two_dask_workers() -> dict[str, Any]:
    @contextmanager
    def on_dask(folder: Path) -> Iterator[dict[str, str]]:
        with dask_cluster(folder, "--nanny") as (address, _):
            yield {"AGIS_DASK_SCHEDULER": address}

    return _against_threads(on_dask)


def against_release() -> dict[str, Any]:
    return _against_threads(lambda _: nullcontext({"PYTHONPATH": str(released_package())}))


def _sky_of(n_sources: int, folder: Path) -> dict[str, Any]:
    settings = {
        "simulation": {"sources": n_sources, "scale": _SKY_SCALE, "quasar_share": _QUASARS / n_sources},
        "selection": {"primaries": round(_PRIMARIES / _SKY_SCALE)},
    }
    (config := folder / "settings.toml").write_text(tomli_w.dumps(settings))
    agis("simulate", folder, "--config", config)
    delivery_gb = sum(path.stat().st_size for path in (folder / "delivery").rglob("*")) / 1e9
    return {"delivery_gb": round(delivery_gb, 1)} | solved(folder, "--config", config)


def growing_sky() -> dict[str, Any]:
    """Ten times the sources, with the same instrument and as many primaries and quasars."""
    with scratch() as folder:
        if shutil.disk_usage(folder).free < (needed := _DISK_BYTES_PER_SOURCE * max(_SKIES)):
            raise SystemExit(f"This needs {needed / 1e9:.0f} GB of free disk in {folder.parent}; TMPDIR names another.")
        agis("simulate", folder, "--sources", 1000)
        agis("run", folder / "delivery", home=folder / "home")
    runs = {}
    for n_sources in _SKIES:
        with scratch() as folder:
            runs[f"{n_sources:,} sources"] = _sky_of(n_sources, folder)
    few, many = runs.values()
    return runs | {f"ratio_of_{key}": many[key] / few[key] for key in few if key.endswith(("run_s", "peak_gib"))}
