"""Checking an exported file against its own header, which needs no catalogue."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from agis.errors import InputError
from agis.formats.checksums import Checksum
from agis.formats.kinds import format_of
from agis.formats.readers.stamps import opened, read_stamp
from agis.formats.reading import naming_the_file, read_any, read_batches
from agis.formats.writers.fits_checksum import checksums_hold
from agis.formats.writers.stamp import CONTENT_CHECKSUM, STAMP_CHECKSUM, checksum_of
from agis.published import gaia_source

_ROWS_AT_A_TIME = 50_000
# Any one of these shows that a header had a stamp, whatever has happened to the rest.
_ONLY_IN_A_STAMP = ("run_id", "home_id", CONTENT_CHECKSUM, STAMP_CHECKSUM)


class Inspected(NamedTuple):
    """What a file says of itself, and what it holds. `content` is None if its rows cannot be read."""

    stamp: dict[str, str]
    content: Checksum | None
    solution_ids: set[int]
    problems: list[str]

    @classmethod
    def of(cls, path: Path) -> Self:
        stamp: dict[str, str] = {}
        try:
            with naming_the_file(path, str(format_of(path))):
                stamp = read_stamp(path)
                parts, solution_ids = [], set[int]()
                for table in _tables_in(path):
                    parts.append(Checksum.of_rows(table))
                    if "solution_id" in table.column_names:
                        solution_ids.update(table["solution_id"].drop_null().unique()[:2].cast(pa.int64()).to_pylist())
        except InputError as error:
            return cls(stamp, None, set(), [str(error)])
        found = cls(stamp, Checksum.total(parts), solution_ids, [])
        return found._replace(problems=list(found._problems(path)))

    @property
    def is_stamped(self) -> bool:
        return any(key in self.stamp for key in _ONLY_IN_A_STAMP)

    @property
    def has_sound_stamp(self) -> bool:
        return self.stamp.get(STAMP_CHECKSUM) == checksum_of(self.stamp)

    def _problems(self, path: Path) -> Iterator[str]:
        if not (self.is_stamped and self.content):
            return
        if not self.has_sound_stamp:
            yield "What its header says of its origin does not match the header's own checksum."
        if self.content.value != self.stamp.get(CONTENT_CHECKSUM):
            yield "Its rows do not match the checksum in its header."
        if format_of(path) == "fits":
            with opened(path) as file:
                if not checksums_hold(file):
                    yield "It does not match its FITS keyword CHECKSUM."


def unpacked_sha256(path: Path) -> str:
    """Return the SHA-256 of a file, or of the one inside it if it was compressed with gzip."""
    with naming_the_file(path, "a file"), opened(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _tables_in(path: Path) -> Iterator[pa.Table]:
    if format_of(path) == "ecsv":
        from astropy.table import Table

        # Our own reader leaves every cell as text, and the types are needed here.
        yield read_any(Table.read(path, format="ascii.ecsv"), (), every_column=True).table
        return
    for batch in read_batches(path, (), _ROWS_AT_A_TIME, every_column=True):
        yield _as_catalogue(batch.table) if format_of(path) == "csv" else batch.table


def _as_catalogue(text: pa.Table) -> pa.Table:
    """CSV has no types. A catalogue's are known, so it alone can be told by its values after it was saved again."""
    if set(text.column_names) | set(gaia_source.ADDED_COLUMNS) != set(gaia_source.COLUMNS):
        return text
    columns = {name: pc.if_else(pc.equal(text[name], ""), None, text[name]) for name in text.column_names}
    return pa.table({name: column.cast(gaia_source.COLUMNS[name][0]) for name, column in columns.items()})
