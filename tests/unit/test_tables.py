"""Tables and settings as people save them, and tables as we write them."""

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table

from agis.epochs.reading import inputs_of
from agis.errors import InputError
from agis.formats.reading import read_table
from agis.formats.writing import table_of, to_astropy, write_table
from agis.published import gaia_source
from agis.settings.file import Settings, load_settings

CLEAN = "source_id,mu,error_ac\n4611686018427387905,1.5,\n-2,-0.25,3\n"


def read(path):
    table = read_table(path, ("source_id", "mu", "error_ac"))
    return (
        table.integers("source_id").tolist(),
        table.floats("mu").tolist(),
        str(table.floats("error_ac", nullable=True)),
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", " , ").encode(),
        CLEAN.replace("source_id", "sourceId").replace("error_ac", "ERROR AC").encode(),
        CLEAN.replace("1.5,", "+15E-1,NULL").replace("-0.25", "−0.25").encode(),
        f"Données, août\n# a comment\n\n{CLEAN},,\n\n".encode("cp1252"),
        CLEAN.replace("source_id", "source_id (DR4)").encode(),
        f"# made by NumPy\n# {CLEAN}".encode(),
        CLEAN.replace("ac\n", "ac\n,-,-\n").encode(),
        CLEAN.replace("4611686018427387905", '"4,611,686,018,427,387,905"').encode(),
    ],
)
def test_a_resaved_csv_reads_like_the_clean_one(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    assert read(tmp_path / "t.csv") == ([2**62 + 1, -2], [1.5, -0.25], "[nan  3.]")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("4611686018427387905", "4.61169E+18"), "`source_id`.*row 1 has been through a float"),
        (CLEAN.replace("4611686018427387905", "9" * 19), "`source_id`.*cannot be read as int64"),
        (CLEAN.replace("-2,", "2.5,"), "`source_id`"),
        (CLEAN.replace("1.5", '"1,5"'), "`mu`.*'1,5' in row 1 is not a number"),
        (CLEAN + "1,2\n", "cannot be read as csv"),
        (CLEAN.replace("error_ac", "MU"), "`mu`: the name is used by several columns"),
        (CLEAN.replace("-2,", "#DIV/0!,"), "`source_id`.*'#DIV/0!' in row 2 is not a number"),
        (CLEAN.replace("-2,", "#N/A,"), "`source_id`.*row 2"),
        (CLEAN.replace("1.5", '"1,500"'), "`mu`.*'1,500' in row 1 is not a number"),
        ('source_id,mu,error_ac\n1,2,"\n3,4,5\n6,7,"\n', "stray quote"),
        ("source_id\n1457486023639230000\n457486023639231000\n2333182709435780000", "end in zeros after 15 digits"),
        ("", "empty"),
    ],
)
def test_an_unclear_csv_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(tmp_path / "t.csv")


@pytest.mark.parametrize("cells", ["1,234.5|-6.25|7,000", "1.234,5|-6,25|7.000", "1\u00a0234,5|-6,25|7\u00a0000"])
def test_thousands_are_ungrouped_where_a_cell_shows_the_mark(tmp_path, cells):
    rows = [f"{number};{cell}" for number, cell in enumerate(cells.split("|"))]
    (tmp_path / "t.csv").write_text("\n".join(["source_id;mu", *rows]), encoding="utf-8")
    assert read_table(tmp_path / "t.csv", ["source_id", "mu"]).floats("mu").tolist() == [1234.5, -6.25, 7000]


def test_the_table_with_the_wanted_columns_is_picked_from_several(tmp_path):
    notes, data = Table({"note": [1.0]}), Table({"mu": [2.5]})
    for name, tables in {"one": (notes, data, notes), "two": (data, data)}.items():
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(tmp_path / f"{name}.fits")
        document = votable.from_table(tables[0])
        document.resources[0].tables.extend(votable.from_table(each).get_first_table() for each in tables[1:])
        document.to_xml(str(tmp_path / f"{name}.vot"))
    for kind in ("fits", "vot"):
        assert read_table(tmp_path / f"one.{kind}", ["mu"]).floats("mu").tolist() == [2.5]
        with pytest.raises(InputError, match="2 tables of this kind"):
            read_table(tmp_path / f"two.{kind}", ["mu"])


def write_heap_table(path, cells, form, **keywords):
    """Odd bytes come first, so that no element is aligned."""
    columns = {"bytes": ("PB()", [np.ones(3, np.uint8)] * len(cells)), "mu": (form, cells)}
    table = fits.BinTableHDU.from_columns([fits.Column(name, kind, array=own) for name, (kind, own) in columns.items()])
    table.writeto(path)
    for keyword, value in keywords.items():
        fits.setval(path, keyword, value=value, ext=1)
    return path


@pytest.mark.parametrize("form", ["PL", "PB", "PI", "QJ", "PK", "PE", "QD"])
@pytest.mark.parametrize("lengths", [(3, 0, 1, 12), (0, 0), ()])
def test_fits_arrays_of_variable_length_are_those_that_astropy_reads(tmp_path, form, lengths):
    kind, rng = dict(zip("LBIJKED", "?Bhiqfd", strict=True))[form[1]], np.random.default_rng(0)
    cells = [rng.integers(0, 2 if kind == "?" else 2**62, length).astype(kind) for length in lengths]
    path = write_heap_table(tmp_path / "t.fits", cells, f"{form}()")
    expected = [cell.tolist() for cell in Table.read(path)["mu"]]
    assert read_table(path, ["mu"]).raw("mu").to_pylist() == expected == [cell.tolist() for cell in cells]


