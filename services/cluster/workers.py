"""The solver's workers on a Dask cluster. Every worker must see the store at the same path."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from itertools import chain, cycle, groupby, islice
from typing import Any, Self

import dask
from distributed import Client, Future, Security

from agis.parallel.allocator import keep_freed_memory
from agis.parallel.tree_sum import Sums, joined, leaves, total_of
from agis.parallel.workers import CALLS_AHEAD, Result

from .code import Inspector, own_code, require_code
from .parcels import Box, Shelf
from .roster import Roster

_LOOK_EVERY_S = 2.0
# Dask merges the fetches of several threads into one, and a timeout in any of them would cancel it for all.
_FETCHING = threading.Lock()
# Work that exhausts a worker's memory would otherwise end one after another, for ever.
_MOST_LOSSES = 3


def _call(function: Box, item: Box, *shared: Box, code: str) -> Box:
    require_code(code)
    keep_freed_memory()
    return Box(function.value(item.value, *(each.value for each in shared)))


def _add_up(function: Box, first: int, items: list[Box], *shared: Box, code: str) -> Box:
    return Box(joined(leaves((_call(function, item, *shared, code=code).value for item in items), first)))


def _join(*parts: Box, is_whole: bool) -> Box:
    """The parts stay as they are, as Dask may run this again with the same ones."""
    branches = chain.from_iterable(each.value for each in parts)
    return Box((total_of if is_whole else joined)(branches, in_place=False))


class _Kept:
    """A result that never leaves its worker, as most of it may lie in a file. If the worker is lost, it is remade."""

    def __init__(self, make: Callable[..., Future], address: str, thread: int) -> None:
        self._make, self._losses, self.thread = make, 0, thread
        self.address, self.future = address, make(workers=[address])

    def remake_on(self, address: str) -> None:
        self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise ConnectionError(f"{self._losses} Dask workers were lost with the same work. See their logs.")
        # Not left to the garbage collector, as a worker that retires waits for it.
        self.future.release()
        self.address, self.future = address, self._make(workers=[address])


class _AllKept(list[_Kept]):
    pass


class _Call:
    """One task: anywhere, or where its kept results lie. `submit` takes their futures, and a placement."""

    def __init__(self, submit: Callable[..., Future], kept: Sequence[_Kept] = ()) -> None:
        self._submit, self.kept = submit, kept
        self.start()

    def start(self) -> None:
        placement = {"workers": [self.kept[0].address]} if self.kept else {}
        self.future = self._submit(*(each.future for each in self.kept), **placement)


class DaskWorkers:
    """Connects on first use, and again after a failure, so that a retried step finds a restarted cluster.

    A cluster that does not answer, or on which nothing can run, is given up after `patience_s`. One that has no
    workers is waited for as long, or for `wait_s`.
    """

    def __init__(
        self,
        scheduler: str,
        local_threads: int = 1,
        patience_s: float = 30.0,
        wait_s: float = 0.0,
        security: Security | None = None,
    ) -> None:
        self._wait_s, self._security = max(wait_s, patience_s), security
        self._scheduler, self.local_threads, self._patience_s = scheduler, local_threads, patience_s
        self._client: Client | None = None
        self._lock, self._threads = threading.Lock(), 0
        self._inspector = Inspector()
        # Large values travel in the graph on purpose; see `Shelf`.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            with suppress(TimeoutError):
                self._client.close(timeout=self._patience_s)

    def _connected(self) -> Client:
        with self._lock:
            if self._client is None or self._client.status != "running":
                self.__exit__()
                self._client = None
                client = Client(
                    self._scheduler, timeout=self._patience_s, set_as_default=False, security=self._security
                )
                self._shelf, self._client, self._threads = Shelf(client), client, 0
            return self._client

    def _roster(self) -> Roster:
        return Roster(self._connected(), self._patience_s, self._wait_s, self._inspector)

    @property
    def count(self) -> int:
        return sum(each.threads for each in self._roster().running().values())

    @property
    def memory_limit_bytes(self) -> float:
        return min(each.memory_limit_bytes for each in self._roster().running().values())

    @property
    def other_versions(self) -> dict[str, str]:
        return self._inspector.other_versions()

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        """Each thread of the cluster gets an equal run of successive items. A failure shows in `fetch`."""
        threads = [address for address, each in self._roster().running().items() for _ in range(each.threads)]
        submit, boxes = self._submitter(function, shared), list(map(Box, items))
        places = (number * len(threads) // len(boxes) for number in range(len(boxes)))
        return _AllKept(_Kept(partial(submit, box), threads[at], at) for box, at in zip(boxes, places, strict=True))

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        submit = self._submitter(function, shared)
        calls = (
            _Call(submit, [item]) if isinstance(item, _Kept) else _Call(partial(submit, Box(item))) for item in items
        )
        # Successive kept results lie on one worker, so all their calls start at once.
        yield from self._results(calls, len(items) if isinstance(items, _AllKept) else 0)

    def total(self, function: Callable[..., Sums], kept: Sequence[Any], *shared: Any) -> Sums:
        client = self._connected()
        inputs = list(map(self._shelf.put, shared))

        def submit(first: int, *futures: Future, **placement: Any) -> Future:
            return client.submit(
                _add_up, Box(function), first, list(futures), *inputs, code=own_code(), pure=False, **placement
            )

        runs = (list(run) for _, run in groupby(enumerate(kept), lambda each: (each[1].thread, each[1].address)))
        calls = [_Call(partial(submit, run[0][0]), [item for _, item in run]) for run in runs]
        whole = _added_in_pairs(client, parts := [call.future for call in calls])

        def of_present_parts() -> Future:
            nonlocal whole, parts
            if any(call.future is not part for call, part in zip(calls, parts, strict=True)):
                whole.release()
                whole = _added_in_pairs(client, parts := [call.future for call in calls])
            return whole

        return self._awaited(of_present_parts, calls, self._roster())

    def _submitter(self, function: Callable[..., Any], shared: tuple) -> Callable[..., Future]:
        client = self._connected()
        inputs = list(map(self._shelf.put, shared))
        submit = partial(client.submit, _call, Box(function), code=own_code(), pure=False)
        return lambda item, **placement: submit(item, *inputs, **placement)

    def _results(self, calls: Iterator[_Call], ahead: int = 0) -> Iterator[Any]:
        """Start calls as they are needed, and yield their results in order."""
        roster, self._threads = self._roster(), self._threads or self.count
        pending = deque(islice(calls, ahead or CALLS_AHEAD * self._threads))
        while pending:
            result = self._awaited(lambda: pending[0].future, pending, roster)
            pending.popleft()
            pending.extend(islice(calls, 1))
            yield result
            del result  # before waiting for the next, which may be as large

    def _awaited(self, future: Callable[[], Future], calls: Collection[_Call], roster: Roster) -> Any:
        """Wait for a result, and meanwhile start again those of `calls` whose worker is lost."""
        wait_s = _LOOK_EVERY_S
        while not (box := _result_within(future(), wait_s)):
            # A result that is ready has taken longer than that to travel.
            wait_s = 2 * wait_s if future().done() else _LOOK_EVERY_S
            self._threads = _replace_lost_work(calls, roster)
        return box.value


def _added_in_pairs(client: Client, parts: list[Future]) -> Future:
    """Have the workers add up their sums among themselves, so that only the total comes to this process."""
    while len(parts) > 2:
        pairs = (parts[first : first + 2] for first in range(0, len(parts), 2))
        parts = [client.submit(_join, *pair, is_whole=False, pure=False) for pair in pairs]
    return client.submit(_join, *parts, is_whole=True, pure=False)


def _result_within(future: Future, wait_s: float) -> Box | None:
    try:
        future.exception(timeout=wait_s)  # waits for the work, and fetches nothing
        with _FETCHING:
            return future.result(timeout=wait_s)
    except CancelledError as error:
        raise ConnectionError(f"Dask lost the work: {error}") from error
    except TimeoutError:
        if future.status == "error":
            # The work's own failure, which may have come just after the wait ran out.
            raise future.exception(timeout=wait_s) from None
        return None


def _replace_lost_work(calls: Collection[_Call], roster: Roster) -> int:
    """Returns the number of threads that the cluster has now."""
    lost, running = roster.lost({call.kept[0].address for call in calls if call.kept}), roster.running()
    for call, address in zip((call for call in calls if call.kept and call.kept[0].address in lost), cycle(running)):
        for kept in call.kept:
            kept.remake_on(address)
        call.future.release()
        call.start()
    return sum(each.threads for each in running.values())
