"""Tables in text: CSV with any separator, ECSV, and columns parted by spaces. Every cell is read as text."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from agis.errors import InputError
from agis.formats.columns import Columns, is_wanted, name_key, split_unit
from agis.formats.text import text_blocks, where_is

_SEPARATORS = ",;\t|"
_LINES_SEARCHED_FOR_HEADER = 1000
# A row that begins with a spreadsheet's #DIV/0! or #N/A is no comment, and must not vanish.
_SPREADSHEET_ERROR = r'(?:[^\sa-z,;|]+[!?]|N/[AD]|NV|#{2,})"?[,;\t|]+[^,;\t|\n]'
_COMMENT_OR_EMPTY_ROW = re.compile(rf'^(?:[ \t]*"?#(?!{_SPREADSHEET_ERROR}).*|[ \t,;|"]*)(?:\n|\Z)', re.MULTILINE)
_LAST_OPENING_COMMENT = re.compile(r"\A((?:[ \t]*(?:#.*)?\n)*)[ \t]*#+")
_EMPTY_ROW = re.compile(r'\n[ \t,;|"]*\n')
_ECSV_HEADER = re.compile(r"(?:[ \t]*(?:#.*)?\n)*")
_NUMBER_OR_ARRAY = re.compile(r"\s*[-+−(\[{]*\.?\d[^/ ]*(?:[,\s]+[-+\d.].*)?\s*")


def _without_comments(block: str) -> str:
    # The full search costs more than parsing the block, and most blocks have nothing to find.
    is_plain = "#" not in block and not _EMPTY_ROW.search("\n" + block[:10_000]) and not _EMPTY_ROW.search(block)
    return block if is_plain else _COMMENT_OR_EMPTY_ROW.sub("", block)


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])


def _find_header(block: str, keys: Collection[str]) -> tuple[int, list[str], int, str]:
    """Return the most known names that a line and a separator give, the block's lines, that line and that separator."""
    lines = _without_comments(block).split("\n", _LINES_SEARCHED_FOR_HEADER)

    def known_names(choice: tuple[int, str]) -> int:
        return len({name_key(split_unit(cell, keys)[0]) for cell in _cells(lines[choice[0]], choice[1])} & set(keys))

    worded = [number for number, line in enumerate(lines[:-1]) if any(key in name_key(line[:20_000]) for key in keys)]
    best = max(((number, each) for number in worded[:50] or [0] for each in _SEPARATORS), key=known_names)
    return known_names(best), lines, *best


def csv_batches(path: Path, origin: str, keys: Collection[str]) -> Iterator[Columns]:
    blocks = text_blocks(path, origin)
    if (opening := next(filter(_without_comments, blocks), None)) is None:
        raise InputError(f"{origin}: the file is empty.")
    known, lines, header, separator = _find_header(opening, keys)
    # NumPy and TOPCAT write the names as a comment.
    if not known and (commented := _find_header(_LAST_OPENING_COMMENT.sub(r"\1", opening), keys))[0]:
        _, lines, header, separator = commented
    headings = _cells(lines[header], separator)
    absent = set(keys) - set(map(name_key, headings))
    names, stated = zip(*(split_unit(heading, absent) for heading in headings), strict=True)
    units = {name_key(name): unit for name, unit in zip(names, stated, strict=True) if unit}
    if (units_row := _row_of_units(names, _cells(lines[header + 1], separator), keys)) is not None:
        units, header = units | units_row, header + 1
    first = Columns(origin, pa.table([]), units, decimal_comma=separator != ",")
    yield from _parsed(
        chain(["\n".join(lines[header + 1 :])], map(_without_comments, blocks)), names, separator, keys, first
    )


def _row_of_units(names: Sequence[str], cells: Sequence[str], keys: Collection[str]) -> dict[str, str] | None:
    """Return the units if these cells are such: no number among the wanted ones, and a known unit or dashes."""
    own = {
        name_key(name): cell.strip(" ()[]") for name, cell in zip(names, cells, strict=False) if name_key(name) in keys
    }
    has_unit = any(split_unit(f"x [{cell}]")[1] or set(cell) == {"-"} for cell in own.values())
    is_units = len(cells) == len(names) and has_unit and not any(map(_NUMBER_OR_ARRAY.fullmatch, own.values()))
    return {key: cell for key, cell in own.items() if cell.strip("-")} if is_units else None


def ecsv_batches(path: Path, origin: str, keys: Collection[str]) -> Iterator[Columns]:
    from astropy.table.meta import get_header_from_yaml

    blocks = text_blocks(path, origin)
    text = next(blocks, "")
    head = _ECSV_HEADER.match(text)[0]  # type: ignore[index]
    comments = [line.strip()[2:] for line in head.split("\n") if line.strip() and not line.strip().startswith("##")]
    if not (comments and comments[0].startswith("%ECSV")):
        raise InputError(f"{origin}: it does not begin with `# %ECSV`. If it is a plain CSV file, name it so.")
    header = get_header_from_yaml(comments[1:])
    separator, described = header.get("delimiter", " "), header["datatype"]
    line, _, body = text[len(head) :].partition("\n")
    names = [str(column["name"]) for column in described]
    if _cells(line.strip(), separator) != names:
        raise InputError(f"{origin}: its row of names is not that of its ECSV header.")
    units = {name_key(str(column["name"])): str(column.get("unit") or "") for column in described}
    singles = {
        name_key(str(column["name"]))
        for column in described
        if str(column.get("subtype") or column["datatype"]).startswith("float32")
    }
    first = Columns(origin, pa.table([]), units, singles=frozenset(singles))
    yield from _parsed(map(_without_comments, chain([body], blocks)), names, separator, keys, first)


def _parsed(
    blocks: Iterator[str], names: Sequence[str], separator: str, keys: Collection[str], like: Columns
) -> Iterator[Columns]:
    """Columns that are not wanted keep only their names."""
    places = [str(number) for number in range(len(names))]
    wanted = [place for place, name in zip(places, names, strict=True) if is_wanted(name, keys)]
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
        if n_lines > len(table) and _whole_lines(block, separator, len(names)) > len(table):
            raise InputError(f'{like.origin}: a stray quote (") has joined several rows into one.')
        arrays = [table[place] if place in wanted else pa.nulls(len(table)) for place in places]
        yield replace(like, table=pa.table(arrays, list(names)), first_row=first_row)
        first_row += len(table)
    if not first_row:
        yield replace(like, table=pa.table([pa.array([], pa.string())] * len(names), list(names)))


def _without_space_before_quotes(content: bytes, separator: bytes) -> bytes:
    """Arrow would take a quote that follows a space for part of the cell."""
    codes, quotes = np.frombuffer(content, np.uint8), np.flatnonzero(where_is('"', content))
    is_spaced = (codes[quotes - 1] == ord(" ")) & (codes[quotes - 2] == separator[-1])
    return content.replace(separator + b' "', separator + b'"') if is_spaced.any() else content


def _whole_lines(block: str, separator: str, n_columns: int) -> int:
    return sum(line.count(separator) == n_columns - 1 for line in block.splitlines())


def spaced_table(path: Path, origin: str, names: Sequence[str]) -> Columns:
    rows = [line.split() for block in text_blocks(path, origin) for line in _without_comments(block).splitlines()]
    for number, row in enumerate(rows, start=1):
        if len(row) != len(names):
            raise InputError(
                f"{origin}: row {number} has {len(row)} values, and needs {len(names)}: {', '.join(names)}."
            )
    return Columns(
        origin, pa.table([pa.array([row[i] for row in rows], pa.string()) for i in range(len(names))], list(names))
    )
