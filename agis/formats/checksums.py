"""Checksums of files, of records, and of a table's rows whatever their format and order."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.formats.writers.cells import as_ascii, byte_cells, is_list, offsets_and_elements, plain_batch

_ROWS_AT_A_TIME = 20_000
_MODULUS = 2**256
_NULL_INTEGER = np.iinfo(np.int64).min


class Checksum(NamedTuple):
    n_rows: int = 0
    value: str = "0" * 64

    @classmethod
    def total(cls, parts: Iterable["Checksum"]) -> Self:
        """Return `of_rows` for a whole table, given that of each of its parts."""
        n_rows, value = 0, 0
        for part in parts:
            n_rows += part.n_rows
            value += int(part.value, 16)
        return cls(n_rows, f"{value % _MODULUS:064x}")

    @classmethod
    def of_rows(cls, table: pa.Table) -> Self:
        """Return the sum, modulo 2²⁵⁶, of each row's SHA-256, which covers the columns' names too.

        Numbers count as 64-bit ones, NaN as null, and a null text or array as an empty one. No format loses more.
        """
        names, value = hashlib.sha256("\0".join(map(as_ascii, table.column_names)).encode()).digest(), 0
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            rows = _row_bytes(plain_batch(table.slice(start, _ROWS_AT_A_TIME)))
            value += sum(int.from_bytes(hashlib.sha256(names + row).digest()) for row in rows)
        return cls(len(table), f"{value % _MODULUS:064x}")

    @classmethod
    def of_records(cls, records: np.ndarray) -> Self:
        """Return the SHA-256 of the bytes of records that have no padding. See `with_one_nan`."""
        return cls(len(records), hashlib.sha256(np.ascontiguousarray(records).view(np.uint8).data).hexdigest())


def with_one_nan(records: np.ndarray) -> np.ndarray:
    """Return records in which every NaN has the same bits, as it will have when it comes back from the catalogue."""
    records = records.copy()
    for column in (records[name] for name in records.dtype.names or () if records.dtype[name].kind == "f"):
        column[np.isnan(column)] = np.nan
    return records


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _words(values: pa.Array) -> np.ndarray:
    """Return eight bytes for each number or flag."""
    if not pa.types.is_floating(values.type):
        return values.cast(pa.int64()).fill_null(_NULL_INTEGER).to_numpy().astype("<i8", copy=False)
    numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(numbers), np.nan, numbers).astype("<f8", copy=False).view("<i8")


def _row_bytes(batch: pa.RecordBatch) -> list[bytes]:
    """Return each row as a word for each column, followed by the texts and arrays whose lengths those words give."""
    words, tails = [], []
    for column in batch.columns:
        if is_list(column.type):
            offsets, elements = offsets_and_elements(column)
            tails.append(byte_cells(_words(elements), 8 * offsets))
        elif pa.types.is_string(column.type):
            text = column.fill_null("")
            if not pc.all(pc.ascii_is_printable(text)).as_py():
                text = pa.array(map(as_ascii, text.to_pylist()), pa.string())
            tails.append(pc.ascii_trim(text, " ").cast(pa.large_binary()))
        else:
            words.append(_words(column))
            continue
        words.append(_words(pc.binary_length(tails[-1])))
    heads = byte_cells(np.column_stack(words), 8 * len(words) * np.arange(len(batch) + 1))
    return pc.binary_join_element_wise(heads, *tails, pa.scalar(b"", pa.large_binary())).to_pylist()
