"""Reading back the stamp that an export wrote into a table's header."""

import gzip
import warnings
from collections.abc import Mapping
from contextlib import suppress
from io import BufferedReader
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, cast
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.parquet as pq

from agis.formats.kinds import format_of
from agis.formats.readers.astropy_header import described_headings
from agis.formats.writers.labels import own_meta
from agis.formats.writers.stamp import FITS_KEYWORDS


def opened(path: Path) -> BufferedReader:
    return cast(BufferedReader, gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")


def read_stamp(path: Path) -> dict[str, str]:
    """Return whichever entries of a stamp a file has. CSV has none."""
    readers = {"parquet": _of_parquet, "fits": _of_fits, "votable": _of_votable, "ecsv": _of_ecsv}
    if (reader := readers.get(str(format_of(path)))) is None:
        return {}
    with opened(path) as file, warnings.catch_warnings(action="ignore"):
        header = reader(file)
    return {key: str(header[key]) for key in FITS_KEYWORDS if key in header}


def stamp_in(given: object) -> dict[str, str]:
    """Return the stamp of a file or of a table in memory. A file that cannot be read is left for its reader to name."""
    if isinstance(given, Path):
        with suppress(Exception):
            return read_stamp(given)
    header = own_meta(given.schema) if isinstance(given, pa.Table) else getattr(given, "meta", None)
    header = header if isinstance(header, Mapping) else {}
    return {key: str(value) for key, word in FITS_KEYWORDS.items() if (value := header.get(key) or header.get(word))}


def _of_parquet(file: IO[bytes]) -> Mapping[str, Any]:
    meta = own_meta(pq.read_schema(file))
    # If astropy has saved the table again, the stamp is only in its header.
    header = meta.get("table_meta_yaml")
    return {**(described_headings(header.split("\n"))[1].get("meta") or {} if header else {}), **meta}


def _of_fits(file: IO[bytes]) -> Mapping[str, Any]:
    from astropy.io import fits

    header = fits.getheader(file, 1)
    return {key: header[word] for key, word in FITS_KEYWORDS.items() if word in header}


def _of_votable(file: IO[bytes]) -> Mapping[str, Any]:
    elements = (element for _, element in ElementTree.iterparse(file, events=["start"]))
    header = takewhile(lambda element: element.tag.rpartition("}")[2] != "DATA", elements)
    return {each.get("name"): each.get("value") for each in header if each.tag.endswith(("PARAM", "INFO"))}


def _of_ecsv(file: IO[bytes]) -> Mapping[str, Any]:
    lines = [line.decode()[2:].rstrip() for line in takewhile(lambda line: line.startswith(b"#"), file)]
    return described_headings(lines[2:])[1].get("meta") or {}
