"""The solver's workers on a Dask cluster. Every worker must see the store at the same path."""

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

import dask
from dask.sizeof import sizeof
from distributed import Client, Future

from agis.instrument.mission import InstrumentSolution, Mission
from agis.solver.workers import Result

_CONNECT_TIMEOUT_S = 20
_CHECK_FOR_WORKERS_S = 30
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


class DaskWorkers:
    """Connects on first use, and again after a failure, so that a retried step finds a restarted cluster."""

    def __init__(self, scheduler: str, local_threads: int = 1) -> None:
        self._scheduler, self.local_threads = scheduler, local_threads
        self._client: Client | None = None
        self._lasting: dict[type, tuple[Any, Future]] = {}
        self._lock = threading.Lock()
        # Large values travel in the graph on purpose; see `_share`.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()

    def _connected(self) -> Client:
        with self._lock:
            if self._client is None or self._client.status != "running":
                self.__exit__()
                self._client, self._lasting = None, {}
                self._client = Client(self._scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
            return self._client

    @property
    def count(self) -> int:
        return max(sum(self._connected().nthreads().values()), 1)

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        """If a worker dies, the scheduler rebuilds what it held on another. A failure shows in `fetch`."""
        return self._submit(function, items, shared, spread=True)

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        pending = self._submit(function, items, shared, spread=False)[::-1]
        while pending:
            yield self._result_of(pending.pop()).value

    def _result_of(self, future: Future) -> _Box:
        """Wait for as long as there is a worker: Dask itself would wait for ever."""
        while True:
            try:
                return future.result(timeout=_CHECK_FOR_WORKERS_S)
            except CancelledError as error:
                raise ConnectionError(f"Dask lost the work: {error}") from error
            except TimeoutError:
                if future.status == "error":
                    raise
                self._addresses(future.client)

    def _addresses(self, client: Client) -> list[str]:
        if not client.nthreads():
            try:
                client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
            except TimeoutError:
                raise ConnectionError(f"The Dask scheduler at {self._scheduler} has no workers.") from None
        return sorted(client.nthreads())

    def _submit(self, function: Callable[..., Any], items: Iterable[Any], shared: tuple, spread: bool) -> list[Future]:
        client = self._connected()
        with self._lock:
            addresses = self._addresses(client)
            inputs = [self._share(client, value) for value in shared]
        futures = []
        for place, item in enumerate(items):
            own = item if isinstance(item, Future) else _Box(item)
            # Work on a kept result goes to where that lies; what is to be kept is dealt out evenly.
            placement = {"workers": [addresses[place % len(addresses)]], "allow_other_workers": True} if spread else {}
            futures.append(client.submit(_call, _Box(function), own, *inputs, pure=False, **placement))
        return futures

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
