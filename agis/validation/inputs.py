"""The files that a report can be given: a catalogue, radio positions, a second catalogue and a truth."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agis.errors import InputError
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.published.icrf import is_icrf_file, read_icrf
from agis.validation.catalogue import COLUMNS, Catalogue
from agis.validation.report import Subject
from agis.validation.section import LeftOut
from agis.validation.sections.selections import MEANINGS, selected

if TYPE_CHECKING:
    from astropy.table import Table

_OF_OTHER = ("pmra", "pmdec", "pmra_error", "pmdec_error", "ra_error", "dec_error")
_OF_TRUTH = ("source_id", "parallax", "pmra", "pmdec")


def read_catalogue(data: "Table | FilePath", *needed: str, notice: Notice | None = None) -> Catalogue:
    table = read_any(data, Request(COLUMNS, notice=notice))
    for name in needed:
        table.raw(name)
    return Catalogue.of(table, placed=not table.has("ra_offset"))


def _read_vlbi(data: "Table | FilePath", notice: Notice | None) -> Catalogue:
    is_icrf = isinstance(data, str | Path) and is_icrf_file(Path(data))
    table = read_icrf(Path(data)) if is_icrf else read_any(data, Request(COLUMNS, notice=notice))
    for name in ("ra_error", "dec_error"):
        table.floats(name)
    return Catalogue.of(table)


class Extras(NamedTuple):
    vlbi: Any = None
    against: Any = None
    truth: Any = None
    all_quasars: bool = False

    def added_to(self, subject: Subject, notice: Notice | None = None) -> Subject:
        """Read the tables that were given, and return the subject with them."""
        return replace(
            subject,
            vlbi=subject.vlbi if self.vlbi is None else _read_vlbi(self.vlbi, notice),
            other=None if self.against is None else read_catalogue(self.against, *_OF_OTHER, notice=notice),
            truth=None if self.truth is None else read_catalogue(self.truth, *_OF_TRUTH, notice=notice),
            all_quasars=self.all_quasars,
        )


def select_sources(rows: "Table | FilePath", selection: str, *, columns: Mapping[str, str] | None = None) -> np.ndarray:
    """Return which `gaia_source` rows belong to selection A, B, C or N of Lindegren et al. 2018, Appendix C."""
    if selection not in MEANINGS:
        raise InputError(f"The selection must be one of {', '.join(MEANINGS)}, not {selection!r}.")
    catalogue = read_catalogue(rows, notice=(notice := Notice(columns, known=COLUMNS)))
    notice.conclude()
    notice.tell_python()
    try:
        return selected(catalogue, selection)
    except LeftOut as reason:
        raise InputError(f"Selection {selection} cannot be made. {reason}") from None
