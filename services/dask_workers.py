"""The solver's workers on a Dask cluster. Every worker must see the store at the same path."""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import Any, Self

import dask
from dask.sizeof import sizeof
from distributed import Client, Future

from agis.instrument.mission import InstrumentSolution, Mission
from agis.parallel.workers import Result

from .dask_roster import Roster

_LOOK_EVERY_S = 2.0
# Work that exhausts a worker's memory would otherwise end one after another, for ever.
_MOST_LOSSES = 3
_IN_BAND = 4  # the last pickle protocol that always copies arrays


class _Box:
    """A value that Dask moves whole. It arrives as ordinary arrays, on which kernels give the same bits."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return sizeof(self.value)

    def __reduce__(self) -> tuple[Callable[[bytes], "_Box"], tuple[bytes]]:
        return _unpack, (pickle.dumps(self.value, protocol=_IN_BAND),)


def _unpack(packed: bytes) -> _Box:
    return _Box(pickle.loads(packed))


def _call(function: _Box, *arguments: _Box) -> _Box:
    return _Box(function.value(*(argument.value for argument in arguments)))


class _Kept:
    """A result that never leaves its worker, as most of it may lie in a file. If the worker is lost, it is remade."""

    def __init__(self, make: Callable[..., Future], address: str) -> None:
        self._make, self._losses = make, 0
        self.address, self.future = address, make(workers=[address])

    def remake_on(self, address: str) -> None:
        self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise ConnectionError(f"{self._losses} Dask workers were lost with the same work. See their logs.")
        self.address, self.future = address, self._make(workers=[address])


class _Call:
    """One call of a function: anywhere, or for a kept result where that lies."""

    def __init__(self, submit: Callable[..., Future], item: Any) -> None:
        self._submit, self._item = submit, item
        self.kept = item if isinstance(item, _Kept) else None
        self.start()

    def start(self) -> None:
        kept = self.kept
        self.future = self._submit(kept.future, workers=[kept.address]) if kept else self._submit(_Box(self._item))


class DaskWorkers:
    """Connects on first use, and again after a failure, so that a retried step finds a restarted cluster.

    A cluster that does not answer, or on which nothing can run, is given up after `patience_s`.
    """

    def __init__(self, scheduler: str, local_threads: int = 1, patience_s: float = 30.0) -> None:
        self._scheduler, self.local_threads, self._patience_s = scheduler, local_threads, patience_s
        self._client: Client | None = None
        self._lasting: dict[type, tuple[Any, Future]] = {}
        self._lock = threading.Lock()
        # Large values travel in the graph on purpose; see `_share`.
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
                self._client, self._lasting = None, {}
                self._client = Client(self._scheduler, timeout=self._patience_s, set_as_default=False)
            return self._client

    def _roster(self) -> Roster:
        return Roster(self._connected(), self._patience_s)

    @property
    def count(self) -> int:
        return sum(each.threads for each in self._roster().running().values())

    @property
    def memory_limit_bytes(self) -> float:
        return min(each.memory_limit_bytes for each in self._roster().running().values())

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        """Deal the items out evenly. A failure shows in `fetch`."""
        addresses, submit = cycle(self._roster().running()), self._submitter(function, shared)
        return [_Kept(partial(submit, _Box(item)), next(addresses)) for item in items]

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        roster, submit = self._roster(), self._submitter(function, shared)
        pending, wait_s = deque(_Call(submit, item) for item in items), _LOOK_EVERY_S
        while pending:
            if box := _result_within(pending[0].future, wait_s):
                pending.popleft()
                wait_s = _LOOK_EVERY_S
                yield box.value
                del box  # before waiting for the next, which may be as large
            else:
                # A result that is ready has taken longer than that to travel.
                wait_s = 2 * wait_s if pending[0].future.done() else _LOOK_EVERY_S
                _replace_lost_work(pending, roster)

    def _submitter(self, function: Callable[..., Any], shared: tuple) -> Callable[..., Future]:
        client = self._connected()
        with self._lock:
            inputs = [self._share(client, value) for value in shared]
        return lambda item, **placement: client.submit(_call, _Box(function), item, *inputs, pure=False, **placement)

    def _share(self, client: Client, value: Any) -> Future:
        """Put a value on the cluster; a mission or a solution, which is large and never changes, only once.

        It goes as a task, which the scheduler can run again. Scattered data dies with its workers,
        and a broadcast that meets a worker which has just died never returns.
        """
        known, future = self._lasting.get(type(value), (None, None))
        if future is not None and known is value and future.status not in ("cancelled", "error"):
            return future
        future = client.submit(_unpack, pickle.dumps(value, protocol=_IN_BAND), pure=False)
        if isinstance(value, Mission | InstrumentSolution):
            self._lasting[type(value)] = value, future
        return future


def _result_within(future: Future, wait_s: float) -> _Box | None:
    try:
        return future.result(timeout=wait_s)
    except CancelledError as error:
        raise ConnectionError(f"Dask lost the work: {error}") from error
    except TimeoutError:
        if future.status == "error":
            # The work's own failure, which may have come just after the wait ran out.
            raise future.exception(timeout=wait_s) from None
        return None


def _replace_lost_work(calls: Collection[_Call], roster: Roster) -> None:
    if lost := roster.lost({call.kept.address for call in calls if call.kept}):
        addresses = cycle(roster.running())
        for call in calls:
            if call.kept and call.kept.address in lost:
                call.kept.remake_on(next(addresses))
                call.start()
