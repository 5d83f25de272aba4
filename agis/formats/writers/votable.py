"""VOTable 1.4 in BINARY2, laid out as the Gaia archive's. Text would round the last digits of a float32.

astropy's writer holds the whole table, and writes flags as bits, on which STILTS 3.4.7 fails.
"""

import base64
import re
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import TIME_ORIGIN_JD
from agis.formats.units import in_notation
from agis.formats.writers.cells import byte_cells, element_type, is_list, offsets_and_elements
from agis.formats.writers.labels import FRAME, REFERENCE_EPOCH, TIME_SCALE, Label
from agis.formats.writers.survey import Extent, Survey

_DATATYPES = {
    pa.bool_(): "boolean",
    pa.int16(): "short",
    pa.int32(): "int",
    pa.int64(): "long",
    pa.float32(): "float",
    pa.float64(): "double",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_BYTES_PER_LINE = 57
_IN_THE_FRAME = ("ra", "dec", "parallax", "pmra", "pmdec", "ra0", "dec0")
_TIME_SYSTEMS: dict[str, dict[str, object]] = {
    "time_at_satellite": {"refposition": "TOPOCENTER", "timeorigin": TIME_ORIGIN_JD},
    "julian_years": {"refposition": "BARYCENTER"},
}


def write_votable(table: Survey, path: Path) -> None:
    with path.open("wb") as file:
        file.write(_NOT_IN_XML.sub(" ", "\n".join(_header(table))).encode())
        rest = b""
        for batch in table.batches():
            # Padding may only come at the stream's end.
            data = rest + _rows(batch, table.extents)
            whole = len(data) - len(data) % _BYTES_PER_LINE
            file.write(base64.encodebytes(data[:whole]))
            rest = data[whole:]
        file.write(base64.encodebytes(rest) + b"</STREAM></BINARY2></DATA>\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n")


def _tag(tag: str, inside: str = "", /, **attributes: object) -> str:
    given = "".join(f" {key}={quoteattr(str(value))}" for key, value in attributes.items() if value != "")
    return f"<{tag}{given}>{inside}</{tag}>" if inside else f"<{tag}{given}/>"


def _header(table: Survey) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<VOTABLE version="1.4" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">'
    yield '<RESOURCE type="results">'
    epoch = table.meta.get(REFERENCE_EPOCH)
    yield _tag("COOSYS", ID="sky_frame", system=FRAME, epoch=f"J{float(epoch)}" if epoch else "")
    referred_to = {_system(extent.column) for extent in table.extents}
    times = [name for name in _TIME_SYSTEMS if name in referred_to] or ["time_at_satellite"]
    for name in times:
        yield _tag("TIMESYS", ID=name, timescale=TIME_SCALE, **_TIME_SYSTEMS[name])
    yield f'<TABLE nrows="{table.n_rows}">'
    # A PARAM may not have the name of a column.
    like_columns = table.meta.keys() & {extent.column.name for extent in table.extents}
    yield from (_tag("INFO", name=key, value=table.meta[key]) for key in sorted(like_columns))
    for key, value in table.meta.items():
        system = {"frame": "sky_frame", "time_scale": times[0]}.get(key, "")
        if value and key not in like_columns:
            yield _tag("PARAM", name=key, datatype=_text_type(value.isascii()), arraysize="*", value=value, ref=system)
    yield from map(_field, table.extents)
    yield '<DATA><BINARY2><STREAM encoding="base64">\n'


def _system(column: pa.Field) -> str:
    """Return the ID of the COOSYS or TIMESYS that a column is in, if any."""
    if column.name in _IN_THE_FRAME:
        return "sky_frame"
    if column.name in ("ref_epoch", "epoch") and Label.of(column).unit == "yr":
        return "julian_years"
    return "time_at_satellite" if column.name.endswith("_tcb") else ""


def _text_type(is_ascii: bool) -> str:
    return "char" if is_ascii else "unicodeChar"


def _field(extent: Extent) -> str:
    name, kind, label = extent.column.name, extent.column.type, Label.of(extent.column)
    inside = _tag("DESCRIPTION", escape(label.description)) if label.description else ""
    # A whole cell is null by its flag, but an element only by its value.
    if is_list(kind) and extent.null is not None:
        inside += _tag("VALUES", null=extent.null)
    return _tag(
        "FIELD",
        inside,
        name=name,
        datatype=_DATATYPES.get(element_type(kind)) or _text_type(extent.is_ascii),
        arraysize="" if kind in _DATATYPES else "*",
        unit=in_notation(label.unit, "vounit"),
        ucd=label.ucd,
        ref=_system(extent.column),
    )


def _one_per_row(data: np.ndarray) -> pa.Array:
    return byte_cells(data, np.arange(len(data) + 1) * (data.nbytes // len(data)))


def _cells(column: pa.Array, extent: Extent) -> list[pa.Array]:
    """Return each row's bytes. A cell of variable length comes after its count."""
    if column.type in _DATATYPES:
        return [_one_per_row(extent.big_endian(column, b"?"))]
    if is_list(column.type):
        offsets, elements = offsets_and_elements(column)
        data = extent.big_endian(elements, b"?")
        return [_one_per_row(np.diff(offsets).astype(">i4")), byte_cells(data, offsets * data.itemsize)]
    text = column.fill_null("")
    encoded = text if extent.is_ascii else pa.array([cell.encode("utf-16-be") for cell in text.to_pylist()])
    counts = pc.binary_length(encoded).to_numpy() // (1 if extent.is_ascii else 2)
    return [_one_per_row(counts.astype(">i4")), encoded.cast(pa.large_binary())]


def _rows(batch: pa.RecordBatch, extents: list[Extent]) -> bytes:
    is_null = np.column_stack([column.is_null().to_numpy(zero_copy_only=False) for column in batch.columns])
    cells = [piece for column, extent in zip(batch.columns, extents, strict=True) for piece in _cells(column, extent)]
    nothing = pa.scalar(b"", pa.large_binary())
    rows = pc.binary_join_element_wise(_one_per_row(np.packbits(is_null, axis=1)), *cells, nothing)
    return bytes(rows.buffers()[2][: pc.sum(pc.binary_length(rows)).as_py()])
