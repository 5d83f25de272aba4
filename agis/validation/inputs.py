"""The files that a report can be given: a catalogue, radio positions, a second catalogue and a truth."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agis.errors import InputError
from agis.formats.icrf import read_icrf
from agis.formats.reading import FilePath, format_of, read_any
from agis.validation.catalogue import COLUMNS, Catalogue
from agis.validation.report import Subject
from agis.validation.section import LeftOut
from agis.validation.selections import MEANINGS, selected

if TYPE_CHECKING:
    from astropy.table import Table


def read_catalogue(data: "Table | FilePath", *needed: str) -> Catalogue:
    table = read_any(data, COLUMNS)
    for name in needed:
        table.raw(name)
    return Catalogue.of(table, placed=not table.has("ra_offset"))


def _read_vlbi(data: "Table | FilePath") -> Catalogue:
    is_text = isinstance(data, str | Path) and format_of(Path(data)) is None
    table = read_icrf(Path(data)) if is_text else read_any(data, COLUMNS)
    for name in ("ra_error", "dec_error"):
        table.floats(name)
    return Catalogue.of(table)


class Extras(NamedTuple):
    vlbi: Any = None
    against: Any = None
    truth: Any = None
    all_quasars: bool = False

    def added_to(self, subject: Subject) -> Subject:
        motion = ("pmra", "pmdec", "pmra_error", "pmdec_error", "ra_error", "dec_error")
        return replace(
            subject,
            vlbi=subject.vlbi if self.vlbi is None else _read_vlbi(self.vlbi),
            other=None if self.against is None else read_catalogue(self.against, *motion),
            truth=None if self.truth is None else read_catalogue(self.truth, "source_id", "parallax", "pmra", "pmdec"),
            all_quasars=self.all_quasars,
        )


def select_sources(rows: "Table | FilePath", selection: str) -> np.ndarray:
    """Return which `gaia_source` rows belong to selection A, B, C or N of Lindegren et al. 2018, Appendix C."""
    if selection not in MEANINGS:
        raise InputError(f"The selection must be one of {', '.join(MEANINGS)}, not {selection!r}.")
    try:
        return selected(read_catalogue(rows), selection)
    except LeftOut as reason:
        raise InputError(f"Selection {selection} cannot be made. {reason}") from None
