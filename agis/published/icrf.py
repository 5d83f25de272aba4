"""The text files in which the IERS publishes ICRF3."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.kinds import format_of, is_readable
from agis.formats.reading import naming_the_file
from agis.formats.text import read_text

_DESIGNATION = re.compile(r"\s*ICRF J\d{6}\.\d[+-]\d{6}\s")
_NUMBER = r"\s+(\d+\.?\d*)"
# After the IERS name and the mark of a defining source: h m s, ± ° ′ ″, both errors, their correlation.
_VALUES = re.compile(rf"\s*\S+(?:\s+D)?{_NUMBER * 3}\s+([+-]?)(\d+){_NUMBER * 4}\s+([+-]?\d?\.\d+)\b")


def is_icrf_file(path: Path) -> bool:
    """Say whether a file is to be read as the IERS's, and not as a table with a header."""
    if format_of(path) or not is_readable(path):
        return not format_of(path)
    with naming_the_file(path, "text"):
        return any(map(_DESIGNATION.match, read_text(path).split("\n")))


def read_icrf(path: Path) -> Columns:
    with naming_the_file(path, "an ICRF3 table"):
        lines = read_text(path).split("\n")
    rows = []
    for number, line in enumerate(lines, start=1):
        if name := _DESIGNATION.match(line):
            if not (values := _VALUES.match(line, name.end())):
                raise InputError(f"{path}: line {number} does not hold a position and its errors as ICRF3 gives them.")
            cells = values.groups()
            rows.append([*cells[:3], f"{cells[3]}1", *cells[4:]])
    if not rows:
        raise InputError(f"{path}: no line starts with an ICRF designation, and the extension is not that of a table.")
    h, m, s, sign, degrees, minutes, seconds, ra_error_s, dec_error_arcsec, correlation = np.array(rows, dtype=float).T
    dec_deg = sign * (degrees + minutes / 60 + seconds / 3600)
    columns = {
        "ra": 15 * (h + m / 60 + s / 3600),
        "dec": dec_deg,
        "ra_error": 15_000 * ra_error_s * np.cos(np.radians(dec_deg)),
        "dec_error": 1000 * dec_error_arcsec,
        "ra_dec_corr": correlation,
    }
    return Columns(str(path), pa.table(columns))
