"""The memory and the cores that this process may use, which in a container or a batch job are less than the host's.

Slurm sets its limits on a parent of the process's own control group, so every ancestor counts. Libraries that
offer these numbers read only the topmost group.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_SELF = Path("/proc/self")


def usable_memory_bytes() -> int:
    """Return the host's memory, or the lowest limit of a control group above this process."""
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers_in(group / name)
    return min(limits)


def usable_cores() -> int:
    """Return the cores on which this process may run, or its quota of processor time, rounded up, if that is less."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        numbers = [
            n for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for n in _numbers_in(group / name)
        ]
        if len(numbers) == 2:  # without a quota, there is only its period
            quota_us, period_us = numbers
            limits.append(math.ceil(quota_us / period_us))
    return min(limits)


def _text_of(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _numbers_in(path: Path) -> list[int]:
    """Return a file's numbers, without the "max" and the −1 that stand for no limit."""
    return [int(word) for word in _text_of(path).split() if word.isdecimal()]


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups and their ancestors, in versions 1 and 2."""
    own = {}
    for line in _text_of(_SELF / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _text_of(_SELF / "mountinfo").splitlines():
        fields = line.split(" ")
        shown, mounted_at, kind, options = Path(fields[3]), Path(fields[4]), fields[-3], fields[-1].split(",")
        if kind in own and (kind == "cgroup2" or controller in options) and own[kind].is_relative_to(shown):
            below = own[kind].relative_to(shown)
            yield from (mounted_at / each for each in (below, *below.parents))
