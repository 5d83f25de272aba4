"""Writing a simulation in parts, so that an interrupted one leaves nothing that looks whole."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from agis.errors import InputError
from agis.formats.durable import drafts_in, put_in_place
from agis.parallel.workers import Threads
from agis.progress import Progress
from agis.sky.coordinates import PARAMETERS


@contextmanager
def drafted(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a hidden folder, and then move its contents into `folder`. The last of `names` is moved last."""
    for name in reversed(names):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} already exists. Choose another folder, or remove it first.")
    with drafts_in(folder, folder) as scratch:
        yield scratch
        for path in sorted(scratch.iterdir(), key=lambda path: path.name == names[-1]):
            put_in_place(path, folder / path.name)


def written_in_parts(
    write_part: Callable[[int], tuple[int, np.ndarray]], n_parts: int, workers: int, progress: Progress
) -> tuple[int, dict[str, np.ndarray]]:
    """Write the parts side by side. Each returns its number of observations, and its sources' photon-noise limits.

    Returns the total, and the truth's five columns of limits, in mas and mas/yr.
    """
    counts, limits = [], []
    progress("Simulating", 0, n_parts, "")
    with Threads(workers) as pool:
        for count, limits_mas in pool.fetch(write_part, range(n_parts)):
            counts.append(count)
            limits.append(limits_mas)
            progress("Simulating", len(counts), n_parts, f"{sum(counts):,} observations")
    return sum(counts), dict(zip((f"{name}_limit" for name in PARAMETERS), np.concatenate(limits).T, strict=True))
