"""Where the equations stay between iterations: in memory up to a budget, and beyond it on disk."""

import os
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Generic, NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item")
_ALIGNMENT = 64


class Budget(NamedTuple):
    bytes: float = float("inf")
    folder: Path | None = None  # for what does not fit; by default the system's temporary folder

    def share(self, parts: int) -> "Budget":
        return Budget(self.bytes / parts, self.folder)


class _OnDisk(NamedTuple):
    header: bytes
    start: int
    sizes: list[int]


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
        # Dask goes by this when it decides whether to move the store or the work.
        return self._held_bytes + (self._file.tell() if self._file else 0)

    def __reduce__(self) -> tuple:
        # Dask may move a store to another worker, which has no use for our file.
        return BlockStore, (self._budget,), None, iter(self)

    def append(self, item: Item) -> None:
        buffers: list[pickle.PickleBuffer] = []
        header = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        sizes = [buffer.raw().nbytes for buffer in buffers]
        if self._held_bytes + sum(sizes) <= self._budget.bytes:
            self._held_bytes += sum(sizes)
            self._items.append(item)
            return
        self._file = self._file or tempfile.TemporaryFile(dir=self._budget.folder)  # noqa: SIM115
        self._items.append(_OnDisk(header, self._file.tell(), sizes))
        for buffer, size in zip(buffers, sizes, strict=True):
            self._file.writelines((buffer.raw(), bytes(-size % _ALIGNMENT)))
        self._file.flush()

    def extend(self, items: Iterator[Item]) -> None:
        for item in items:
            self.append(item)

    def __iter__(self) -> Iterator[Item]:
        return (self._read(item) if isinstance(item, _OnDisk) else item for item in self._items)

    def _read(self, item: _OnDisk) -> Item:
        assert self._file
        starts = np.cumsum([0, *(size + -size % _ALIGNMENT for size in item.sizes)])
        content, done = np.empty(starts[-1], np.uint8), 0
        while done < len(content):
            done += os.preadv(self._file.fileno(), [content[done:].data], item.start + done)
        return pickle.loads(
            item.header, buffers=[content[at : at + size].data for at, size in zip(starts, item.sizes, strict=False)]
        )
