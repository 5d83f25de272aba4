"""The rows of a VOTable in BINARY or BINARY2 (VOTable 1.4, Sects. 5.3 and 5.4).

A row is its cells one after the other, in big-endian order. A cell of variable length begins with a 32-bit count,
and a row of BINARY2 with a bit for each cell that is null.
"""

import binascii
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pybase64

from agis.errors import InputError
from agis.formats import limits
from agis.formats.readers.votable_header import STORED, Declared, Field, Walk
from agis.formats.readers.votable_text import null_value, texts_of
from agis.numerics.kernel import kernel, read_only, unsigned

_BATCH_BYTES = 2**24
_MOST_CELLS = 2**21
_VARIES = -1
_TRUE, _FALSE = (np.isin(np.arange(256), list(letters)) for letters in (b"Tt1", b"Ff0"))


class _Format(NamedTuple):
    """For each field: its elements or _VARIES, the elements in one count, the bits in one, and the most allowed."""

    flag_bytes: int
    elements: np.ndarray
    per_count: np.ndarray
    bits: np.ndarray
    most: np.ndarray


class _Places(NamedTuple):
    """Where each row begins; and by field and row, where a cell's elements begin and how many they are."""

    rows: np.ndarray
    starts: np.ndarray
    counts: np.ndarray


@kernel
def _locate(data: np.ndarray, form: _Format, out: _Places) -> tuple[int, int, int]:
    """Return the number of whole rows, their bytes, and the field whose count is absurd, or −1."""
    at = 0
    for row in range(len(out.rows)):
        out.rows[row] = at
        at += form.flag_bytes
        for field in range(len(form.elements)):
            count = form.elements[field]
            if count == _VARIES:
                if at + 4 > len(data):
                    return row, out.rows[row], -1
                count = 0
                for byte in range(4):
                    count = count * 256 + data[at + byte]
                count, at = count * form.per_count[field], at + 4
                if count > form.most[field]:
                    return row, out.rows[row], field
            out.starts[field, row], out.counts[field, row] = at, count
            at += (count * form.bits[field] + 7) // 8
        if at > len(data) or at == out.rows[row]:
            return row, out.rows[row], -1
    return len(out.rows), at, -1


