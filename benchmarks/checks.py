"""What the checksums and seals cost a run.

Whole runs vary by more than this from one turn to the next, so the checks are timed where they happen.
"""

import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from .timing import agis, scratch

_RUNS: dict[str, dict[str, Any]] = {
    "100,000 sources": {"simulation": {"sources": 100_000, "scale": 0.1}},
    "400,000 sources with 20,000 primaries": {
        "simulation": {"sources": 400_000, "scale": 0.02, "quasar_share": 0.01},
        "selection": {"primaries": 1_000_000},
    },
}


def cost_of_the_checks() -> dict[str, Any]:
    figures = {}
    with scratch() as folder:
        agis("simulate", folder, "--sources", 1000)
        agis("run", folder / "delivery", home=folder / "home")
    for name, settings in _RUNS.items():
        with scratch() as folder:
            (folder / "settings.toml").write_text(tomli_w.dumps(settings))
            agis("simulate", folder, "--config", folder / "settings.toml")
            timed = subprocess.run([sys.executable, "-m", __name__, folder], capture_output=True, text=True, check=True)
            figures[name] = timed.stdout.strip()
    return figures


def _timed_run(folder: Path) -> str:
    """The run waits for the small tables. The other checks are shared among its threads, one for each core."""
    import agis as api
    from agis.formats import checksums, store
    from agis.models.records import final_rows, seals, sources, watch
    from agis.parallel import block_store
    from agis.parallel.workers import worker_count

    seconds, inside = Counter[str](), threading.local()

    def timed(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **named: Any) -> Any:
            if getattr(inside, "is_timed", False):
                return function(*arguments, **named)
            start, inside.is_timed = clock(), True
            try:
                return function(*arguments, **named)
            finally:
                inside.is_timed = False
                seconds[kind] += clock() - start

        # Threads that compute share the cores, so their own time counts. The server's work counts as the wait for it.
        clock = time.perf_counter if kind == "small tables" else time.thread_time
        return wrapper

    for kind, owner, names in (
        ("files", store, ["xxh3_128_hexdigest"]),
        ("files", block_store, ["xxh3_64_intdigest"]),
        ("rows of sources", checksums.Checksum, ["of_rows", "of_records"]),
        ("rows of sources", seals, ["put", "recorded"]),
        ("small tables", seals, ["broken", "seal_small", "fingerprint"]),
        ("small tables", watch.Watch, ["check", "seal"]),
        ("small tables", final_rows.FinalRows, ["seal_whole"]),
        ("rows of sources", sources, ["with_one_nan"]),
    ):
        for name in names:
            setattr(owner, name, timed(kind, getattr(owner, name)))
    start = time.perf_counter()
    api.run_delivery(folder / "delivery", config=folder / "settings.toml")
    run_s = time.perf_counter() - start
    parts = ", ".join(f"{kind} {each:.2f} s" for kind, each in seconds.items())
    waited_s = seconds["small tables"] + (seconds.total() - seconds["small tables"]) / worker_count(None)
    return f"{parts}; on the clock {waited_s:.1f} s of {run_s:.0f} s, or {waited_s / run_s:.1%}"


if __name__ == "__main__":
    import os

    os.environ["AGIS_HOME"] = str(Path(sys.argv[1]) / "home")
    print(_timed_run(Path(sys.argv[1])))
