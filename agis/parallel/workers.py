"""Where the primary solution's passes over the data run."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Protocol, Self, TypeVar

from agis.errors import InputError
from agis.parallel.quota import usable_cores
from agis.parallel.tree_sum import Sums, summed

Result = TypeVar("Result")
# Per worker: the calls that may be under way, or done and not yet asked for.
CALLS_AHEAD = 4


class Lasting:
    """A large value that many calls share and none changes. It travels to a cluster only once."""


class Workers(Protocol):
    """Calls `function(item, *shared)` for each item, side by side."""

    @property
    def count(self) -> int:
        """How many calls can run at once."""

    @property
    def local_threads(self) -> int:
        """How many threads may do the work that stays in this process."""

    @property
    def memory_limit_bytes(self) -> float:
        """The most that the process of any one worker may take."""

    @property
    def other_versions(self) -> dict[str, str]:
        """Where the libraries or the processor of the workers so far have differed from this process's."""

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        """Leave the results with the workers, and return handles that can be passed to `fetch` as items."""

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        """Return the results in the items' order. Items are taken only a little ahead, so they may be many."""

    def total(self, function: Callable[..., Sums], kept: Sequence[Any], *shared: Any) -> Sums:
        """Return `summed(fetch(...))` for kept items, which the workers add up among themselves."""


class Threads:
    """Workers on this machine. The kernels release the GIL."""

    memory_limit_bytes = float("inf")

    def __init__(self, count: int) -> None:
        self.count = self.local_threads = count
        self.other_versions: dict[str, str] = {}
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="agis-solver")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        return list(self.fetch(function, items, *shared))

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        return _in_order(self._pool, lambda item: function(item, *shared), items, CALLS_AHEAD * self.count)

    def total(self, function: Callable[..., Sums], kept: Sequence[Any], *shared: Any) -> Sums:
        return summed(self.fetch(function, kept, *shared))


def _in_order(pool: Executor, function: Callable[[Any], Result], items: Iterable[Any], ahead: int) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def in_turn(function: Callable[[Any], Result], items: Iterable[Any], threads: int) -> Iterator[Result]:
    """Map on threads of this process, in order, and take only one item more than there are threads."""
    with ThreadPoolExecutor(threads) as pool:
        yield from _in_order(pool, function, items, threads + 1)


def side_by_side(function: Callable[[Any], Result], items: Iterable[Any], threads: int) -> list[Result]:
    """Map a function that releases the GIL over items in this process."""
    if threads == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def worker_count(wanted: int | None) -> int:
    """Return the number of threads asked for, or else one per core that this process may use."""
    if wanted is None:
        return usable_cores()
    if wanted < 1:
        raise InputError(f"--workers must be 1 or more, not {wanted}.")
    return wanted
