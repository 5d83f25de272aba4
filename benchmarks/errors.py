"""Whether the stated errors are true: on a mission shaped like DR2, and on small deliveries."""

from pathlib import Path
from typing import Any

import numpy as np

from agis.simulation.accuracy import accuracy

from .commands import exported, solved
from .timing import agis, scratch

_SEEDS = range(1, 11)


def shaped_like_dr2() -> dict[str, Any]:
    with scratch() as folder:
        agis("simulate", folder, "--config", Path(__file__).with_name("dr2_shaped.toml"))
        return solved(folder) | by_role(folder)


def by_role(folder: Path) -> dict[str, Any]:
    catalogue, figures = exported(folder), {}
    for role, is_primary in (("primaries", True), ("secondaries", False)):
        among = catalogue["astrometric_primary_flag"] == is_primary
        for band in accuracy(folder / "truth.parquet", catalogue, among).bands:
            figures[f"{role}, {band.band}"] = {
                "sources": int(band.n_sources),
                "over_stated_error": round(band.pooled_over_stated_error, 3),
                "worst_parameter": round(band.over_stated_error, 3),
            }
    return figures


def small_deliveries() -> dict[str, Any]:
    """Ten missions of 1,000 sources. A run that the gate withholds stops the benchmark."""
    runs = []
    for seed in _SEEDS:
        with scratch() as folder:
            agis("simulate", folder, "--sources", 1000, "--seed", seed)
            solved(folder)
            runs.append(accuracy(folder / "truth.parquet", exported(folder)).bands)
    return {
        bands[0].band: {
            name: round(float(np.mean([getattr(each, name) for each in bands])), 3)
            for name in ("over_photon_noise", "over_stated_error", "pooled_over_stated_error")
        }
        for bands in zip(*runs, strict=True)
    }
