"""Our own VOTable parser: seeded properties against astropy, STILTS's encodings, and a bounded fuzzing run."""

import base64
import io
import re
import struct
import tracemalloc
import warnings

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import votable
from astropy.io.votable.tree import Field, Resource, TableElement, VOTableFile

from agis.errors import InputError
from agis.formats.reading import read_batches, read_table
from agis.formats.writing import write_table

from .test_written_tables import needs_stilts, stilts

TYPES = {
    "boolean": "?",
    "bit": "?",
    "unsignedByte": "u1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
}
ENCODINGS = ("tabledata", "binary", "binary2")


def random_cell(rng, datatype, size):
    if datatype not in TYPES:
        letters = "ab <&>'Z" + "αé" * (datatype == "unicodeChar")
        return "".join(rng.choice(list(letters), rng.integers(0, 6))).strip()
    shape, kind = {None: (), "3": (3,), "11": (11,), "*": (rng.integers(0, 12),)}[size], np.dtype(TYPES[datatype])
    if kind.kind == "f":
        return np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30)).astype(
            kind
        )
    return (
        rng.random(shape) < 0.5
        if kind.kind == "b"
        else rng.integers(np.iinfo(kind).min, np.iinfo(kind).max, shape, kind)
    )


def random_document(seed, encoding):
    rng, document = np.random.default_rng(seed), VOTableFile(version="1.4")
    document.resources.append(Resource())
    document.resources[0].tables.append(table := TableElement(document))
    for number in range(rng.integers(1, 12)):
        datatype = rng.choice([*TYPES, "char", "unicodeChar"])
        size = rng.choice([None, None, "3", "11", "*"] if datatype in TYPES else ["*", "5"])
        table.fields.append(Field(document, name=f"c{number}", datatype=str(datatype), arraysize=size and str(size)))
    table.create_arrays(n_rows := rng.integers(0, 9))
    for row in range(n_rows):
        for field in table.fields:
            cell = random_cell(rng, field.datatype, field.arraysize)
            is_variable = field.arraysize == "*" and field.datatype in TYPES
            table.array.data[field.name][row] = np.ma.array(cell, mask=False) if is_variable else cell
            if field.arraysize is None and encoding == "binary2" and rng.random() < 0.2:
                table.array[field.name][row] = np.ma.masked
    document.to_xml(file := io.BytesIO(), tabledata_format=encoding)
    return file.getvalue()


