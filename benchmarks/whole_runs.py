"""`agis run` from start to end: against the last release, on Dask, and as the sky grows."""

import shutil
from pathlib import Path
from statistics import mean
from typing import Any

import tomli_w

from tests.commands import dask_cluster
from tests.release import released_package

from .commands import solved
from .timing import agis, scratch

_SOURCES, _SCALE = 100_000, 0.1
_SKIES, _SKY_SCALE, _PRIMARIES, _QUASARS = (200_000, 2_000_000), 0.02, 20_000, 4_000
_DISK_BYTES_PER_SOURCE = 25_000


def against_release_and_on_dask() -> dict[str, Any]:
    """Threads run twice, which shows how much the machine's speed has changed meanwhile."""
    runs: dict[str, Any] = {}
    with scratch() as folder:
        agis("simulate", folder, "--sources", _SOURCES, "--scale", _SCALE)
        agis("simulate", small := folder / "small", "--sources", 1000)

        def measure(name: str, **variables: str) -> None:
            # This compiles the kernels, or loads them into the workers. The release cannot open today's home.
            agis("run", small / "delivery", home=small / ("old" if name == "release" else "new"), variables=variables)
            runs[name] = solved(folder, variables=variables)
            print(f"  {name} took {runs[name]['run_s']} s", flush=True)

        measure("release", PYTHONPATH=str(released_package()))
        measure("threads")
        for count in (2, 1):
            with dask_cluster(folder, "--nanny", n_workers=count) as (address, _):
                measure(f"dask_{count}", AGIS_DASK_SCHEDULER=address)
        runs["threads_again"] = solved(folder)
    seconds = {name: run["run_s"] for name, run in runs.items()}
    threads_s = mean([seconds["threads"], seconds["threads_again"]])
    return runs | {
        "release_over_threads": seconds["release"] / threads_s,
        "two_workers_over_threads": seconds["dask_2"] / threads_s,
        "two_workers_over_one": seconds["dask_2"] / seconds["dask_1"],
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
