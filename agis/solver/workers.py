"""Where the primary solution's passes over the data run."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, Self, TypeVar

from agis.errors import InputError

Result = TypeVar("Result")


class Workers(Protocol):
    """Calls `function(item, *shared)` for each item, side by side."""

    @property
    def count(self) -> int:
        """How many calls can run at once."""

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        """Leave the results with the workers, and return handles that can be passed back as items."""

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        """Return the results in the items' order, so that sums do not depend on the number of workers."""


class Threads:
    """Workers on this machine. The kernels release the GIL."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="agis-solver")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        return list(self.fetch(function, items, *shared))

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        return self._pool.map(lambda item: function(item, *shared), items)


def worker_count(wanted: int | None) -> int:
    """Return the number of threads asked for, or else one per core that this process may use."""
    if wanted is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if wanted < 1:
        raise InputError(f"--workers must be 1 or more, not {wanted}.")
    return wanted
