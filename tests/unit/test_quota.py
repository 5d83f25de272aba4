"""The limits of a container or a batch job, from files laid out as the kernel lays them out."""

import os

import psutil
import pytest

from agis.parallel import quota
from agis.parallel.workers import worker_count

GIB = 2**30
# For each system: /proc/self/cgroup, the mounts as (shown part, folder, kind, options), and the groups' files.
SYSTEMS = {
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        [("/", "unified", "cgroup2", "rw")],
        {
            "unified/slurm/memory.max": 64 * GIB,
            "unified/slurm/job_7/memory.max": 2 * GIB,
            "unified/slurm/job_7/cpu.max": "250000 100000",
            "unified/slurm/job_7/step_0/task_0/memory.max": "max",
            "unified/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "unified/slurm/job_8/memory.max": GIB,
        },
    ),
    "Docker, version 1": (
        "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n3:cpuset:/",
        [("/docker/abc", "memory", "cgroup", "rw,memory"), ("/docker/abc", "cpu", "cgroup", "rw,cpu,cpuacct")],
        {"memory/memory.limit_in_bytes": 2 * GIB, "cpu/cpu.cfs_quota_us": 300_000, "cpu/cpu.cfs_period_us": 100_000},
    ),
    "no limit, version 1": (
        "5:memory:/\n4:cpu,cpuacct:/",
        [("/", "memory", "cgroup", "rw,memory"), ("/", "cpu", "cgroup", "rw,cpu,cpuacct")],
        {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000},
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_lowest_limit_above_the_process_counts(system, tmp_path, monkeypatch):
    groups, mounts, files = SYSTEMS[system]
    lines = [f"31 25 0:27 {shown} {tmp_path / at} rw shared:9 - {kind} cgroup {how}" for shown, at, kind, how in mounts]
    for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(quota, "_SELF", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128))
    expected = (psutil.virtual_memory().total, 128) if system.startswith("no limit") else (2 * GIB, 3)
    assert (quota.usable_memory_bytes(), worker_count(None)) == expected
