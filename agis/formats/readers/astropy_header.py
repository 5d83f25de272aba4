"""The YAML header in which astropy describes a table, in ECSV and Parquet files."""

from collections.abc import Mapping
from typing import Any

from agis.formats.matching.headings import Frame, Heading


def described_headings(lines: list[str]) -> tuple[list[Heading], dict[str, Any]]:
    """Return the columns, and the whole header."""
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines)
    meta = header.get("meta") or {}
    frames, usual = _frames_of_sky_coordinates(meta), Frame.in_keywords(meta)
    headings = [
        Heading(
            str(column["name"]),
            str(column.get("unit") or ""),
            str(dict(column.get("meta") or {}).get("ucd") or ""),
            frames.get(str(column["name"]).rpartition(".")[0], usual),
            is_single=str(column.get("subtype") or column["datatype"]).startswith("float32"),
        )
        for column in header["datatype"]
    ]
    return headings, header


def _frames_of_sky_coordinates(meta: Mapping[str, Any]) -> dict[str, Frame]:
    """A `SkyCoord` named `at` is saved as the columns `at.ra` and `at.dec`."""
    return {
        name: Frame.of(
            saved["frame"], getattr(saved.get("equinox"), "value", None) if saved["frame"] != "icrs" else None
        )
        for name, saved in meta.get("__serialized_columns__", {}).items()
        if "frame" in saved
    }