def test_fits_arrays_of_variable_length_have_nulls_and_scales(tmp_path):
    path = write_heap_table(tmp_path / "t.fits", [[1, -99], [3]], "PI()", TNULL2=-99, TSCAL2=0.5, TZERO2=32768)
    assert read_table(path, ["mu"]).raw("mu").to_pylist() == [[32768.5, None], [32769.5]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [((2, 17), "row 1 points outside"), ((-1, 0), "outside"), ((1, -8), "outside"), ((10**6, 0), "elements")],
)
def test_a_fits_array_that_is_not_in_the_heap_is_refused(tmp_path, cell, message):
    path = write_heap_table(tmp_path / "t.fits", [[1.0, 2.0]], "PD()")
    whole, at = path.read_bytes(), 2 * 2880 + 8
    path.write_bytes(whole[:at] + np.array(cell, ">i4").tobytes() + whole[at + 8 :])
    with pytest.raises(InputError, match=message):
        read_table(path, ["mu"])


def test_a_votable_may_not_point_at_another_file(tmp_path):
    (tmp_path / "other").write_bytes(bytes(8))
    (tmp_path / "t.vot").write_text(
        '<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE><TABLE><FIELD name="mu" datatype="double"/><DATA>'
        f'<BINARY><STREAM href="{(tmp_path / "other").as_uri()}"/></BINARY></DATA></TABLE></RESOURCE></VOTABLE>'
    )
    with pytest.raises(InputError, match="link to another file"):
        read_table(tmp_path / "t.vot", ["mu"])


@pytest.mark.filterwarnings("ignore:No table::len")
@pytest.mark.parametrize("extension", ["fits", "vot", "ecsv", "csv"])
def test_written_tables_keep_digits_nulls_and_units(tmp_path, extension):
    columns = {
        "source_id": np.array([2**62 + 1, 3]),
        "parallax": np.array([1 / 3, np.nan]),
        "gate": np.ma.array([0, 0], mask=[False, True], dtype=np.int16),
        "flag": np.array([True, False]),
        "designation": np.array(["AGIS 1", "AGIS 22"]),
    }
    write_table(table_of(columns, {"parallax": "mas"}), tmp_path / f"t.{extension}")
    back = Table.read(tmp_path / f"t.{extension}")
    assert back["source_id"].tolist() == [2**62 + 1, 3]
    assert back["parallax"].tolist() == [1 / 3, None]
    assert back["gate"].tolist() == [0, None]
    assert back["designation"][1] == "AGIS 22"
    assert back["parallax"].unit == (None if extension == "csv" else "mas")
    assert [path.name for path in tmp_path.iterdir()] == [f"t.{extension}"]


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_our_columns_are_dr2s_in_name_order_type_and_unit(real_data):
    archive = Table.read(real_data / "catalogues" / "gdr2_sm.fits")
    shared = [name for name in archive.colnames if name in gaia_source.COLUMNS]
    assert list(gaia_source.COLUMNS) == [*shared, "unit_weight_error"]
    assert list(gaia_source.COLUMNS)[:46] == archive.colnames[:46]
    for name in shared:
        kind, unit = gaia_source.COLUMNS[name]
        assert archive[name].unit == (unit or None), name
        assert name == "designation" or archive[name].dtype.newbyteorder("=") == kind.to_pandas_dtype(), name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solver]\nmax_pases = 3", "`solver.max_pases` is not a known key. Did you mean `solver.max_passes`"),
        ("max_passes = 3", "Did you mean `solver.max_passes`"),
        ("[solver]\nmax_passes = 0", "`solver.max_passes`: input should be greater"),
        ("[solver]\nmax_passes = true", "`solver.max_passes`: input should be a valid integer"),
        ("[attitude]\nknot_interval_s = nan", "`attitude.knot_interval_s`"),
        ('[[calibration.effects]]\nname = "x"', "`calibration.effects.0.direction` is missing"),
        ("[solver", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=f"s.toml.*{message}"):
        load_settings(tmp_path / "s.toml")


def test_settings_survive_windows_and_storage(tmp_path):
    (tmp_path / "s.toml").write_bytes("[attitude]\r\nknot_interval_s =\u00a045\r\n".encode("utf-16"))
    settings = load_settings(tmp_path / "s.toml")
    assert settings.attitude.knot_interval_s == 45
    assert Settings.model_validate(settings.of_a_run()) == settings


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".fits", ".vot", ".parquet"])
def test_further_columns_are_read_only_on_request(tmp_path, suffix):
    table = table_of({"source_id": np.array([1]), "mu": np.array([2.5]), "note": np.array([7])})
    write_table(table, tmp_path / f"t{suffix}")
    for data in (tmp_path / f"t{suffix}", to_astropy(table)):
        for request, with_values in (({}, []), ({"more": ["mu"]}, ["mu"]), ({"every_column": True}, ["mu", "note"])):
            (batch,) = inputs_of(data, **request)[0].batches()
            assert [name for name in ("mu", "note") if not batch.raw(name).null_count] == with_values
