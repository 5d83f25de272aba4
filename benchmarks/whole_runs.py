"""`agis run` from start to end: against the last release, on Dask, and as the sky grows."""

import shutil
from pathlib import Path
from typing import Any

import tomli_w

from tests.commands import dask_cluster
from tests.release import released_package

from .commands import solved
from .timing import agis, scratch

_SOURCES, _SCALE, _TURNS = 100_000, 0.1, 3
_RATIOS = ("release", "threads"), ("two_workers", "threads"), ("two_workers", "one_worker")
_SKIES, _SKY_SCALE, _PRIMARIES, _QUASARS = (200_000, 2_000_000), 0.02, 20_000, 4_000
_DISK_BYTES_PER_SOURCE = 25_000


def against_release_and_on_dask() -> dict[str, Any]:
    """The rivals take turns, and are compared within each, as the machine's speed may change meanwhile."""
    with scratch() as folder:
        agis("simulate", folder, "--sources", _SOURCES, "--scale", _SCALE)
        agis("simulate", small := folder / "small", "--sources", 1000)

        def measure(name: str, warm_up: bool, **variables: str) -> dict[str, Any]:
            if warm_up:
                # This compiles the kernels, or loads them into the workers. The release cannot open today's home.
                home = small / ("old" if name == "release" else "new")
                agis("run", small / "delivery", home=home, variables=variables)
            run = solved(folder, variables=variables)
            print(f"  {name} took {run['run_s']} s", flush=True)
            return run

        def on_dask(name: str, count: int) -> dict[str, Any]:
            with dask_cluster(folder, "--nanny", n_workers=count) as (address, _):
                return measure(name, True, AGIS_DASK_SCHEDULER=address)

        turns = [
            {
                "release": measure("release", not turn, PYTHONPATH=str(released_package())),
                "threads": measure("threads", not turn),
                "two_workers": on_dask("two_workers", 2),
                "one_worker": on_dask("one_worker", 1),
            }
            for turn in range(_TURNS)
        ]
    return {name: [turn[name] for turn in turns] for name in turns[0]} | {
        f"{one}_over_{other}": sorted(round(turn[one]["run_s"] / turn[other]["run_s"], 2) for turn in turns)
        for one, other in _RATIOS
    }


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
