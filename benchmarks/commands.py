"""Whole commands, and the pair counts of the validation report."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from agis.parallel.workers import Threads
from agis.simulation.accuracy import accuracy
from agis.validation.pairs import pair_sums

from .footprint import watched
from .timing import REAL_DATA, agis, scratch, seconds_of

_QUASARS = 500_000


def pair_counts() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    direction = rng.normal(size=(_QUASARS, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    with Threads(2) as workers:
        pair_sums(direction[:10], direction[:10, 0], direction[:10], workers)
        seconds = seconds_of(lambda: pair_sums(direction, rng.normal(size=_QUASARS), direction[::-1], workers))
    return {"quasars": _QUASARS, "seconds": seconds}


def short_commands() -> dict[str, Any]:
    """The first of each is left out, as it may have to compile kernels or make the databases."""

    def usual_s(turns: int, *arguments: object, home: Path | None = None) -> float:
        return median([agis(*arguments, home=home).seconds for _ in range(turns + 1)][1:])

    figures: dict[str, Any] = {"help_s": usual_s(5, "--help")}
    if not REAL_DATA.is_dir():
        return figures | {"skipped": "the rest needs AGIS_TEST_DATA"}
    with scratch() as folder:
        figures["fit_pre_release_s"] = usual_s(
            5, "fit", REAL_DATA / "epoch-astrometry" / "dr4-prerelease.xml", "-o", folder / "fit.csv"
        )
        figures["run_reference_s"] = usual_s(2, "run", REAL_DATA / "reference" / "delivery", home=folder / "home")
    return figures


def _whole_run(n_sources: int) -> dict[str, Any]:
    """Simulate and run at the density per knot of a million sources at scale 1."""
    with scratch() as folder:
        simulated = agis("simulate", folder, "--sources", n_sources, "--scale", n_sources / 1_000_000)
        return {"simulate_s": round(simulated.seconds)} | solved(folder)


def exported(folder: Path) -> dict[str, np.ndarray]:
    table = pq.read_table(folder / "sources.parquet")
    return {name: table[name].to_numpy() for name in table.column_names}


def _gigabytes(folder: Path) -> float:
    return round(sum(path.stat().st_size for path in folder.rglob("*")) / 1e9, 2)


def solved(folder: Path, *options: object, variables: dict[str, str] | None = None) -> dict[str, Any]:
    """Run `folder/delivery` in a new home, and compare the result with `folder/truth.parquet`."""
    shutil.rmtree(home := folder / "home", ignore_errors=True)
    with watched(home) as peaks:
        used = agis("run", folder / "delivery", *options, home=home, variables=variables)
    agis("export", "latest", folder / "sources.parquet", home=home)
    show = [sys.executable, "-m", "agis", "show", "latest", "--json"]
    run = json.loads(
        subprocess.run(show, env=os.environ | {"AGIS_HOME": str(home)}, capture_output=True, check=True).stdout
    )
    measured = accuracy(folder / "truth.parquet", exported(folder))
    passes = [each for stage in ("provisional", "primary") for each in run["passes"][stage]]
    iterations, observations = (
        sum(len(each["updates_uas"]) for each in passes),
        run["steps"][0]["summary"]["observations"],
    )
    return {
        "observations": observations,
        "run_s": round(used.seconds),
        "status": run["status"],
        "peak_gib": round(used.peak_gib, 2),
        **peaks,
        **{
            f"{name}_gb": _gigabytes(path)
            for name, path in (("delivery", folder / "delivery"), ("store", home / "store"))
        },
        "primaries": run["steps"][2]["summary"]["primaries"],
        "step_s": [step["attempts"][-1]["seconds"] for step in run["steps"]],
        "step_peak_mib": [step["attempts"][-1]["peak_memory_bytes"] >> 20 for step in run["steps"]],
        "iterations": iterations,
        "ns_per_observation_and_iteration": round(
            1e9 * sum(each["iterating_s"] for each in passes) / iterations / observations, 1
        ),
        "scatter_over_photon_noise": {band.band: round(float(band.over_photon_noise), 3) for band in measured.bands},
        "scatter_over_stated_error": {each.band: round(each.pooled_over_stated_error, 3) for each in measured.bands},
    }


def runs_by_size() -> dict[str, Any]:
    return {f"{n:,} sources": _whole_run(n) for n in (10_000, 100_000)}


def million_sources() -> dict[str, Any]:
    """This needs 35 GB of disk and 16 GiB of memory."""
    return _whole_run(1_000_000)
