"""Imported epoch astrometry against a simulated delivery of CCD centroids, each through the seven steps."""

import os
from pathlib import Path
from typing import Any

from .commands import solved
from .timing import agis, scratch

_SOURCES = int(os.environ.get("AGIS_BENCH_SOURCES", 100_000))


def _of_epochs(folder: Path, n_sources: int) -> dict[str, Any]:
    agis("simulate", folder, "--kind", "epochs", "--sources", n_sources)
    imported = agis("import", folder / "epochs", "--quasars", folder / "quasars.csv", "--output", folder / "delivery")
    figures = solved(folder)
    total_s = imported.seconds + figures["run_s"]
    return figures | {
        "import_s": round(imported.seconds),
        "import_peak_gib": round(imported.peak_gib, 1),
        "us_per_observation": round(1e6 * total_s / figures["observations"], 2),
    }


def _of_centroids(folder: Path, n_sources: int) -> dict[str, Any]:
    agis("simulate", folder, "--sources", n_sources)
    figures = solved(folder)
    return figures | {"us_per_observation": round(1e6 * figures["run_s"] / figures["observations"], 2)}


def against_centroids() -> dict[str, Any]:
    """This needs 12 GB of disk. A small run of each kind comes first, to compile the kernels."""
    figures = {}
    for name, measure in (("epochs", _of_epochs), ("centroids", _of_centroids)):
        for n_sources in (1000, _SOURCES):
            with scratch() as folder:
                figures[name] = measure(folder, n_sources)
    ratio = figures["epochs"]["us_per_observation"] / figures["centroids"]["us_per_observation"]
    return figures | {"sources": _SOURCES, "time_per_observation_over_centroids": ratio}
