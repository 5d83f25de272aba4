"""The rows of a VOTable in TABLEDATA."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.errors import InputError
from agis.formats.readers.votable_header import STORED, Declared, Field, Walk
from agis.formats.writers.cells import offsets_and_elements

_MOST_CHARACTERS = 2**23
_NULL_WORDS = pa.array(["", "?", "nan", "null", "--"])
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


class TextRows:
    def __init__(self, walk: Walk, table: Declared, wanted: Sequence[int], origin: str, batch_rows: int) -> None:
        self._parser, self._fields, self._wanted, self._origin = walk.parser, table.fields, wanted, origin
        self._rows, self._row, self._pieces = list[list[str]](), list[str](), list[str]()
        self._batch_rows, self._n_rows, self._characters = batch_rows, 0, 0

    def start(self, tag: str) -> None:
        if tag == "TD":
            self._parser.CharacterDataHandler = self._pieces.append

    def end(self, tag: str) -> None:
        if tag == "TD":
            self._parser.CharacterDataHandler = None
            self._row.append("".join(self._pieces))
            self._pieces.clear()
        elif tag == "TR":
            self._n_rows += 1
            if len(self._row) != len(self._fields):
                counts = f"{len(self._row)} cells, and the table has {len(self._fields)} columns"
                raise InputError(f"{self._origin}: row {self._n_rows} has {counts}.")
            self._rows.append([self._row[place] for place in self._wanted])
            self._characters += sum(map(len, self._rows[-1]))
            self._row.clear()

    def ready(self, is_last: bool) -> Iterator[tuple[dict[int, pa.Array], int]]:
        if is_last or len(self._rows) >= self._batch_rows or self._characters > _MOST_CHARACTERS:
            rows, self._rows, self._characters = self._rows, [], 0
            for first in range(0, max(len(rows), 1), self._batch_rows):
                some = rows[first : first + self._batch_rows]
                cells = (pa.array([row[n] for row in some], pa.string()) for n in range(len(self._wanted)))
                yield (
                    {place: _column(self._fields[place], own) for place, own in zip(self._wanted, cells, strict=True)},
                    len(some),
                )


def texts_of(cell: str, field: Field) -> str | list[str]:
    """Return a cell of characters as one text, or as the several of an array."""
    if not field.is_array:
        return cell.partition("\0")[0].strip()
    width = max(field.shape[0], 1)
    return [cell[first : first + width].partition("\0")[0].strip() for first in range(0, len(cell), width)]


def _column(field: Field, cells: pa.Array) -> pa.Array:
    if field.is_text:
        kind = pa.large_list(pa.string()) if field.is_array else pa.string()
        return pa.array([texts_of(cell, field) for cell in cells.to_pylist()], kind)
    text = pc.ascii_lower(pc.ascii_trim_whitespace(cells))
    if not field.is_array:
        return _values(field, text)
    if field.datatype == "bit":
        text = pc.replace_substring_regex(text, r"(\S)", r"\1 ")
    # Some programs part the elements by commas.
    text = pc.ascii_trim_whitespace(pc.replace_substring(text, ",", " "))
    lists = pc.ascii_split_whitespace(pc.if_else(pc.equal(text, ""), None, text))
    offsets, words = offsets_and_elements(lists)
    return pa.LargeListArray.from_arrays(offsets, _values(field, words))


def _values(field: Field, words: pa.Array) -> pa.Array:
    """Words that are not of the declared type stay text, and are refused with their row if they are needed."""
    words = pc.if_else(pc.is_in(words, _NULL_WORDS), None, pc.ascii_ltrim(words, "+"))
    if field.datatype in ("boolean", "bit"):
        places = pc.index_in(words, pa.array(list(_FLAGS)))
        return pa.array(list(_FLAGS.values())).take(places) if places.null_count == words.null_count else words
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        kind = pa.from_numpy_dtype(np.dtype(STORED[field.datatype]).newbyteorder("="))
        values = words.cast(kind)
        null = null_value(field)
        return values if null is None else pc.if_else(pc.equal(values, pa.scalar(null, kind)), None, values)
    return words


def null_value(field: Field) -> float | None:
    """Return the number that a field declares to stand for null, if its type can hold it."""
    kind, text = np.dtype(STORED[field.datatype]), (field.null or "").strip()
    with suppress(ValueError, OverflowError):
        return kind.type(float(text) if kind.kind == "f" else int(text, 16 if "x" in text else 10)).item()
    return None
