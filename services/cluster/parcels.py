"""How values travel to a Dask cluster's workers and back."""

import io
import pickle
import threading
from collections.abc import Callable
from typing import Any, SupportsIndex

import numpy as np
from dask.sizeof import sizeof
from distributed import Client, Future

from agis.instrument.mission import InstrumentSolution, Mission
from agis.parallel.workers import Lasting

_IN_BAND = 4  # the last pickle protocol that always copies arrays
_LARGE_ARRAY_BYTES = 2**19
_WORDS_IN_A_PAGE = 64


class Box:
    """A value that Dask moves whole. It arrives as ordinary arrays, on which kernels give the same bits."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return sizeof(self.value)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Callable[..., "Box"], tuple[Any]]:
        packed = _packed(self.value)
        # A buffer passes through Dask's own pickle without another copy.
        return _unpack, (pickle.PickleBuffer(packed) if int(protocol) > _IN_BAND else packed,)


class _WithoutZeros(pickle.Pickler):
    """Leaves out a large array's pages of zeros. The sums of step 6 have little else."""

    def reducer_override(self, value: Any) -> Any:
        if not (type(value) is np.ndarray and value.dtype.kind == "f" and value.nbytes >= _LARGE_ARRAY_BYTES):
            return NotImplemented
        pages, rest = _pages_of(np.ascontiguousarray(value))
        is_filled = np.bitwise_or.reduce(pages, axis=1) != 0
        if is_filled.mean() > 0.75:
            return NotImplemented
        return _with_zeros, (value.shape, value.dtype, is_filled, pages[is_filled].tobytes(), rest.tobytes())


def _pages_of(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    content = array.reshape(-1).view(np.uint8)
    whole, rest = np.split(content, [len(content) - len(content) % (8 * _WORDS_IN_A_PAGE)])
    return whole.view(np.uint64).reshape(-1, _WORDS_IN_A_PAGE), rest


def _with_zeros(
    shape: tuple[int, ...], dtype: np.dtype, is_filled: np.ndarray, filled: bytes, end: bytes
) -> np.ndarray:
    array = np.zeros(shape, dtype)
    pages, rest = _pages_of(array)
    pages[is_filled], rest[:] = (
        np.frombuffer(filled, np.uint64).reshape(-1, _WORDS_IN_A_PAGE),
        np.frombuffer(end, np.uint8),
    )
    return array


def _packed(value: Any) -> bytes:
    _WithoutZeros(packed := io.BytesIO(), _IN_BAND).dump(value)
    return packed.getvalue()


def _unpack(packed: bytes) -> Box:
    return Box(pickle.loads(packed))


def _assemble(packed: bytes, *arrays: Box) -> Box:
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    unpickler.persistent_load = lambda number: arrays[number].value  # type: ignore[method-assign]
    return Box(unpickler.load())


class Shelf:
    """Puts values on the cluster for many calls to share. Threads may share one.

    They go as tasks, which the scheduler can run again. Scattered data dies with its workers, and a broadcast that
    meets a worker which has just died never returns.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._lock = client, threading.Lock()
        self._lasting: dict[type, tuple[Any, Future]] = {}
        self._arrays: dict[int, tuple[np.ndarray, Future]] = {}

    def put(self, value: Any) -> Future:
        """A mission, a solution or a `Lasting` value is large and never changes, so it goes only once."""
        kind = next((each for each in (Mission, InstrumentSolution, Lasting) if isinstance(value, each)), None)
        if kind is None:
            return self._send(value)
        with self._lock:
            known, future = self._lasting.get(kind, (None, None))
            if future is None or known is not value or _has_failed(future):
                future = self._send_mission(value) if kind is Mission else self._send(value)
                self._lasting[kind] = value, future
            return future

    def _send(self, value: Any) -> Future:
        return self._client.submit(_unpack, _packed(value), pure=False)

    def _send_mission(self, mission: Mission) -> Future:
        """Most of a mission is its flight, which stays when its weights change."""
        arrays: dict[int, tuple[np.ndarray, Future]] = {}

        def number_of(value: Any) -> int | None:
            if not (isinstance(value, np.ndarray) and value.nbytes >= _LARGE_ARRAY_BYTES):
                return None
            if id(value) not in arrays:
                sent = self._arrays.get(id(value))
                arrays[id(value)] = sent if sent and not _has_failed(sent[1]) else (value, self._send(value))
            return list(arrays).index(id(value))

        pickler = pickle.Pickler(packed := io.BytesIO(), _IN_BAND)
        pickler.persistent_id = number_of  # type: ignore[method-assign]
        pickler.dump(mission)
        self._arrays = arrays
        return self._client.submit(_assemble, packed.getvalue(), *(sent for _, sent in arrays.values()), pure=False)


def _has_failed(future: Future) -> bool:
    return future.status in ("cancelled", "error")