@kernel
def _gather(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> None:
    at = 0
    for row in range(len(starts)):
        start = starts[row]
        for byte in range(lengths[row]):
            out[unsigned(at + byte)] = data[unsigned(start + byte)]
        at += lengths[row]


def _bits(field: Field, is_from_astropy: bool) -> int:
    is_packed = field.datatype == "bit" and not (is_from_astropy and field.varies and not field.shape)
    return 1 if is_packed else 8 * np.dtype(STORED[field.datatype]).itemsize


class BinaryRows:
    def __init__(self, walk: Walk, table: Declared, wanted: Sequence[int], origin: str, batch_rows: int) -> None:
        self._walk, self._fields, self._wanted, self._origin = walk, table.fields, wanted, origin
        self._batch_rows = min(batch_rows, _MOST_CELLS // max(len(table.fields), 1) + 1)
        self._pieces, self._n_bytes, self._letters, self._n_rows = list[bytes](), 0, b"", 0
        self._form = _Format(
            (len(table.fields) + 7) // 8 if table.encoding == "BINARY2" else 0,
            *np.array(
                [
                    [_VARIES if field.varies else math.prod(field.shape) for field in table.fields],
                    [math.prod(field.shape) if table.is_from_astropy else 1 for field in table.fields],
                    [_bits(field, table.is_from_astropy) for field in table.fields],
                    [limits.LINE_BYTES if field.is_text else limits.ARRAY_LENGTH for field in table.fields],
                ],
                np.int64,
            ),
        )

    def start(self, tag: str) -> None:
        if tag == "STREAM":
            self._walk.stream_to(self._decode)

    def end(self, tag: str) -> None:
        if tag == "STREAM" and self._letters:
            self._decode(b"=" * (-len(self._letters) % 4))

    def _decode(self, text: bytes) -> None:
        letters = self._letters + text.replace(b"\n", b"")
        if any(space in letters for space in (b" ", b"\r", b"\t")):
            letters = letters.translate(None, b" \r\t")
        whole = len(letters) - len(letters) % 4
        try:
            self._pieces.append(pybase64.b64decode(memoryview(letters)[:whole], validate=True))
        except binascii.Error:
            raise InputError(f"{self._origin}: its stream is damaged, and is no longer base64.") from None
        self._letters, self._n_bytes = letters[whole:], self._n_bytes + len(self._pieces[-1])

    def ready(self, is_last: bool) -> Iterator[tuple[dict[int, pa.Array], int]]:
        if not is_last and self._n_bytes < _BATCH_BYTES:
            return
        data = read_only(np.frombuffer(b"".join(self._pieces), np.uint8))
        while True:
            capacity = min(self._batch_rows, len(data) + 1)
            places = _Places(np.empty(capacity, np.int64), *np.empty((2, len(self._fields), capacity), np.int64))
            n_rows, n_bytes, absurd = _locate(data, self._form, places)
            if absurd >= 0:
                where = f"{self._origin}, column `{self._fields[absurd].heading.name}`"
                what = f"the cell in row {self._n_rows + n_rows + 1} is damaged or has too many elements"
                raise limits.beyond(where, what, f"{self._form.most[absurd]:,}")
            if is_last and n_rows < capacity and n_bytes < len(data):
                raise InputError(f"{self._origin}: its stream ends within row {self._n_rows + n_rows + 1}.")
            if n_rows or is_last:
                yield {place: self._column(data, places, place, n_rows) for place in self._wanted}, n_rows
            data, self._n_rows = data[n_bytes:], self._n_rows + n_rows
            if n_rows < capacity:
                break
        self._pieces, self._n_bytes = [data.tobytes()], 0

    def _column(self, data: np.ndarray, places: _Places, place: int, n_rows: int) -> pa.Array:
        field, counts = self._fields[place], places.counts[place, :n_rows]
        lengths = (counts * self._form.bits[place] + 7) // 8
        stored = np.empty(lengths.sum(), np.uint8)
        _gather(data, places.starts[place, :n_rows], lengths, stored)
        is_null = np.zeros(n_rows, bool)
        if self._form.flag_bytes:
            is_null = data[places.rows[:n_rows] + place // 8] & (0x80 >> place % 8) > 0
        if field.is_text:
            return _texts(field, stored.tobytes(), lengths, is_null)
        if self._form.bits[place] == 1 and field.is_array:
            in_cell = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            stored = np.unpackbits(stored)[np.repeat(8 * (np.cumsum(lengths) - lengths), counts) + in_cell]
        if not field.is_array:
            return _values(field, stored, is_null)
        elements = _values(field, stored, np.repeat(is_null, counts) if is_null.any() else False)
        return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(counts)], elements)


def _texts(field: Field, stored: bytes, lengths: np.ndarray, is_null: np.ndarray) -> pa.Array:
    encoding, ends = "utf-8" if field.datatype == "char" else "utf-16-be", np.cumsum(lengths).tolist()
    cells = [
        texts_of(stored[start:end].decode(encoding, "replace"), field)
        for start, end in zip([0, *ends], ends, strict=False)
    ]
    return pa.array(cells, pa.large_list(pa.string()) if field.is_array else pa.string(), mask=is_null)


def _values(field: Field, stored: np.ndarray, is_null: np.ndarray | bool) -> pa.Array:
    if field.datatype == "boolean":
        values = _TRUE[stored]
        is_null = is_null | ~(values | _FALSE[stored])
    elif field.datatype == "bit":
        # astropy sets another bit of a lone bit's byte than the standard does.
        values = stored > 0
    else:
        kind = np.dtype(STORED[field.datatype])
        values = stored.view(kind).astype(kind.newbyteorder("="))
        if kind.kind == "c":
            values = values.astype(str)  # Arrow has no complex numbers
        elif kind.kind == "f":
            is_null = is_null | np.isnan(values)
        if kind.kind != "c" and (null := null_value(field)) is not None:
            is_null = is_null | (values == null)
    return pa.array(values, mask=is_null if np.any(is_null) else None)
