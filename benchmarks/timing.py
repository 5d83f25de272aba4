"""Clocks for functions and for commands."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

REAL_DATA = Path(os.environ.get("AGIS_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
# A child of a large process inherits its peak memory, so a small one starts the command and reports.
_MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Usage(NamedTuple):
    seconds: float
    peak_gib: float


def seconds_of(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turns(functions: dict[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Return median times. Taking turns lets a change in the machine's speed hit all alike."""
    times = [{name: seconds_of(function) for name, function in functions.items()} for _ in range(turns + 1)][1:]
    return {name: median(each[name] for each in times) for name in functions}


def agis(*arguments: object, home: Path | None = None, variables: dict[str, str] | None = None) -> Usage:
    command, start = [sys.executable, "-P", "-m", "agis", *map(str, arguments)], time.perf_counter()
    environment = os.environ | ({"AGIS_HOME": str(home)} if home else {}) | (variables or {})
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURED, *command], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Usage(time.perf_counter() - start, int(done.stdout) / 2**20)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="agis-bench-") as folder:
        yield Path(folder)
