"""Tables in text: CSV with any separator, columns parted by spaces, and ECSV. Every cell is read as text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.matching.headings import Heading
from agis.formats.matching.request import Layout, Request
from agis.formats.readers.astropy_header import described_headings, holds_objects
from agis.formats.readers.memory import rebuilt_by_astropy
from agis.formats.readers.text_header import NOT_A_ROW, SPACES, Header, cells_of, find_header, is_comment
from agis.formats.text import text_blocks, where_is

_EMPTY_ROW = re.compile(r'\n[ \t,;|"]*\n')
_ECSV_HEADER = re.compile(r"(?:[ \t]*(?:#.*)?\n)*")
_LINES_OF_OPENING = 20_000
_ROWS_OF_A_REBUILT_BATCH = 40_000
_LINES_NEAR_THE_HEADER = 50
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|] ?)"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+"(?:[,;\t|]|$)')


def _only_rows(block: str) -> str:
    # The full search costs more than parsing the block, and most blocks have nothing to find.
    edges = f"\n{block[:10_000]}{block[-10_000:]}"
    is_plain = "#" not in block and not ("---" in edges or "===" in edges or _EMPTY_ROW.search(edges))
    return block if is_plain and not _EMPTY_ROW.search(block) else NOT_A_ROW.sub("", block)


def csv_batches(path: Path, origin: str, request: Request, unheaded: Sequence[str] = ()) -> Iterator[Columns]:
    """`unheaded` names the columns of a table that has only numbers, parted by spaces, and no header."""
    blocks = text_blocks(path, origin)
    *lines, rest = next(blocks, "").split("\n", _LINES_OF_OPENING)
    _join_quoted_breaks(lines)
    known, header = find_header([line.replace("\n", " ") for line in lines], origin, request)
    if unheaded and not known and _has_no_header(lines, header, unheaded, origin):
        header = Header(list(map(Heading, unheaded)), SPACES, 0)
    layout = replace(request.layout(origin, header.headings), decimal_comma=header.separator != ",")
    if not header.n_lines:
        layout.account.defaults["header"] = ", ".join(unheaded)
    rows = map(_only_rows, chain(["\n".join([*lines[header.n_lines :], rest])], blocks))
    if header.separator == SPACES:
        yield from _parsed(_with_tabs(rows, header, origin), "\t", layout)
    else:
        yield from _parsed(rows, header.separator, layout)


def _join_quoted_breaks(lines: list[str]) -> None:
    """Make one line, in place, of each row near the header that has a line break within a quoted cell."""
    for number in range(_LINES_NEAR_THE_HEADER):
        while number < len(lines) and lines[number].count('"') % 2 and _OPEN_QUOTE.search(lines[number][-10_000:]):
            later = lines[number + 1 : number + _LINES_NEAR_THE_HEADER]
            count = next((n + 1 for n, line in enumerate(later) if '"' in line.replace('""', "")), 0)
            if not (count and _CLOSING_QUOTE.match(later[count - 1])) or is_comment(lines[number]):
                break
            lines[number : number + count + 1] = ["\n".join(lines[number : number + count + 1])]


def _has_no_header(lines: Sequence[str], found: Header, names: Sequence[str], origin: str) -> bool:
    if not all(re.fullmatch(r"[-+\d.eE]+", heading.name) for heading in found.headings):
        return False
    comments = " ".join(filter(is_comment, lines[: found.n_lines]))
    mentioned = [word for word in dict.fromkeys(re.findall(r"\w+", comments.lower())) if word in names and "_" in word]
    if mentioned != sorted(mentioned, key=names.index):
        raise InputError(f"{origin}: its comments name the columns, but not in one line. Put a header above the rows.")
    return True


def _with_tabs(blocks: Iterable[str], header: Header, origin: str) -> Iterator[str]:
    """Turn columns that are parted by runs of spaces into tab-separated ones."""
    names, n_rows = [heading.name for heading in header.headings], 0
    for block in blocks:
        lines = block.split("\n")[:-1]
        is_plain = '"' not in block and not header.spans
        rows = [line.split() if is_plain else cells_of(line, SPACES, header.spans) for line in lines]
        for number, row in enumerate(rows, start=n_rows + 1):
            if len(row) != len(names):
                listed = ", ".join(names)
                raise InputError(
                    f"{origin}: row {number} has {len(row)} values, and needs {len(names)}: {listed:.300}."
                )
        n_rows += len(rows)
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        yield text.getvalue()


def ecsv_batches(path: Path, origin: str, request: Request) -> Iterator[Columns]:
    blocks = text_blocks(path, origin)
    text = next(blocks, "")
    head = _ECSV_HEADER.match(text)[0]  # type: ignore[index]
    comments = [line.strip()[2:] for line in head.split("\n") if line.strip() and not line.strip().startswith("##")]
    if not (comments and comments[0].startswith("%ECSV")):
        raise InputError(f"{origin}: it does not begin with `# %ECSV`. If it is a plain CSV file, name it so.")
    headings, header = described_headings(comments[1:])
    if holds_objects(header):
        yield from rebuilt_by_astropy(path, origin, request, _ROWS_OF_A_REBUILT_BATCH, format="ascii.ecsv")
        return
    separator = header.get("delimiter", " ")
    line, _, body = text[len(head) :].partition("\n")
    if cells_of(line.strip(), separator) != [heading.name for heading in headings]:
        raise InputError(f"{origin}: its row of names is not that of its ECSV header.")
    yield from _parsed(map(_only_rows, chain([body], blocks)), separator, request.layout(origin, headings))


def _parsed(blocks: Iterator[str], separator: str, layout: Layout) -> Iterator[Columns]:
    places = [str(number) for number in range(len(layout.headings))]
    wanted = [places[number] for number in layout.wanted]
    first_row = 0
    for block in filter(None, blocks):
        content = _without_space_before_quotes(block.encode(), separator.encode())
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=places, block_size=len(content) + 1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(places, pa.string()), include_columns=wanted or places[:1], check_utf8=False
            ),
        )
        n_lines = np.count_nonzero(where_is("\n", content))
        if n_lines > len(table) and _whole_lines(block, separator, len(places)) > len(table):
            raise InputError(f'{layout.account.origin}: a stray quote (") has joined several rows into one.')
        yield layout.batch({int(place): table[place] for place in wanted}, len(table), first_row)
        first_row += len(table)
    if not first_row:
        yield layout.batch(dict.fromkeys(layout.wanted, pa.array([], pa.string())), 0)


def _without_space_before_quotes(content: bytes, separator: bytes) -> bytes:
    """Arrow would take a quote that follows a space for part of the cell."""
    codes, quotes = np.frombuffer(content, np.uint8), np.flatnonzero(where_is('"', content))
    is_spaced = (codes[quotes - 1] == ord(" ")) & (codes[quotes - 2] == separator[-1])
    return content.replace(separator + b' "', separator + b'"') if is_spaced.any() else content


def _whole_lines(block: str, separator: str, n_columns: int) -> int:
    return sum(line.count(separator) == n_columns - 1 for line in block.splitlines())


def spaced_table(path: Path, origin: str, names: Sequence[str]) -> Columns:
    header = Header(list(map(Heading, names)), SPACES, 0)
    rows = _with_tabs(map(_only_rows, text_blocks(path, origin)), header, origin)
    first, *rest = _parsed(rows, "\t", Request.of(names).layout(origin, header.headings))
    return replace(first, table=pa.concat_tables([batch.table for batch in (first, *rest)]))
