"""A first pass over a table, for the formats whose header tells what only the last row settles."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.errors import InputError
from agis.formats.writers.cells import is_list, numpy_type, offsets_and_elements
from agis.formats.writers.labels import REFERENCE_EPOCH, stamped_meta

_ROWS_AT_A_TIME = 20_000
_NULL_CANDIDATES = 256


@dataclass
class Extent:
    """What a column holds, over all rows."""

    column: pa.Field
    longest: int = 0  # elements in a cell, or characters
    n_elements: int = 0
    is_ascii: bool = True
    has_nulls: bool = False
    lowest_taken: set[int] = field(default_factory=set)

    def add(self, values: pa.Array) -> None:
        if is_list(values.type):
            offsets, values = offsets_and_elements(values)
            self.longest = max(self.longest, int(np.diff(offsets).max(initial=0)))
        self.n_elements += len(values)
        self.has_nulls |= values.null_count > 0
        if pa.types.is_string(values.type):
            self.is_ascii &= pc.all(pc.string_is_ascii(values), min_count=0).as_py()
            self.longest = max(self.longest, pc.max(pc.utf8_length(values)).as_py() or 0)
        elif pa.types.is_integer(values.type):
            is_low = pc.less(values, np.iinfo(numpy_type(values.type)).min + _NULL_CANDIDATES)
            self.lowest_taken.update(values.filter(is_low).unique().to_pylist())

    @property
    def null(self) -> int | None:
        """The value that stands for a null integer, if one is needed. It is one that does not occur."""
        if not (self.has_nulls and numpy_type(self.column.type).kind == "i"):
            return None
        lowest = int(np.iinfo(numpy_type(self.column.type)).min)
        if not (free := set(range(lowest, lowest + _NULL_CANDIDATES)) - self.lowest_taken):
            raise InputError(f"Column `{self.column.name}` leaves no value to stand for null. Write Parquet instead.")
        return min(free)

    def big_endian(self, values: pa.Array, null_flag: bytes) -> np.ndarray:
        """Return numbers or flags as both FITS and VOTable store them."""
        if pa.types.is_boolean(values.type):
            letters = pc.if_else(values, pa.scalar(ord("T"), pa.uint8()), pa.scalar(ord("F"), pa.uint8()))
            return letters.fill_null(ord(null_flag)).to_numpy()
        filled = values.fill_null(np.nan if pa.types.is_floating(values.type) else self.null or 0)
        return filled.to_numpy().astype(numpy_type(values.type).newbyteorder(">"))


class Survey(NamedTuple):
    extents: list[Extent]
    n_rows: int
    meta: dict[str, str]
    batches: Callable[[], Iterator[pa.RecordBatch]]


@contextmanager
def surveyed(batches: Iterator[pa.RecordBatch], folder: Path) -> Iterator[Survey]:
    """The rows wait in a file in `folder`, so memory does not grow with them."""
    first = next(batches)
    extents, n_rows, epochs = list(map(Extent, first.schema)), 0, set[float]()
    with tempfile.TemporaryFile(dir=folder) as spool:
        with pa.ipc.new_stream(spool, first.schema) as stream:
            for whole in chain([first], batches):
                for start in range(0, len(whole), _ROWS_AT_A_TIME):
                    stream.write_batch(whole.slice(start, _ROWS_AT_A_TIME))
                for extent, column in zip(extents, whole.columns, strict=True):
                    extent.add(column)
                if "ref_epoch" in whole.schema.names:
                    epochs.update(whole["ref_epoch"].drop_null().unique()[:2].to_pylist())
                n_rows += len(whole)

        def again() -> Iterator[pa.RecordBatch]:
            spool.seek(0)
            yield from pa.ipc.open_stream(spool)

        shared_epoch = {REFERENCE_EPOCH: str(min(epochs))} if len(epochs) == 1 else {}
        yield Survey(extents, n_rows, shared_epoch | stamped_meta(first.schema), again)
