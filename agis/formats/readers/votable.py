"""VOTables in bounded memory. astropy reads them whole, and makes a Python object of every array cell."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from agis.formats.columns import Columns
from agis.formats.matching.request import Request
from agis.formats.readers.votable_header import Walk, doubt_if_cut_short, local_name, tables_in
from agis.formats.readers.votable_text import TextRows


class Rows(Protocol):
    """Takes in a table's data as the walk comes upon them."""

    def start(self, tag: str) -> None: ...

    def end(self, tag: str) -> None: ...

    def ready(self, is_last: bool) -> Iterator[tuple[dict[int, pa.Array], int]]:
        """Yield the wanted columns of the rows so far, by their places, and the number of these rows."""


def votable_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    with path.open("rb") as file:
        tables = tables_in(file, origin, path.stat().st_size)
        number = request.pick_table(origin, [[field.heading for field in each.fields] for each in tables])
        table, walk = tables[number], Walk(origin)
        layout = request.layout(origin, [field.heading for field in table.fields])
        doubt_if_cut_short(layout.account, table.statuses)
        if table.encoding.startswith("BINARY"):
            # Only now, as it loads numba.
            from agis.formats.readers.votable_binary import BinaryRows

            rows: Rows = BinaryRows(walk, table, layout.wanted, origin, batch_rows)
        else:
            rows = TextRows(walk, table, layout.wanted, origin, batch_rows)
        _pass_on(walk, number, rows)
        file.seek(0)
        first_row = 0
        for is_last in _flagged(walk.steps(file)):
            for arrays, n_rows in rows.ready(is_last):
                if n_rows or not first_row:
                    yield layout.batch(arrays, n_rows, first_row)
                first_row += n_rows


def _flagged(steps: Iterator[None]) -> Iterator[bool]:
    yield from (False for _ in steps)
    yield True


def _pass_on(walk: Walk, number: int, rows: Rows) -> None:
    """Give `rows` the elements of the table at this place, and skip the streams of the others."""
    current = -1

    def start(tag: str, _: object) -> None:
        nonlocal current
        tag = local_name(tag)
        current += tag == "TABLE"
        if current == number:
            rows.start(tag)
        elif tag == "STREAM":
            walk.stream_to(len)

    def end(tag: str) -> None:
        tag = local_name(tag)
        if tag == "STREAM":
            walk.stream_to(None)
        if current == number:
            rows.end(tag)

    walk.parser.StartElementHandler, walk.parser.EndElementHandler = start, end
