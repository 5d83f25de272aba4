"""Text files as people and spreadsheets save them: encodings, and tables with separators."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from agis.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ",;\t|"
_LINES_SEARCHED_FOR_HEADER = 1000
_COMMENT_OR_EMPTY_ROW = re.compile(r'^(?:[ \t]*"?#.*|[ \t,;|"]*)(?:\n|\Z)', re.MULTILINE)


def read_text(path: Path) -> str:
    """Return a file's text with "\\n" line ends, in whichever Unicode encoding its first bytes show."""
    raw = path.read_bytes()
    if path.suffix.lower() == ".gz":
        raw = gzip.decompress(raw)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Only numbers and plain names are read, so a legacy code page can spoil no more than a label.
    return raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_separated(path: Path, known_names: Callable[[list[str]], int]) -> tuple[pa.Table, bool]:
    """Read every cell as text. Also says whether a comma in a number can be a decimal comma.

    The header is the line, and the separator the one, for which `known_names` counts the most.
    """
    text = _COMMENT_OR_EMPTY_ROW.sub("", read_text(path))
    lines = text.split("\n", _LINES_SEARCHED_FOR_HEADER)[:_LINES_SEARCHED_FOR_HEADER]
    if not text:
        raise InputError(f"{path}: the file is empty.")

    def cells(line: str, separator: str) -> list[str]:
        return next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])

    header, separator = max(
        ((number, separator) for number in range(len(lines)) for separator in _SEPARATORS),
        key=lambda choice: known_names(cells(lines[choice[0]], choice[1])),
    )
    names = cells(lines[header], separator)
    # Arrow would take a quote that follows a space for part of the cell.
    body = "".join(text.split("\n", header + 1)[header + 1 :]).replace(f'{separator} "', f'{separator}"')
    if not body:
        return pa.table([pa.array([], pa.string())] * len(names), names), False
    placeholders = [str(number) for number in range(len(names))]
    table = pyarrow.csv.read_csv(
        io.BytesIO(body.encode()),
        pyarrow.csv.ReadOptions(column_names=placeholders),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(placeholders, pa.string())),
    )
    return table.rename_columns(names), separator != ","


def read_spaced(path: Path, names: Sequence[str]) -> pa.Table:
    rows = [line.split() for line in _COMMENT_OR_EMPTY_ROW.sub("", read_text(path)).splitlines()]
    for number, row in enumerate(rows, start=1):
        if len(row) != len(names):
            raise InputError(f"{path}: row {number} has {len(row)} values, and needs {len(names)}: {', '.join(names)}.")
    return pa.table([pa.array([row[i] for row in rows], pa.string()) for i in range(len(names))], list(names))
