"""Tables in JSON: the results of TAP services, and what pandas writes as records, columns or `split`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.matching.headings import Heading
from agis.formats.matching.request import Request
from agis.formats.text import text_blocks

_LISTS_OF_COLUMNS = ("metadata", "columns", "fields")
_BYTES_PER_CELL = 32


def json_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    limits.check_whole(origin, path.stat().st_size)
    text = "".join(text_blocks(path, origin, longest_line=limits.WHOLE_FILE_BYTES))
    headings, rows = _table_in(json.loads(text), origin, len(text))
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list | tuple) or len(row) != len(headings):
            raise InputError(f"{origin}: row {number} does not have a cell for each of the {len(headings)} columns.")
    layout = request.layout(origin, headings)
    arrays = {place: _column([row[place] for row in rows]) for place in layout.wanted}
    yield from layout.batch(arrays, len(rows)).in_batches(batch_rows)


def _table_in(document: Any, origin: str, size_bytes: int) -> tuple[list[Heading], list[Any]]:
    if isinstance(document, list):
        document = {"data": document}
    if isinstance(document, dict) and isinstance(rows := document.get("data"), list):
        described: list[Any] = next(
            (document[key] for key in _LISTS_OF_COLUMNS if isinstance(document.get(key), list)), []
        )
        headings = list(map(_heading, described))
        if rows and all(isinstance(row, dict) for row in rows):
            headings = headings or list(map(Heading, dict.fromkeys(name for row in rows for name in row)))
            limits.check_column_count(origin, len(headings))
            limits.check_unpacked(origin, _BYTES_PER_CELL * len(headings) * len(rows), size_bytes)
            rows = [[row.get(each.name) for each in headings] for row in rows]
        if headings:
            return headings, rows
    elif isinstance(document, dict) and all(isinstance(each, list | dict) for each in document.values()):
        columns = [list(each.values()) if isinstance(each, dict) else each for each in document.values()]
        return list(map(Heading, document)), list(zip(*columns, strict=True))
    raise InputError(f"{origin}: it is JSON, but not a table with named columns, such as a TAP service returns.")


def _heading(described: Any) -> Heading:
    if not isinstance(described, dict):
        return Heading(str(described))
    name, unit, ucd = (str(described.get(key) or "") for key in ("name", "unit", "ucd"))
    return Heading(name, unit, ucd).described(described.get("description"))


def _column(cells: list[Any]) -> pa.Array:
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        # As text, a cell that is out of place is refused with its row.
        return pa.array([cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in cells])
