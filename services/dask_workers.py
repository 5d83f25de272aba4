"""The solver's workers on a Dask cluster. Every worker must see the store at the same path."""

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

from dask.sizeof import sizeof
from distributed import Client, Future

from agis.instrument.mission import Mission
from agis.solver.workers import Result

_CONNECT_TIMEOUT_S = 20
_CHECK_FOR_WORKERS_S = 30


class _Box:
    """A value that Dask moves whole. It arrives as ordinary arrays, on which kernels give the same bits."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return sizeof(self.value)

    def __reduce__(self) -> tuple[Callable[[bytes], "_Box"], tuple[bytes]]:
        return _unpack, (pickle.dumps(self.value, protocol=4),)


def _unpack(packed: bytes) -> _Box:
    return _Box(pickle.loads(packed))


def _call(function: _Box, *arguments: _Box) -> _Box:
    return _Box(function.value(*(argument.value for argument in arguments)))


class _Resident(NamedTuple):
    """A result on a worker. Its inputs are held too, so that it can be rebuilt if that worker dies."""

    result: Future
    inputs: list[Future]


class DaskWorkers:
    """Connects on first use, and again after a failure, so that a retried step finds a restarted cluster."""

    def __init__(self, scheduler: str) -> None:
        self._scheduler = scheduler
        self._client: Client | None = None
        self._mission: tuple[Mission, Future] | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()

    def _connected(self) -> Client:
        with self._lock:
            if self._client is None or self._client.status != "running":
                self.__exit__()
                self._client, self._mission = None, None
                self._client = Client(self._scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
            return self._client

    @property
    def count(self) -> int:
        return max(sum(self._connected().nthreads().values()), 1)

    def keep(self, function: Callable[..., Any], items: Iterable[Any], *shared: Any) -> Sequence[Any]:
        with self._as_passing_fault():
            residents = self._submit(function, items, shared, spread=True)
            for resident in residents:
                self._wait_for(resident.result)
                if resident.result.status != "finished":
                    resident.result.result()
        return residents

    def fetch(self, function: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        with self._as_passing_fault():
            pending = self._submit(function, items, shared, spread=False)[::-1]
            while pending:
                self._wait_for(pending[-1].result)
                yield pending.pop().result.result().value

    @contextmanager
    def _as_passing_fault(self) -> Iterator[None]:
        try:
            yield
        except CancelledError as error:
            raise ConnectionError(f"Dask lost the work: {error}") from error

    def _wait_for(self, future: Future) -> None:
        """Wait for as long as there is a worker: Dask itself would wait for ever."""
        while not future.done():
            try:
                future.exception(timeout=_CHECK_FOR_WORKERS_S)
            except TimeoutError:
                self._addresses(future.client)

    def _addresses(self, client: Client) -> list[str]:
        if not client.nthreads():
            try:
                client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
            except TimeoutError:
                raise ConnectionError(f"The Dask scheduler at {self._scheduler} has no workers.") from None
        return sorted(client.nthreads())

    def _submit(
        self, function: Callable[..., Any], items: Iterable[Any], shared: tuple, spread: bool
    ) -> list[_Resident]:
        client = self._connected()
        with self._lock:
            addresses = self._addresses(client)
            inputs = [self._broadcast(client, value) for value in shared]
        residents = []
        for place, item in enumerate(items):
            own = item.result if isinstance(item, _Resident) else _Box(item)
            # Work on a resident result goes to where that lies; what is to stay is dealt out evenly.
            placement = {"workers": [addresses[place % len(addresses)]], "allow_other_workers": True} if spread else {}
            residents.append(
                _Resident(client.submit(_call, _Box(function), own, *inputs, pure=False, **placement), inputs)
            )
        return residents

    def _broadcast(self, client: Client, value: Any) -> Future:
        """Send a value to every worker; the mission, which is large and never changes, only once."""
        if self._mission and self._mission[0] is value and self._mission[1].status == "finished":
            return self._mission[1]
        (future,) = client.scatter([_Box(value)], broadcast=True, direct=True, hash=False)
        if isinstance(value, Mission):
            self._mission = value, future
        return future
