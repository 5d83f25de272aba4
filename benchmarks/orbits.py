"""`agis orbits` against kepmodel, on simulated sources of which 40% are binaries."""

import subprocess
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tests.orbit_support import sample

from .timing import agis, scratch

_KEPMODEL = Path("build/kepmodel/bin/python")
_SIMULATED, _COPIES, _SAMPLE, _TURNS = 10_000, 10, 40, 3


def _kepmodel_s_per_source(rows: Path) -> float:
    command = [_KEPMODEL, Path(__file__).with_name("kepmodel_sample.py"), rows]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1]) / _SAMPLE


def against_kepmodel() -> dict[str, Any]:
    """kepmodel is timed without its start-up, and `agis orbits` as a whole command."""
    if not _KEPMODEL.exists():
        return {"skipped": "needs the environment that `make bench` makes"}
    with scratch() as folder:
        epochs, output = sample(folder, _SIMULATED)[0], folder / "orbits.parquet"
        for path in sorted(epochs.iterdir()):
            rows = pq.read_table(path)
            for copy in range(1, _COPIES):
                renamed = rows.set_column(
                    rows.column_names.index("source_id"), "source_id", pc.add(rows["source_id"], copy)
                )
                pq.write_table(renamed, path.with_stem(f"{path.stem}-{copy}"), use_dictionary=False)
        pq.write_table(
            rows.filter(np.isin(rows["source_id"], np.unique(rows["source_id"])[:_SAMPLE])), folder / "few.parquet"
        )
        forms = {"CCDs": (), "transit means": ("--per-transit",)}
        for form, flags in forms.items():
            agis("orbits", folder / "few.parquet", "-o", output, "--residuals", folder / f"{form}.parquet", *flags)
        turns = [
            (
                agis("orbits", epochs, "-o", output),
                {form: _kepmodel_s_per_source(folder / f"{form}.parquet") for form in forms},
            )
            for _ in range(_TURNS)
        ]
        n_sources = len(pq.read_table(output)["nss_solution_type"].drop_null())
    figures: dict[str, Any] = {
        "sources": n_sources,
        "seconds": median(ours.seconds for ours, _ in turns),
        "peak_gib": max(ours.peak_gib for ours, _ in turns),
    }
    for form in forms:
        figures[f"kepmodel on {form}"] = {
            "s_per_source": round(median(theirs[form] for _, theirs in turns), 3),
            "ratios": sorted(round(theirs[form] * n_sources / ours.seconds) for ours, theirs in turns),
        }
    return figures
