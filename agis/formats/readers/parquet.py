"""Parquet files, read in pieces."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.matching.request import Request
from agis.formats.readers.astropy_header import arrow_headings
from agis.formats.readers.memory import rebuilt_by_astropy

_BUFFER_BYTES = 2**20


def parquet_batches(path: Path, origin: str, request: Request, batch_rows: int) -> Iterator[Columns]:
    metadata, size_bytes = pq.read_metadata(path), path.stat().st_size
    schema = metadata.schema.to_arrow_schema()
    headings, has_objects = arrow_headings(schema)
    if has_objects:
        _check(metadata, origin, schema.names, size_bytes)
        # Only to refuse a file that would fill the memory.
        deque(_record_batches(path, origin, schema.names, batch_rows), maxlen=0)
        yield from rebuilt_by_astropy(path, origin, request, batch_rows, format="parquet")
        return
    layout = request.layout(origin, headings)
    names = list(dict.fromkeys(schema.names[place] for place in layout.wanted))
    _check(metadata, origin, names, size_bytes)
    if metadata.num_rows == 0:
        yield layout.batch(dict(enumerate(pa.array([], kind) for kind in schema.types)), 0)
    # Arrow gives all columns of one name together.
    places = [place for name in names for place in schema.get_all_field_indices(name)]
    first_row = 0
    for batch in _record_batches(path, origin, names, batch_rows):
        pairs = zip(places, batch.columns, strict=True)
        yield layout.batch({at: each.cast(schema.types[at]) for at, each in pairs}, len(batch), first_row)
        first_row += len(batch)


def _record_batches(path: Path, origin: str, names: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
    """Text stays coded until its size is known, as a dictionary can repeat one long string in every row."""
    metadata, text_bytes = pq.read_metadata(path), 0
    coded = [
        leaf.path
        for number, leaf in enumerate(metadata.schema)
        if leaf.physical_type == "BYTE_ARRAY"
        and all(metadata.row_group(n).column(number).has_dictionary_page for n in range(metadata.num_row_groups))
    ]
    options = {"buffer_size": _BUFFER_BYTES, "pre_buffer": False, "page_checksum_verification": True}
    with pq.ParquetFile(path, read_dictionary=coded, **options) as file:
        for batch in file.iter_batches(batch_rows, columns=names):
            text_bytes += sum(map(_decoded_bytes, batch.columns))
            limits.check_unpacked(origin, text_bytes, path.stat().st_size)
            yield batch


def _decoded_bytes(column: pa.Array) -> int:
    if pa.types.is_dictionary(column.type):
        is_text = not pa.types.is_primitive(column.type.value_type)
        return is_text and (pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    if pa.types.is_struct(column.type):
        return sum(map(_decoded_bytes, column.flatten()))
    return _decoded_bytes(column.values) if hasattr(column.type, "value_type") else 0


def _check(metadata: pq.FileMetaData, origin: str, wanted: Collection[str], size_bytes: int) -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    fixed_bytes = 0
    for group in groups:
        for number, chunk in enumerate(map(group.column, range(group.num_columns))):
            if (name := chunk.path_in_schema.partition(".")[0]) in wanted:
                limits.check_array_length(origin, name, chunk.num_values // max(group.num_rows, 1))
                fixed_bytes += chunk.num_values * metadata.schema.column(number).length
    limits.check_unpacked(
        origin, max(sum(group.total_byte_size for group in groups), metadata.num_rows, fixed_bytes), size_bytes
    )
