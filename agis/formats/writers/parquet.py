"""Parquet, with the header from which astropy's reader takes units, descriptions and the lengths of text."""

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from agis.formats.writers.cells import element_type
from agis.formats.writers.labels import Label, stamped_meta
from agis.formats.writers.text import described

# astropy cuts text at the length in the header, which is written before the later parts are seen.
_LONGEST_TEXT = {"reason": 120}


def write_parquet(parts: Iterator[pa.Table], path: Path) -> None:
    first = next(parts)
    schema = labelled_schema(first)
    repetitive = [each.name for each in schema if not pa.types.is_floating(element_type(each.type))]
    with pq.ParquetWriter(path, schema, use_dictionary=repetitive) as writer:
        for part in chain([first], parts):
            writer.write_table(part)


def labelled_schema(table: pa.Table, for_astropy: bool = True) -> pa.Schema:
    """Return a table's schema with each column's unit, description and UCD."""
    meta = stamped_meta(table.schema)
    labels = ({key: text for key, text in Label.of(field)._asdict().items() if text} for field in table.schema)
    fields = [field.with_metadata(own) for field, own in zip(table.schema, labels, strict=True)]
    return pa.schema(fields, meta | (_astropys_header(table, meta) if for_astropy else {}))


def _astropys_header(table: pa.Table, meta: dict[str, str]) -> dict[str, str]:
    """The header is YAML, which JSON is too. astropy's writer would take longer to import than a small fit takes."""
    metadata = {"table_meta_yaml": json.dumps({"datatype": list(map(described, table.schema)), "meta": meta})}
    for field in table.schema:
        if pa.types.is_string(field.type):
            longest = max(pc.max(pc.utf8_length(table[field.name])).as_py() or 1, _LONGEST_TEXT.get(field.name, 1))
            metadata[f"table::len::{field.name}"] = str(longest)
    return metadata
