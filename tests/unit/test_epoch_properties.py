"""Seeded properties of `agis fit`, and its limits on what a file may ask."""

import gzip
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import vstack
from hypothesis import given, settings
from hypothesis import strategies as st

import agis
from agis.epochs import reading
from agis.formats.reading import read_any

from .test_epoch_fit import epoch_table, flat

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
FORMATS = ("parquet", "fits", "vot", "ecsv", "csv", "flat.csv", "csv.gz")


def noisy_table():
    table, rng = vstack([epoch_table(2**62 + number, 8 + number) for number in range(4)]), np.random.default_rng(0)
    table["centroid_pos_al"] += rng.normal(0, 0.3, table["centroid_pos_al"].shape)
    table["centroid_pos_al"][rng.random(table["centroid_pos_al"].shape) < 0.05] = np.nan
    return table


TABLE = noisy_table()


def content(table, kind):
    """Return the bytes of a file."""
    if kind == "csv.gz":
        return gzip.compress(content(table, "csv"), mtime=0)
    if kind == "flat.csv":
        return content(flat(table), "csv")
    if kind == "csv":
        rows = (
            ",".join(f'"{cell}"' for cell in row)
            for row in zip(*(table[name].tolist() for name in table.colnames), strict=True)
        )
        return "\n".join([",".join(table.colnames), *rows, ""]).encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"table.{kind}"
        if kind == "parquet":
            pq.write_table(read_any(table, table.colnames).table, path, write_page_checksum=True)
        else:
            table.write(path, format={"vot": "votable", "ecsv": "ascii.ecsv"}.get(kind))
        return path.read_bytes()


def fit_of(files, model="robust"):
    with tempfile.TemporaryDirectory() as folder:
        for number, (kind, data) in enumerate(files):
            (Path(folder) / f"{number}.{kind}").write_bytes(data)
        return agis.fit_epoch_astrometry(folder, model=model)


def bits(fitted):
    return [fitted[name].tolist() for name in fitted.colnames]


@seeded
@given(
    order=st.permutations(range(len(TABLE))) | st.just(range(len(TABLE))),
    cuts=st.lists(st.integers(1, len(TABLE) - 1), max_size=3, unique=True),
    kinds=st.lists(st.sampled_from(FORMATS), min_size=4, max_size=4),
    batch_rows=st.sampled_from([3, 17, 1000]),
    model=st.sampled_from(["dr4", "robust", "dr2"]),
)
def test_row_order_file_splits_and_formats_change_no_bit(order, cuts, kinds, batch_rows, model):
    files = [
        (kind, content(TABLE[rows], kind))
        for kind, rows in zip(kinds, np.split(np.array(order), sorted(cuts)), strict=False)
    ]
    with patch.object(reading, "BATCH_ROWS", batch_rows):
        assert bits(fit_of(files, model)) == bits(agis.fit_epoch_astrometry(TABLE, model=model))


CONTENTS = {kind: content(TABLE, kind) for kind in FORMATS}


@settings(seeded, max_examples=150)
@given(
    kind=st.sampled_from(FORMATS),
    place=st.floats(0, 0.999),
    junk=st.binary(min_size=1, max_size=8),
    cut_short=st.booleans(),
)
def test_a_damaged_file_is_refused_by_name_or_read_rightly(kind, place, junk, cut_short):
    whole = CONTENTS[kind]
    at = int(place * len(whole))
    damaged = whole[:at] if cut_short else whole[:at] + junk + whole[at + len(junk) :]
    try:
        fitted = fit_of([(kind, damaged)])
    except agis.InputError as error:
        assert f"0.{kind}" in str(error)
        return
    # Without a checksum, a digit that has become another, or a file that ends after a row, is a valid file.
    if kind == "csv.gz" or (cut_short and kind in ("parquet", "fits", "vot")):
        assert bits(fitted) == bits(agis.fit_epoch_astrometry(TABLE, model="robust"))
    assert np.isfinite(fitted["parallax"][fitted["astrometric_params_solved"] == 31]).all()


@seeded
@given(kind=st.sampled_from(["csv", "flat.csv", "ecsv"]), place=st.floats(0.2, 0.99), letter=st.sampled_from("xq?_/"))
def test_a_letter_in_a_number_is_never_read_past(kind, place, letter):
    whole = CONTENTS[kind]
    at = next(i for i in range(int(place * len(whole)), 0, -1) if whole[i : i + 1].isdigit())
    with pytest.raises(agis.InputError, match=r"column `\w+`.* in row \d+"):
        fit_of([(kind, whole[:at] + letter.encode() + whole[at + 1 :])], "dr4")


def votable(fields="", table="", data="<TABLEDATA/>", start=""):
    field = f'<FIELD name="obs_time_tcb" datatype="double" {fields}/>'
    resource = f"<RESOURCE><TABLE {table}>{field}<DATA>{data}</DATA></TABLE></RESOURCE>"
    return f'<?xml version="1.0"?>{start}<VOTABLE>{resource}</VOTABLE>'.encode()


def zipped(name, data):
    with tempfile.TemporaryFile() as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, data)
        file.seek(0)
        return file.read()


def parquet_of(times):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"obs_time_tcb": times}), sink)
    return sink.getvalue().to_pybytes()


BEYOND_THE_LIMITS = {
    "gzip": ("csv.gz", lambda: gzip.compress(bytes(80 * 2**20)), "unpack to"),
    "gzip twice": ("csv.gz", lambda: gzip.compress(CONTENTS["csv.gz"]), "gzipped more than once"),
    "zip": ("zip", lambda: zipped("a.csv", bytes(80 * 2**20)), "unpack to"),
    "zip in zip": ("zip", lambda: zipped("a.zip", b""), "another zip file"),
    "line": ("csv", lambda: b"1," * 2**24, "a line is too long"),
    "text array": ("csv", lambda: b'obs_time_tcb\n"[' + b"1," * 20_000 + b'1]"', "20,001 elements"),
    "text nesting": ("csv", lambda: b'obs_time_tcb\n"[[1,2],[3,4]]"', "arrays of arrays"),
    "parquet array": ("parquet", lambda: parquet_of([[1.0] * 20_000]), "20,000 elements"),
    "parquet nesting": ("parquet", lambda: parquet_of([[[1.0]]]), "arrays of arrays"),
    "declared array": ("vot", lambda: votable(fields='arraysize="100000x100000"'), "elements"),
    "declared rows": ("vot", lambda: votable(table='nrows="99999999999"'), "unpack to"),
    "depth": ("vot", lambda: votable(data="<A>" * 50 + "</A>" * 50), "nested too deeply"),
    "entity": ("vot", lambda: votable(start='<!DOCTYPE VOTABLE [<!ENTITY a "b">]>'), "XML entities"),
    "link": ("vot", lambda: votable(data='<FITS><STREAM href="other.fits"/></FITS>'), "link to another file"),
}


@pytest.mark.parametrize("case", BEYOND_THE_LIMITS)
def test_a_file_beyond_the_limits_is_refused(case):
    kind, make, message = BEYOND_THE_LIMITS[case]
    with pytest.raises(agis.InputError, match=message):
        fit_of([(kind, make())])
