"""More records than fit in memory, given back in order of an integer field."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from agis.formats.durable import naming_a_full_disk

_IN_MEMORY_BYTES = 2**24
_INDEX_STEP = 256  # rows


class _Run(NamedTuple):
    start: int
    length: int
    sampled_ids: np.ndarray
    last_id: int


def _merged(parts: list[np.ndarray], dtype: np.dtype, key: str) -> np.ndarray:
    records = np.frombuffer(bytearray().join(np.ascontiguousarray(part).view(np.uint8).data for part in parts), dtype)
    return records.take(np.argsort(records[key], kind="stable"))


class SortedRuns:
    """Sorts what it is given in runs, and merges them. Its file has no name, so a killed process leaves nothing."""

    def __init__(self, dtype: np.dtype, folder: Path | None = None, key: str = "source_id") -> None:
        self._key, self._folder = key, folder or Path(tempfile.gettempdir())
        self._dtype, self._runs, self._count = dtype, list[_Run](), 0
        self._pending, self._pending_bytes = list[np.ndarray](), 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder) if folder else None)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._file.close()

    def add(self, records: np.ndarray) -> None:
        self._pending.append(records)
        self._pending_bytes += records.nbytes
        if self._pending_bytes >= _IN_MEMORY_BYTES:
            self._end_run()

    def _end_run(self) -> None:
        """Runs must be long: where identifiers come in no order, every chunk reads a part of every run."""
        records, self._pending, self._pending_bytes = _merged(self._pending, self._dtype, self._key), [], 0
        if len(ids := records[self._key]):
            self._runs.append(_Run(self._count, len(records), ids[::_INDEX_STEP].copy(), ids[-1]))
            self._file.seek(self._count * self._dtype.itemsize)
            with naming_a_full_disk(self._folder):
                self._file.write(records.view(np.uint8).data)
                self._file.flush()
            self._count += len(records)

    def chunks(self, rows: int) -> Iterator[np.ndarray]:
        """Yield about `rows` records at a time, with all those of one key in one chunk, in the order given."""
        self._end_run()
        if not self._runs:
            return
        index = np.sort(np.concatenate([run.sampled_ids for run in self._runs]))
        lows = np.unique(index[:: max(rows // _INDEX_STEP, 1)])
        first_id, last_id = np.array([(run.sampled_ids[0], run.last_id) for run in self._runs]).T
        for low, high in zip(lows, [*(lows[1:] - 1), last_id.max()], strict=True):
            parts = [
                self._between(self._runs[i], low, high) for i in np.flatnonzero((first_id <= high) & (last_id >= low))
            ]
            yield _merged(parts, self._dtype, self._key)

    def _between(self, run: _Run, low: int, high: int) -> np.ndarray:
        first = max(int(np.searchsorted(run.sampled_ids, low)) - 1, 0) * _INDEX_STEP
        stop = min(int(np.searchsorted(run.sampled_ids, high, side="right")) * _INDEX_STEP, run.length)
        self._file.seek((run.start + first) * self._dtype.itemsize)
        records = np.frombuffer(self._file.read((stop - first) * self._dtype.itemsize), self._dtype)
        return records[np.searchsorted(records[self._key], low) : np.searchsorted(records[self._key], high, "right")]
