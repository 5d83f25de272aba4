"""Text files as people and spreadsheets save them: any Unicode encoding, and any line ends."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from agis.formats import limits
from agis.formats.packing import unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_CHARACTERS = 2**23
_OPENING_CHARACTERS = 100_000
_END_OF_FILE = "\x1a"


def _open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    # Only numbers and plain names are read, so a legacy code page can spoil no more than a label.
    return path.open(encoding=encoding, errors="replace")


def opening_of(path: Path) -> str:
    with _open_text(path) as file:
        return file.read(_OPENING_CHARACTERS)


def where_is(character: str, content: bytes) -> np.ndarray:
    """Mark an ASCII character, many times as fast as Python's own search and without the GIL."""
    return np.frombuffer(content, np.uint8) == ord(character)


def text_blocks(path: Path, origin: str, longest_line: int = limits.LINE_BYTES) -> Iterator[str]:
    """Yield a plain file's text in large blocks of whole lines, which end in "\\n"."""
    with _open_text(path) as file:
        while block := file.read(_BLOCK_CHARACTERS):
            rest = file.readline(longest_line)
            quotes = np.count_nonzero(where_is('"', block.encode())) + rest.count('"')
            # A quoted cell may hold line ends. A stray quote is given up on.
            for _ in range(100 if quotes % 2 else 0):
                rest += (line := file.readline(longest_line))
                if line.count('"') % 2 or len(rest) >= longest_line:
                    break
            if len(block) - block.rfind("\n") - 1 + len(rest) > longest_line:
                raise limits.beyond(origin, "a line is too long", f"{longest_line // 2**20} MiB")
            block = (block + rest).rstrip(_END_OF_FILE)
            yield block if block.endswith("\n") else f"{block}\n"


def read_text(path: Path) -> str:
    with unpacked(path, str(path)) as plain:
        limits.check_whole(path, plain.stat().st_size)
        return "".join(text_blocks(plain, str(path)))
