"""Between NumPy records and named columns."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa


def columns_of(records: np.ndarray) -> dict[str, np.ndarray]:
    return {name: records[name] for name in records.dtype.names or ()}


def records_of(columns: Mapping[str, np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Gather the columns that a record type names."""
    names = dtype.names or ()
    records = np.empty(len(columns[names[0]]), dtype=dtype)
    for name in names:
        records[name] = columns[name]
    return records


def in_one_piece(column: pa.ChunkedArray) -> pa.Array:
    """Return a column as one array, without the copy that Arrow makes even of a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