def plain(cell):
    """Null, NaN and an empty cell are all the same to a fit."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, list):
        return list(map(plain, cell)) or None
    return None if cell in ("", None) or cell != cell else cell


def ours(path, batch_rows=1000):
    batches = [batch.table for batch in read_batches(path, (), batch_rows, every_column=True)]
    return {name: list(map(plain, cells)) for name, cells in pa.concat_tables(batches).to_pydict().items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_random_tables_read_as_astropy_reads_them_wherever_the_pieces_end(tmp_path, monkeypatch, encoding):
    for seed in range(30):
        (path := tmp_path / "t.vot").write_bytes(random_document(seed, encoding))
        table = votable.parse_single_table(path)
        # From text, astropy leaves an array of variable length in double precision.
        expected = {
            field.name: [
                plain(np.ma.array(cell, "f4") if field.datatype == "float" else cell)
                for cell in table.array[field.name]
            ]
            for field in table.fields
        }
        monkeypatch.setattr("agis.formats.readers.votable_header.PIECE_BYTES", (7, 64, 2**20)[seed % 3])
        monkeypatch.setattr("agis.formats.readers.votable_binary._BATCH_BYTES", (1, 2**20)[seed % 2])
        assert ours(path, seed % 5 + 1) == expected, seed


def document(fields, data):
    return f'<VOTABLE version="1.4"><RESOURCE><TABLE>{fields}<DATA>{data}</DATA></TABLE></RESOURCE></VOTABLE>'


def stream(data, wrapped="{}"):
    return f"<BINARY2><STREAM encoding='base64'>{wrapped.format(base64.b64encode(data).decode())}</STREAM></BINARY2>"


FIELDS = (
    '<FIELD name="ccds" datatype="char" arraysize="3x*"/><FIELD name="bits" datatype="bit" arraysize="*"/>'
    '<FIELD name="gates" datatype="short" arraysize="*"><VALUES null="-1"/></FIELD>'
)
ROW = b"\0" + struct.pack(">i6siBihh", 6, b"SM\0AF1", 3, 0b10100000, 2, 12, -1)
CELLS = {"ccds": [["SM", "AF1"]], "bits": [[True, False, True]], "gates": [[12, None]]}


@pytest.mark.parametrize("wrapped", ["{}", "<![CDATA[{}]]>", "&#13;\n  {}\r\n\t"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_arrays_of_strings_and_of_bits_follow_the_standard(tmp_path, wrapped, encoding):
    (tmp_path / "t.vot").write_text(document(FIELDS, stream(ROW, wrapped)), encoding=encoding)
    assert ours(tmp_path / "t.vot") == CELLS


@needs_stilts
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_what_stilts_writes_is_read(tmp_path, encoding):
    (tmp_path / "t.vot").write_text(
        document(
            FIELDS.replace('"bit"', '"boolean"'),
            "<TABLEDATA><TR><TD>SM AF1</TD><TD>T F T</TD><TD>12 7</TD></TR></TABLEDATA>",
        )
    )
    stilts("tcopy", tmp_path / "t.vot", tmp_path / "copy.vot", f"ofmt=votable(format={encoding.upper()})")
    assert ours(tmp_path / "copy.vot") == CELLS | {"gates": [[12, 7]]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (stream(ROW + ROW[:-1]), "stream ends within row 2"),
        (stream(ROW[:-8] + b"\xff" * 8), "`gates`: the cell in row 1 is damaged"),
        (stream(ROW, "!{}!!!"), "no longer base64"),
        (stream(ROW).replace("base64", "gzip"), "must be base64"),
        ("<TABLEDATA><TR><TD/></TR></TABLEDATA>", "row 1 has 1 cells, and the table has 3"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, data, message):
    (tmp_path / "t.vot").write_text(document(FIELDS, data))
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.vot", ["gates"])


def mutated(whole, rng):
    """Change the XML, or the bytes within its stream."""

    def spoilt(data):
        at, junk = rng.integers(len(data) + 1), rng.bytes(rng.integers(0, 5))
        return data[:at] + (junk, b"\xff" * 4, b"9" * 7, b"*")[rng.integers(4)] + data[at + rng.integers(0, 5) :]

    if (found := re.search(rb'base64">([^<]+)', whole)) and rng.random() < 0.7:
        return whole.replace(found[1], base64.b64encode(spoilt(base64.b64decode(found[1]))))
    return spoilt(whole)


def fuzz(path, n_documents, n_changes):
    """Return the counts of files that were read and refused. The last resort of the reader must not be needed."""
    rng, outcomes = np.random.default_rng(0), {"read": 0, "refused": 0}
    for seed in range(n_documents):
        with warnings.catch_warnings(action="ignore"):
            whole = random_document(seed, ENCODINGS[seed % 3])
        for _ in range(n_changes):
            path.write_bytes(mutated(whole, rng))
            try:
                for batch in read_batches(path, (), 4, every_column=True):
                    batch.table.validate(full=True)
                outcomes["read"] += 1
            except InputError as error:
                assert type(error.__cause__).__name__ in ("NoneType", "ExpatError", "LookupError"), error
                outcomes["refused"] += 1
    return outcomes


def test_a_fuzzed_file_is_read_or_refused(tmp_path):
    assert min(fuzz(tmp_path / "t.vot", 15, 30).values()) > 50


def test_a_long_stream_is_read_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("agis.formats.readers.votable_binary._BATCH_BYTES", 2**19)
    values = np.arange(4_000_000.0)
    write_table(pa.table({"mu": pa.FixedSizeListArray.from_arrays(values, 100)}), path := tmp_path / "t.vot")
    next(read_batches(path, ["mu"]))  # loads the kernels
    tracemalloc.start()
    total = sum(batch.raw("mu").flatten().to_numpy().sum() for batch in read_batches(path, ["mu"], 2000))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == values.sum()
    assert peak_bytes < path.stat().st_size / 3
