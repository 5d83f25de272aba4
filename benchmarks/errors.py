"""Whether the stated errors are true on a mission shaped like DR2."""

from pathlib import Path
from typing import Any

from agis.simulation.accuracy import accuracy

from .commands import exported, solved
from .timing import agis, scratch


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
                "worst_parameter": round(float(band.over_stated_error), 3),
            }
    return figures
