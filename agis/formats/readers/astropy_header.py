"""The YAML header in which astropy describes a table, in ECSV, Parquet and FITS files."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from agis.formats.columns import MASK
from agis.formats.matching.headings import Frame, Heading


def described_headings(lines: list[str]) -> tuple[list[Heading], dict[str, Any]]:
    """Return the columns, and the whole header."""
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines)
    meta = header.get("meta") or {}
    headings = [
        Heading(
            str(column["name"]),
            str(column.get("unit") or ""),
            str(dict(column.get("meta") or {}).get("ucd") or ""),
            Frame.in_keywords(meta),
            is_single=str(column.get("subtype") or column["datatype"]).startswith("float32"),
        ).described(column.get("description"))
        for column in header["datatype"]
    ]
    return headings, header


def holds_objects(header: Mapping[str, Any]) -> bool:
    """Say whether astropy has taken apart an object, such as a `SkyCoord` or a `Time`, that only it can rebuild.

    A quantity or a masked column is no such object: its values lie under its own name, and its mask beside them.
    """

    def is_plain(name: str, saved: Mapping[str, Any]) -> bool:
        parts = [each for each in saved.values() if isinstance(each, Mapping)]
        is_whole = all(each.get("name") in (name, name + MASK) for each in parts)
        return is_whole and ".time." not in str(saved.get("__class__"))

    saved = dict(header.get("meta") or {}).get("__serialized_columns__", {})
    return not all(is_plain(name, each) for name, each in saved.items())


def arrow_headings(schema: pa.Schema) -> tuple[list[Heading], bool]:
    """Return what the fields' metadata say, or astropy's header, and whether that header `holds_objects`."""
    text = (schema.metadata or {}).get(b"table_meta_yaml")
    described, header = described_headings(text.decode().split("\n")) if text else ([], {})
    by_name, headings = {each.name: each for each in described}, []
    for field in schema:
        unit, ucd, words = ((field.metadata or {}).get(key, b"").decode() for key in (b"unit", b"ucd", b"description"))
        own = Heading(field.name, unit, ucd).described(words)
        headings.append(by_name.get(field.name, own)._replace(is_single=False))
    # A program that has dropped or added columns since has left the header as it was.
    return headings, holds_objects(header) and list(by_name) == schema.names
