"""Finding the header of a table in text: its separator, its names, and the rows of units or dashes below them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from agis.errors import InputError
from agis.formats.matching.headings import Heading, sexagesimal_form
from agis.formats.matching.request import Request
from agis.formats.units import parsed_unit

SPACES = " "
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_LINES_SEARCHED, _LINES_AFTER_A_FIND, _COMMENTS_SEARCHED, _ENOUGH_NAMES = 1000, 20, 4, 3
# A row that begins with a spreadsheet's #DIV/0! or #N/A is no comment, and must not vanish.
_SPREADSHEET_ERROR = r'(?:[^\sa-z,;|]+[!?]|N/[AD]|NV|#{2,})"?[,;\t|]+[^,;\t|\n]'
# A spreadsheet puts quotes around a comment with a separator in it. If other cells follow, it is a row.
_COMMENT = rf'[ \t]*(?:"(?!(?:[^"\n]|"")*+"[ ,;\t|]++[^ ,;\t|\n]))?#(?!{_SPREADSHEET_ERROR}).*'
_RULE = r"[ \t+|:]*[-=]{3}[-=+|: \t]*"
NOT_A_ROW = re.compile(rf'^(?:{_COMMENT}|[ \t,;|"]*|{_RULE})(?:\n|\Z)', re.MULTILINE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_WORD_WITH_REMARKS = re.compile(r'"((?:[^"]|"")*)"|([^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])*|\S+)')
_NUMBER_OR_ARRAY = re.compile(r"\s*[-+−(\[{]*\.?\d[^/ ]*(?:[,\s]+[-+\d.].*)?\s*")
_TYPE = re.compile(r"\d*[NSns]|u?int\d*|float\d*|double|long|bool|str\d*|char|object")


class Header(NamedTuple):
    headings: list[Heading]
    separator: str
    n_lines: int  # before the first row
    # Where each column begins and ends in a line, if dashes under the names show it.
    spans: tuple[tuple[int, int], ...] = ()


def is_comment(line: str) -> bool:
    return re.fullmatch(_COMMENT, line) is not None


def _is_row(line: str) -> bool:
    return not NOT_A_ROW.fullmatch(line)


def cells_of(line: str, separator: str, spans: Sequence[tuple[int, int]] = ()) -> list[str]:
    if separator != SPACES:
        return next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])
    words = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
    if spans and len(words) != len(spans):
        cut = [line[start:end] for start, end in spans]
        # Only if nothing stands between the columns.
        if "".join(cut).replace(" ", "") == line.replace(" ", ""):
            return [cell.strip() for cell in cut]
    return words


def _uncommented(line: str) -> str:
    return re.sub(r'^[ \t]*("?)#+', lambda mark: mark[1] or " " * len(mark[0]), line) if is_comment(line) else line


def _names_in(line: str, separator: str, spans: Sequence[tuple[int, int]]) -> list[str]:
    if separator != SPACES:
        return cells_of(_uncommented(line).lstrip(" "), separator)
    names = [quoted or bare for quoted, bare in _WORD_WITH_REMARKS.findall(_uncommented(line))]
    return cells_of(_uncommented(line), separator, spans) if spans and len(names) != len(spans) else names


def _spans_below(lines: Sequence[str], number: int) -> tuple[tuple[int, int], ...]:
    rule = next((line for line in lines[number + 1 : number + 4] if re.fullmatch(r"[-= ]*[-=] +[-=][-= ]*", line)), "")
    return tuple(each.span() for each in re.finditer(r"[-=]+", rule))


def _candidates(lines: Sequence[str]) -> Iterator[int]:
    """NumPy and TOPCAT write the names as the last comment before the rows."""
    first = next((number for number, line in enumerate(lines) if _is_row(line)), len(lines))
    yield from range(first, min(first + 1, len(lines)))
    yield from [number for number in range(first) if is_comment(lines[number])][: -_COMMENTS_SEARCHED - 1 : -1]
    # SIMBAD's header comes after a title, begins with the column `#`, and is underlined.
    later = range(first + 1, min(first + _LINES_SEARCHED, len(lines)))
    yield from (
        n for n in later if _is_row(lines[n]) or (is_comment(lines[n]) and "---" in "".join(lines[n + 1 : n + 2]))
    )


class _Merit(NamedTuple):
    """How well a line serves as the header. The earlier fields decide."""

    names_the_rows_below: bool
    n_known: int
    is_all_words: bool
    earliness: int
    n_fitting: int


def _merit(lines: Sequence[str], number: int, separator: str, request: Request, tried: int) -> _Merit:
    spans = _spans_below(lines, number) if separator == SPACES else ()
    names, below = (
        _names_in(lines[number], separator, spans),
        next(filter(_is_row, islice(lines, number + 1, None)), ""),
    )
    words = [Heading(name) for name in names if re.match(r"\W*[^\W\d]", name)]
    n_known, fits = (
        request.count_in(words) if words else 0,
        not below or len(cells_of(below, separator, spans)) == len(names),
    )
    # A sentence may mention a source or a name.
    n_known = 0 if n_known == 1 and not (fits and len(names) > 1) and is_comment(lines[number]) else n_known
    is_all_words = not n_known and fits and len(words) == len(names) > 1 and tried <= _COMMENTS_SEARCHED
    return _Merit(fits and n_known > 0, n_known, is_all_words, -tried, 0 if n_known else fits * len(names))


def find_header(lines: Sequence[str], origin: str, request: Request) -> tuple[int, Header]:
    """Return how many wanted columns the best line names, and the header that it begins.

    If no line names any, it is one with a word for each cell of the rows, or else the first row.
    """
    choices: list[tuple[_Merit, int, str]] = []
    for tried, number in enumerate(_candidates(lines)):
        choices += [(_merit(lines, number, separator, request, tried), number, separator) for separator in _SEPARATORS]
        choices = [max(choices, key=lambda choice: choice[0])]
        best = choices[0][0]
        if best.names_the_rows_below and (best.n_known >= _ENOUGH_NAMES - (tried == 0) or tried > _LINES_AFTER_A_FIND):
            break
    if not choices:
        raise InputError(f"{origin}: the file is empty.")
    ((best, number, separator),) = choices
    return best.n_known, _with_rows_below(lines, number, separator, origin)


def _with_rows_below(lines: Sequence[str], number: int, separator: str, origin: str) -> Header:
    spans = _spans_below(lines, number) if separator == SPACES else ()
    names = [name.strip() for name in _names_in(lines[number], separator, spans)]
    units, n_lines = [""] * len(names), number + 1
    while n_lines < len(lines):
        line = lines[n_lines]
        cells = [cell.strip(" ()[]") for cell in cells_of(_uncommented(line), separator, spans)]
        filled = [cell for cell in cells if cell.strip("-=")]
        if filled and all(map(_TYPE.fullmatch, filled)) and len(filled) == len(names):
            pass  # the types, as in an RDB file
        elif _are_units(filled):
            if len(cells) != len(names):
                raise InputError(f"{origin}: the row of units has {len(cells)} cells, and the header {len(names)}.")
            units = [cell if cell.strip("-=") else "" for cell in cells]
        elif _is_row(line) and (filled or len(cells) != len(names)):
            break
        n_lines += 1
    return Header(list(map(Heading, names, units)), separator, n_lines, spans)


def _are_units(cells: Sequence[str]) -> bool:
    """Say whether no cell is a number or an angle, and at least half of them are units."""
    if not cells or any(_NUMBER_OR_ARRAY.fullmatch(cell) for cell in cells if cell != "1"):
        return False
    known = [cell for cell in cells if cell != "1" and (sexagesimal_form(cell) or parsed_unit(cell) is not None)]
    return bool(known) and 2 * len(known) >= len(cells)
