"""IPAC tables, and those of CDS and the AAS journals with a byte-by-byte description. astropy reads them."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.matching.headings import Frame, Heading
from agis.formats.matching.request import Request
from agis.formats.readers.memory import converted
from agis.formats.text import read_text

_CDS_MARK = "byte-by-byte description"
# Keywords and comments, one to four rows of headings between bars, and then a row that has none.
_IPAC = re.compile(r"(?:\\.*\n|[ \t]*\n)*(?:\|.*\|[ \t]*\n){1,4}(?:[ \t]*\n)*(?:[^|\n]+\n|\Z)")


def is_ipac(opening: str) -> bool:
    return bool(_IPAC.match(opening))


def is_cds(opening: str) -> bool:
    return any(line.lower().startswith(_CDS_MARK) for line in opening[:100_000].splitlines())


def readme_of(path: Path) -> Path | None:
    """Return the ReadMe beside a file from CDS, if it describes that file."""
    readme = path.with_name("ReadMe")
    described = re.findall(rf"(?im)^{_CDS_MARK} of file\w*:(.*)", read_text(readme)) if readme.is_file() else []
    return (
        readme if any(path.match(name) for names in described for name in re.split(r"[\s,]+", names) if name) else None
    )


def fixed_width_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    from astropy.io import ascii

    lines = [line for line in read_text(path).split("\n") if line.strip()]
    with warnings.catch_warnings(action="ignore"):
        if readme := readme_of(path):
            table = ascii.read(str(path), format="cds", readme=str(readme), guess=False)
        else:
            table = ascii.read(lines, format="cds" if is_cds("\n".join(lines[:2000])) else "ipac", guess=False)
    if not table.colnames:
        raise InputError(f"{origin}: there is no table in it.")
    usual = Frame.in_keywords({key: each["value"] for key, each in table.meta.get("keywords", {}).items()})
    # CDS gives the equinox in a column's description, and often only in that of the first part of an angle.
    frames = {name[:2]: frame for name in table.colnames[::-1] if (frame := _frame_described(table[name].description))}
    headings = [Heading(name, str(table[name].unit or ""), "", frames.get(name[:2], usual)) for name in table.colnames]
    layout = request.layout(origin, headings)
    arrays = converted({place: table.columns[place] for place in layout.wanted}, layout)
    yield from layout.batch(arrays, len(table)).in_batches(batch_rows)


def _frame_described(description: str | None) -> Frame | None:
    text = description or ""
    epoch = re.search(r"(?i)\bep(?:och)?\s*=?\s*([JB]?\d{4}\.?\d*)", text)
    text = text.replace(epoch[0], "") if epoch else text
    equinox = re.search(r"\b[JB]?(?:18|19|20)\d\d(?:\.\d+)?\b", text)
    if "ICRS" in text:
        return Frame.of("ICRS", None, epoch and epoch[1])
    is_angle = re.search(r"(?i)ascension|declination|\bRA\b|\bDec?\b", text)
    return Frame.of(None, equinox[0], epoch and epoch[1]) if equinox and is_angle else None
