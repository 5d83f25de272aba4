"""Where the equations stay between iterations: in memory up to a budget, and beyond it on disk."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Generic, NamedTuple, NoReturn, TypeVar

import numpy as np
import psutil
from xxhash import xxh3_64, xxh3_64_intdigest

Item = TypeVar("Item")
_ALIGNMENT = 64
# Dask starts to spill at 60% of a worker's limit, and pauses it at 80%.
_USABLE_SHARE_OF_PROCESS = 0.5


class Budget(NamedTuple):
    bytes: float = float("inf")
    folder: Path | None = None  # for what does not fit; by default the system's temporary folder
    process_limit_bytes: float = float("inf")  # of the process that holds the store, with all else that it holds

    def share(self, parts: float) -> "Budget":
        return self._replace(bytes=self.bytes / parts)

    def allows(self, held_bytes: int) -> bool:
        """Say whether a store may hold this much, which this process has in memory by now."""
        usable_bytes = _USABLE_SHARE_OF_PROCESS * self.process_limit_bytes
        return held_bytes <= self.bytes and psutil.Process().memory_info().rss <= usable_bytes


class _OnDisk(NamedTuple):
    header: bytes
    start: int
    sizes: list[int]
    checksum: int


class BlockStore(Generic[Item]):
    """Nested tuples of arrays, given back in order. Its file has no name, so a killed process leaves nothing."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._held_bytes = budget, 0
        self._items: list[Any] = []
        self._file: IO[bytes] | None = None

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def __sizeof__(self) -> int:
        return self._held_bytes

    def __reduce__(self) -> NoReturn:
        # Dask, short of memory, would read the whole file in order to spill it. It keeps what it cannot pickle.
        raise TypeError("A BlockStore stays in the process that filled it.")

    def append(self, item: Item) -> None:
        buffers: list[pickle.PickleBuffer] = []
        header = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        sizes = [buffer.raw().nbytes for buffer in buffers]
        if not any(sizes) or self._budget.allows(self._held_bytes + sum(sizes)):
            self._held_bytes += sum(sizes)
            self._items.append(item)
            return
        self._file = self._file or tempfile.TemporaryFile(dir=self._budget.folder)  # noqa: SIM115
        start, checksum = self._file.seek(-self._file.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR), xxh3_64()
        for buffer, size in zip(buffers, sizes, strict=True):
            for piece in (buffer.raw(), memoryview(bytes(-size % _ALIGNMENT))):
                self._file.write(piece)
                checksum.update(piece)
        self._file.flush()
        self._items.append(_OnDisk(header, start, sizes, checksum.intdigest()))

    def __iter__(self) -> Iterator[Item]:
        return (self._read(item) if isinstance(item, _OnDisk) else item for item in self._items)

    def _read(self, item: _OnDisk) -> Item:
        assert self._file
        starts = np.cumsum([0, *(size + -size % _ALIGNMENT for size in item.sizes)])
        # A private map spares a copy, and gives arrays of the writable type that the kernels are compiled for.
        content = memoryview(mmap.mmap(self._file.fileno(), starts[-1], access=mmap.ACCESS_COPY, offset=item.start))
        if xxh3_64_intdigest(content) != item.checksum:
            raise OSError(f"A temporary file in {self._budget.folder or tempfile.gettempdir()} is damaged.")
        return pickle.loads(
            item.header, buffers=[content[at : at + size] for at, size in zip(starts, item.sizes, strict=False)]
        )
