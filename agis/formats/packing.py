"""Files as they are brought: folders, patterns, gzip and zip."""

import glob
import gzip
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import IO
from urllib.parse import unquote

from agis.errors import InputError
from agis.formats import limits
from agis.formats.kinds import format_of, is_readable, kind_of

_GZIP_MARK = b"\x1f\x8b"
_PIECE_BYTES = 2**22


def is_hidden(name: str) -> bool:
    """Say whether this is what file managers, spreadsheets and Spark drop beside the data."""
    return name.startswith((".", "_", "~$")) or name == "Thumbs.db"


def is_hats(folder: Path) -> bool:
    """Say whether a folder is a HATS dataset, whose other tables only describe it."""
    marks = ("hats.properties", "properties", "partition_info.csv")
    return os.path.isdir(folder / "dataset") and any((folder / name).is_file() for name in marks)  # noqa: PTH112


def partition_values(path: Path) -> dict[str, str]:
    """Return what the folders around a file say of all its rows, as `source_id=4001` does for Spark or Arrow."""
    folders = takewhile(lambda name: "=" in name, reversed(path.absolute().parent.parts))
    pairs = (name.split("=", 1) for name in folders)
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def files_below(folder: Path) -> list[Path]:
    folder = folder / "dataset" if is_hats(folder) else folder
    visible = sorted(path for path in folder.iterdir() if not is_hidden(path.name))
    return [file for path in visible for file in (files_below(path) if path.is_dir() else [path])]


def expanded_paths(
    given: Iterable[Path], is_wanted: Callable[[Path], bool], is_passed_over: Callable[[Path], bool]
) -> list[Path]:
    """Return the files that names, folders and patterns stand for. `is_wanted` picks those of a folder."""
    found = []
    for path in given:
        if path.is_file():
            found.append(path)
            continue
        matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(f"{path}: there is no such file.")
        files = [
            file for each in matches for file in (filter(is_wanted, files_below(each)) if each.is_dir() else [each])
        ]
        if not (files := [file for file in dict.fromkeys(files) if not is_passed_over(file)]):
            raise InputError(f"{path}: there is no table in it.")
        found += files
    return found


@contextmanager
def _copied(stream: IO[bytes] | gzip.GzipFile, origin: str, packed_bytes: int) -> Iterator[Path]:
    with tempfile.NamedTemporaryFile(prefix="agis-") as plain:
        while piece := stream.read(_PIECE_BYTES):
            plain.write(piece)
            limits.check_unpacked(origin, plain.tell(), packed_bytes)
        plain.flush()
        yield Path(plain.name)


@contextmanager
def unpacked(path: Path, origin: str, packed_bytes: int | None = None) -> Iterator[Path]:
    """Yield the file, or a plain copy if it is gzipped: the archive sends those under any name."""
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP_MARK
    if not is_packed:
        yield path
        return
    with gzip.open(path) as stream, _copied(stream, origin, packed_bytes or path.stat().st_size) as plain:
        with plain.open("rb") as file:
            if file.read(2) == _GZIP_MARK:
                raise limits.beyond(origin, "it is gzipped more than once", "once")
        yield plain


def zip_members(path: Path, preferred: str) -> Iterator[tuple[str, str, Path]]:
    """Yield each table's origin, its kind, and a plain copy that lasts until the next.

    Text files count only where there is no other table, so that notes beside the tables are passed over.
    Where some names start with `preferred`, the rest are other products of the archive, and are passed over.
    """
    with zipfile.ZipFile(path) as archive:
        members = [
            each
            for each in archive.infolist()
            if not (each.is_dir() or any(map(is_hidden, PurePosixPath(each.filename).parts)))
        ]
        if any(each.filename.lower().endswith(".zip") for each in members):
            raise limits.beyond(path, "it holds another zip file", "one level. Unpack the outer one")
        readable = [each for each in members if is_readable(Path(each.filename))]
        members = [each for each in readable if format_of(Path(each.filename))] or readable
        members = [
            each for each in members if PurePosixPath(each.filename).name.upper().startswith(preferred)
        ] or members
        if not members:
            raise InputError(f"{path}: there is no table in it.")
        limits.check_unpacked(path, sum(each.file_size for each in members), path.stat().st_size)
        for member in members:
            origin = f"{path}, {member.filename}"
            with (
                archive.open(member) as stream,
                _copied(stream, origin, path.stat().st_size) as copy,
                unpacked(copy, origin, member.compress_size) as plain,
            ):
                yield origin, str(kind_of(Path(member.filename))), plain
