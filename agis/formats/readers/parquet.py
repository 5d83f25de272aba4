"""Parquet files, read in pieces."""

from collections.abc import Collection, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.matching.headings import Heading
from agis.formats.matching.request import Request
from agis.formats.readers.astropy_header import described_headings

_BUFFER_BYTES = 2**20


def parquet_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    with pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True) as file:
        schema = file.schema_arrow
        layout = request.layout(origin, arrow_headings(schema))
        names = list(dict.fromkeys(schema.names[place] for place in layout.wanted))
        _check(file.metadata, origin, names, path.stat().st_size)
        if file.metadata.num_rows == 0:
            yield layout.batch(dict(enumerate(pa.array([], kind) for kind in schema.types)), 0)
        # Arrow gives all columns of one name together.
        places = [place for name in names for place in schema.get_all_field_indices(name)]
        first_row = 0
        for batch in file.iter_batches(batch_rows, columns=names):
            yield layout.batch(dict(zip(places, batch.columns, strict=True)), len(batch), first_row)
            first_row += len(batch)


def _check(metadata: pq.FileMetaData, origin: str, wanted: Collection[str], size_bytes: int) -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    for group in groups:
        for chunk in map(group.column, range(group.num_columns)):
            if (name := chunk.path_in_schema.partition(".")[0]) in wanted:
                limits.check_array_length(origin, name, chunk.num_values // max(group.num_rows, 1))
    limits.check_unpacked(origin, max(sum(group.total_byte_size for group in groups), metadata.num_rows), size_bytes)


def arrow_headings(schema: pa.Schema) -> list[Heading]:
    """Return what the fields' metadata say, or the header that astropy writes."""
    header = (schema.metadata or {}).get(b"table_meta_yaml")
    described = {each.name: each for each in described_headings(header.decode().split("\n"))[0]} if header else {}
    own = [
        Heading(field.name, *((field.metadata or {}).get(key, b"").decode() for key in (b"unit", b"ucd")))
        for field in schema
    ]
    return [described.get(each.name, each)._replace(is_single=False) for each in own]
