"""`make bench`: run the comparisons, print their figures, and write them to build/bench.json."""

import argparse
import json
import os
import platform
from importlib import import_module
from pathlib import Path

# As the command does, and before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

USUAL = {
    "solver": "primary:against_scipy",
    "truncation": "primary:truncation",
    "dask": "fan_out:iterations_on_dask",
    "fit": "epoch_fits:against_gaiasupdate",
    "orbits": "orbits:against_kepmodel",
    "epochs": "recalibration:against_centroids",
    "pairs": "commands:pair_counts",
    "commands": "commands:short_commands",
}
ON_REQUEST = {
    "modes": "modes:slow_modes",
    "whole": "whole_runs:against_two_dask_workers",
    "release": "whole_runs:against_release",
    "checks": "checks:cost_of_the_checks",
    "sky": "whole_runs:growing_sky",
    "shares": "clusters:processor_shares",
    "sixteen": "clusters:many_workers",
    "sizes": "commands:runs_by_size",
    "million": "commands:million_sources",
    "dr2": "errors:shaped_like_dr2",
}
RESULTS = Path("build/bench.json")


def main() -> None:
    known = USUAL | ON_REQUEST
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default {', '.join(USUAL)}")
    names = parser.parse_args().names or list(USUAL)
    if unknown := set(names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    RESULTS.parent.mkdir(exist_ok=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results["machine"] = {"platform": platform.platform(), "cores": len(os.sched_getaffinity(0))}
    for name in names:
        module, function = known[name].split(":")
        print(f"{name} ...", flush=True)
        results[name] = getattr(import_module(f"benchmarks.{module}"), function)()
        for key, value in results[name].items():
            print(f"  {key}: {value:,.3f}" if isinstance(value, float) else f"  {key}: {value}", flush=True)
        RESULTS.write_text(json.dumps(results, indent=2))
    print(f"The figures are in {RESULTS}.")


if __name__ == "__main__":
    main()
