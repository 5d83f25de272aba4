"""What a written table says of its columns and of itself. All of it rides in Arrow's metadata."""

from functools import cache
from typing import NamedTuple

import pyarrow as pa

from agis.formats.writers.vocabulary import MEANINGS

FRAME, TIME_SCALE = "ICRS", "TCB"
# The keys of a schema's metadata that have a place of their own in FITS and VOTable.
CREATOR, RUN, REFERENCE_EPOCH = "creator", "run", "reference_epoch"


class Label(NamedTuple):
    unit: str
    description: str
    ucd: str

    @classmethod
    def of(cls, field: pa.Field) -> "Label":
        """A field's own `unit`, `description` and `ucd` come before the vocabulary's."""
        own, (description, ucd) = _decoded(field.metadata), MEANINGS.get(field.name, ("", ""))
        return cls(own.get("unit", ""), own.get("description", description), own.get("ucd", ucd))


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(): value.decode(errors="replace") for key, value in (metadata or {}).items()}


@cache
def _this_program() -> str:
    from importlib.metadata import version

    return f"agis {version('agis')}"


def own_meta(schema: pa.Schema) -> dict[str, str]:
    return _decoded(schema.metadata)


def stamped_meta(schema: pa.Schema) -> dict[str, str]:
    """Return the table's metadata with its maker. There is no date, so that equal tables give equal files."""
    return {CREATOR: _this_program(), "frame": FRAME, "time_scale": TIME_SCALE} | own_meta(schema)
