"""The stamp in the header of an exported table, which says where its rows came from."""

import hashlib
import json
from collections.abc import Mapping

from agis.formats.writers.cells import as_ascii
from agis.formats.writers.labels import CREATOR, RUN

CONTENT_CHECKSUM, STAMP_CHECKSUM = "content_checksum", "stamp_checksum"
# Each key of a stamp, with its name in FITS.
FITS_KEYWORDS = {
    CREATOR: "CREATOR",
    RUN: "RUN",
    "run_id": "RUN_ID",
    "solution_id": "SOLUT_ID",
    "table": "RUN_TAB",
    "model": "MODEL",
    "home": "HOME",
    "home_id": "HOME_ID",
    "code_version": "CODE",
    "input_sha256": "INPUTS",
    "gate": "GATE",
    "publication": "PUBLISH",
    CONTENT_CHECKSUM: "CONTENT",
    STAMP_CHECKSUM: "STAMP",
}


def stamp_of(facts: Mapping[str, object]) -> dict[str, str]:
    """Return the facts as text that every format can hold, with a checksum of them all."""
    stamp = {
        key: "".join(char if char.isprintable() else as_ascii(char) for char in str(value))
        for key, value in facts.items()
        if value is not None
    }
    return stamp | {STAMP_CHECKSUM: checksum_of(stamp)}


def checksum_of(stamp: Mapping[str, str]) -> str:
    """Return the SHA-256 of a stamp's other entries, as FITS would hold them."""
    values = [as_ascii(stamp.get(key, "")).strip(" &") for key in FITS_KEYWORDS if key != STAMP_CHECKSUM]
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
