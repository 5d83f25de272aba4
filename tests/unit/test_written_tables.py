"""The tables that we write, opened by astropy, by STILTS and by our own reader."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table

from agis.epochs.table import EpochTable
from agis.errors import InputError
from agis.formats.reading import read_table
from agis.formats.writers.vocabulary import MEANINGS
from agis.formats.writing import to_astropy, with_origin, with_units, write_table, write_tables
from agis.orbits.fitter import FITTERS
from agis.published import gaia_source

needs_stilts = pytest.mark.skipif(not shutil.which("stilts"), reason="needs STILTS: apt-get install stilts")
RUN = '<b>o\'clock & "é"</b>'
COLUMNS = {
    "source_id": pa.array([2**62 + 1, 2, 3]),
    "name": pa.array(["α Cen", None, 'a "b", c']),
    "ra": pa.array([1 / 3, None, 20.0]),
    "ref_epoch": pa.array([2017.5] * 3),
    "gate": pa.array([-(2**15), None, 4], pa.int16()),
    "blended": pa.array([True, False, True]),
    "obs_time_tcb": pa.array([[2**60 + 1, None, -5], [], [7]], pa.list_(pa.int64())),
    "mu": pa.array([[0.1, None, 3e-20], None, [4.0]], pa.large_list(pa.float32())),
    "centroid_pos_al": pa.array([[1 / 3, 2.0], [None, None], [5.0, -1e300]], pa.list_(pa.float64(), 2)),
    "used_by_agis_al": pa.array([[True, None, False], [], [True]]),
}
TABLE = with_origin(with_units(pa.table(COLUMNS), {"ra": "deg", "obs_time_tcb": "ns", "mu": "pix"}), run=RUN)


def written(folder, extension):
    write_tables([TABLE[:0], TABLE[:1], TABLE[1:]], path := folder / f"t.{extension}")
    return path


def stilts(*arguments):
    done = subprocess.run(["stilts", *map(str, arguments)], capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("extension", ["parquet", "fits", "vot", "ecsv", "csv", "tsv"])
def test_lists_and_nulls_come_back_through_our_reader(tmp_path, extension):
    back = read_table(written(tmp_path, extension), TABLE.column_names)
    arrays = EpochTable(back)
    assert back.integers("source_id").tolist() == [2**62 + 1, 2, 3]
    assert back.numbers("gate").to_pylist() == [-(2**15), None, 4]
    assert str(back.floats("ra", nullable=True).tolist()) == str([1 / 3, np.nan, 20.0])
    assert back.booleans("blended").tolist() == [True, False, True]
    times = arrays.elements("obs_time_tcb")
    assert times.cell_ends.tolist() == [3, 3, 4]
    assert times.with_rows([0, 2, 3]).integers("obs_time_tcb").tolist() == [2**60 + 1, -5, 7]
    assert times.numbers("obs_time_tcb")[1].as_py() is None
    for name, kind in (("mu", np.float32), ("centroid_pos_al", float)):
        expected = COLUMNS[name].flatten().to_numpy(zero_copy_only=False)
        np.testing.assert_array_equal(arrays.elements(name).floats(name, nullable=True).astype(kind), expected)
    assert arrays.elements("used_by_agis_al").booleans("used_by_agis_al").tolist() == [True, False, False, True]


@pytest.mark.parametrize("extension", ["vot", "ecsv", None])
def test_astropy_reads_lists_text_and_labels(tmp_path, extension):
    back = Table.read(written(tmp_path, extension)) if extension else to_astropy(TABLE)
    assert back["obs_time_tcb"][0].tolist() == [2**60 + 1, None, -5]
    assert np.ma.filled(back["used_by_agis_al"][0], False).tolist() == [True, False, False]
    assert back["name"][[0, 2]].tolist() == ["α Cen", 'a "b", c']
    assert back["blended"].tolist() == [True, False, True]
    assert (back["ra"].unit, back["ra"].description, back["ra"].meta["ucd"]) == ("deg", *MEANINGS["ra"])


def test_each_format_names_the_frame_the_epoch_the_time_scale_the_run_and_the_version(tmp_path):
    document = votable.parse(written(tmp_path, "vot"), verify="exception")
    table = document.get_first_table()
    sky, time = (table.get_field_by_id_or_name(name).ref for name in ("ra", "obs_time_tcb"))
    sky, time = document.get_coosys_by_id(sky), document.get_timesys_by_id(time)
    assert (sky.system, sky.epoch, time.timescale, float(time.timeorigin)) == ("ICRS", "J2017.5", "TCB", 2455197.5)
    with fits.open(written(tmp_path, "fits")) as parts:
        parts.verify("exception")
        header = parts[1].header
    assert [header[key] for key in ("RADESYS", "REFEPOCH", "TIMESYS", "TUCD3")] == [
        "ICRS",
        2017.5,
        "TCB",
        "pos.eq.ra;meta.main",
    ]
    assert header["RUN"] == RUN.replace("é", r"\xe9")
    assert header["CREATOR"].startswith("agis 0.")
    in_parquet = {
        key.decode(): text.decode() for key, text in pq.read_schema(written(tmp_path, "parquet")).metadata.items()
    }
    for meta in (
        {each.name: each.value for each in table.params},
        Table.read(written(tmp_path, "ecsv")).meta,
        in_parquet,
    ):
        assert (meta["run"], meta["creator"], meta["time_scale"]) == (RUN, header["CREATOR"], "TCB")


def test_every_column_of_a_catalogue_has_a_description_and_a_valid_ucd():
    assert {*gaia_source.COLUMNS, *(name for each in FITTERS.values() for name in each.columns)} <= MEANINGS.keys()
    assert [name for name, (_, ucd) in MEANINGS.items() if not check_ucd(ucd, check_controlled_vocabulary=True)] == []


def test_a_name_is_not_run_as_a_formula_by_a_spreadsheet(tmp_path):
    write_table(pa.table({"name": ["=1+1", "@x", "-cmd|x", "-1.5e3", "HD 1"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split("\n")[1:-1] == [
        '"\'=1+1"',
        '"\'@x"',
        '"\'-cmd|x"',
        '"-1.5e3"',
        '"HD 1"',
    ]


def test_integers_that_leave_no_value_for_null_are_refused(tmp_path):
    with pytest.raises(InputError, match="`flags` leaves no value to stand for null"):
        write_table(pa.table({"flags": pa.array([None, *range(-(2**15), 0)], pa.int16())}), tmp_path / "t.fits")
    assert list(tmp_path.iterdir()) == []


@needs_stilts
@pytest.mark.parametrize("extension", ["fits", "vot"])
def test_stilts_reads_lists_flags_and_nulls(tmp_path, extension):
    rows = list(csv.DictReader(io.StringIO(stilts("tpipe", written(tmp_path, extension), "ofmt=csv"))))
    assert [(row["blended"], row["gate"]) for row in rows] == [("true", "-32768"), ("false", ""), ("true", "4")]
    assert rows[0]["obs_time_tcb"] == f"({2**60 + 1}, {-(2**63)}, -5)"
    assert (rows[0]["mu"], rows[2]["used_by_agis_al"]) == ("(0.1, NaN, 3.0E-20)", "(true)")
