"""What kind of table a file's name says that it holds."""

from collections.abc import Collection
from pathlib import Path

from agis.errors import InputError

# The formats that are written too, and that a delivery may have.
FORMATS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".fits": "fits",
    ".fit": "fits",
    ".vot": "votable",
    ".votable": "votable",
    ".xml": "votable",
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".tsv": "csv",
}
_TEXT = (".txt", ".dat", ".tab", ".asc", ".ascii", ".rdb", ".psv", ".tbl", ".ipac", ".mrt", ".cds")
READABLE = FORMATS | {".colfits": "fits", ".json": "json"} | dict.fromkeys(_TEXT, "text")


def _extension(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def format_of(path: Path) -> str | None:
    """Return which of FORMATS a file's extension names, looking through `.gz`."""
    return FORMATS.get(_extension(path))


def kind_of(path: Path) -> str | None:
    """As `format_of`, for every format that is read."""
    return READABLE.get(_extension(path))


def is_readable(path: Path) -> bool:
    return _extension(path) in READABLE


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def unknown_format(path: Path, extensions: Collection[str] = FORMATS) -> InputError:
    return InputError(f"{path}: the extension must be one of {', '.join(extensions)}.")
