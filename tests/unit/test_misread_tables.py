"""What a file states outranks what a name suggests, a doubt is said aloud, and a small file cannot fill the memory."""

import json
import resource
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import votable as votables
from astropy.table import Table, vstack

import agis
from agis.errors import InputError
from agis.forecast.prediction import COLUMNS
from agis.formats.matching.notice import Notice, TableWarning
from agis.formats.matching.request import Request
from agis.formats.reading import read_any
from agis.formats.writing import write_table
from agis.published.hats import write_hats

from ..commands import wait_for
from .test_epoch_fit import VALUES, epoch_table
from .test_users_tables import SHORT, saved, votable

pytestmark = pytest.mark.filterwarnings("error::agis.formats.matching.notice.TableWarning")


def read(data, **columns):
    notice = Notice(columns)
    table = read_any(data, Request(COLUMNS, notice=notice))
    for name in filter(lambda name: not table.has(name), COLUMNS):
        table.account.do_without(name)
    return table, notice


def transits(source_id=7, origin_jd=0.0, name="bjd"):
    """Return a row for each transit of `epoch_table`'s star, with its time in days."""
    table = epoch_table(source_id)
    days = (table["obs_time_tcb"][:, 5] + table["obs_time_bary_corr"]) / 86_400e9
    own = {each: table[each][:, 5] for each in ("scan_pos_angle", "centroid_pos_al", "centroid_pos_error_al")}
    return Table({name: days + (2455197.5 - origin_jd), **own, **table["source_id", "parallax_factor_al"].columns})


def fitted(data, **options):
    return [row[name] for row in agis.fit_epoch_astrometry(data, model="robust", **options) for name in VALUES]


TRUE = pytest.approx([1, 2, 3, 4, 5], abs=1e-6)


@pytest.mark.parametrize(
    ("header", "g_mag", "warning"),
    [
        ("ra,dec,FLUX_G,FLUX_R,GAIA_PHOT_G_MEAN_MAG", 5, None),
        ("ra,dec,FLUX_G,FLUX_R,other", None, "`FLUX_G` looks like"),
        ("ra,dec,G [nanomaggies],x,y", None, "looks like"),
        ("ra,dec,FLUX_G,x,y", 3, "If it is a flux"),
        ("ra,dec,FLUX_G,FLUX_R,MAIN_ID", 3, None),
    ],
)
def test_a_flux_is_not_taken_for_a_magnitude(tmp_path, header, g_mag, warning):
    table, notice = read(saved(tmp_path, f"{header}\n1,2,3,4,5\n"))
    assert (table.floats("phot_g_mean_mag")[0] if table.has("phot_g_mean_mag") else None) == g_mag
    assert any(warning in each for each in notice.warnings()) if warning else notice.warnings() == []


@pytest.mark.parametrize("field", ['name="G" unit="Jy"', 'name="Gmag" ucd="phot.flux"', 'name="G" ucd="phys.gravity"'])
def test_a_stated_unit_or_ucd_outranks_a_name(tmp_path, field):
    table, _ = read(saved(tmp_path, votable(['name="ra"', 'name="dec"', field], [1], [2], [3]), "t.vot"))
    assert not table.has("phot_g_mean_mag")


@pytest.mark.parametrize(
    ("remark", "epoch"),
    [("J1991.25", 1991.25), ("ICRS, Epoch=J2012.5", 2012.5), ("Ep 2000", 2000), ("ICRS J2020", 2020), ("J2000", None)],
)
def test_an_epoch_in_a_heading_is_not_precessed(tmp_path, remark, epoch):
    table, notice = read(saved(tmp_path, f"RA ({remark});Dec ({remark})\n265.4;6.1\n"))
    assert (table.floats("ra")[0], table.position_epoch, notice.warnings()) == (265.4, epoch, [])


@pytest.mark.parametrize("remark", ["B1950, Ep=1950", "FK4, Epoch 1950.0"])
def test_an_epoch_beside_a_frame_leaves_that_frame(tmp_path, remark):
    table, _ = read(saved(tmp_path, f"RA ({remark});Dec ({remark})\n10;20\n"))
    assert (table.floats("ra")[0], table.position_epoch) == (pytest.approx(10.659, abs=1e-3), 1950)


def test_a_date_that_may_be_a_transits_is_said_to_be_taken_for_the_epoch(tmp_path):
    assert "--column ref_epoch=" in read(saved(tmp_path, "ra,dec,Epoch (BJD)\n1,2,2458400.5\n"))[1].warnings()[0]


def test_a_year_that_may_be_either_is_said_to_be_taken_for_an_equinox(tmp_path):
    path = saved(tmp_path, "RA (J2020),Dec (J2020)\n265.4,6.1\n")
    assert "--column 'ra=RA (J2020)[ICRS J2020]'" in read(path)[1].warnings()[0]
    table, _ = read(path, ra="RA (J2020)[ICRS J2020]", dec="Dec (J2020)[ICRS J2020]")
    assert (table.floats("ra")[0], table.position_epoch) == (265.4, 2020)


@pytest.mark.parametrize("extension", ["vot", "ecsv", "parquet", "fits"])
def test_an_epoch_in_a_columns_description_holds(tmp_path, extension):
    words = {"description": "Right ascension in ICRS at Epoch=J1991.25"}
    fields = [pa.field("RAICRS", pa.float64(), metadata=words), pa.field("DEICRS", pa.float64())]
    write_table(pa.table([[265.4], [6.1]], schema=pa.schema(fields)), tmp_path / f"t.{extension}")
    assert read(tmp_path / f"t.{extension}")[0].position_epoch == 1991.25


@pytest.mark.parametrize(
    "cells", ["epoch\n57388.5", "ref_epoch [d]\n2457389.0", "ref_epoch (MJD)\n57388.5", "Epoch [JD-2450000]\n7389"]
)
def test_an_epoch_in_days_becomes_a_year(tmp_path, cells):
    header, value = cells.split("\n")
    assert read(saved(tmp_path, f"ra,dec,{header}\n1,2,{value}\n"))[0].floats("ref_epoch", "yr").tolist() == [2016.0]


@pytest.mark.parametrize(
    ("name", "origin_jd"),
    [
        ("mjd", 2400000.5),
        ("rjd", 2400000),
        ("BJD - 2450000", 2450000),
        ("jd [MJD]", 2400000.5),
        ("bjd (BJD-2457000)", 2457000),
    ],
)
def test_a_time_counts_from_the_day_that_its_heading_names(name, origin_jd):
    assert fitted(transits(7, origin_jd, name)) == TRUE


def test_five_digits_under_the_name_of_a_julian_date_are_no_mjd():
    with pytest.warns(TableWarning, match="took `bjd` for JD - 2400000"):
        assert fitted(transits(7, 2400000)) == TRUE
    assert fitted(transits(7, 2400000.5), columns={"bjd": "bjd[MJD]"}) == TRUE


@pytest.mark.parametrize("fill", [-9999.0, -999.99, 1e20, np.float32(1e20), 999999])
def test_a_fill_value_is_unknown_and_said_to_be(fill):
    table = transits()
    table["radial_velocity"] = fill
    with pytest.warns(TableWarning, match="`radial_velocity` for a fill value"):
        assert fitted(table) == TRUE
    with pytest.raises(InputError, match="is a fill value"):
        read_any(table, ["radial_velocity"]).floats("radial_velocity")


def test_a_fill_value_among_centroids_or_parallaxes_is_left_out():
    table = transits()
    table["centroid_pos_al"][3] = -9999
    with pytest.warns(TableWarning, match="fill value"):
        assert agis.fit_epoch_astrometry(table, model="robust")["astrometric_n_obs_al"][0] == len(table) - 1
    found, _ = read(Table({"ra": [1.0, 2], "dec": [1.0, 2], "parallax": [1e20, 99.0], "pmra": [1e4, 1e3]}))
    assert found.floats("pmra").tolist() == [1e4, 1e3]
    np.testing.assert_array_equal(found.floats("parallax", nullable=True), [np.nan, 99])


@pytest.mark.parametrize(("name", "value"), [("dec0", 95.0), ("ra0", 400.0), ("radial_velocity", 3e5), ("g_mag", 50.0)])
def test_an_impossible_value_costs_its_source_the_solution(name, value):
    good, bad = transits(1), transits(2)
    for table in (good, bad):
        table["ra0"], table["dec0"], table["radial_velocity"], table["g_mag"] = 10.0, 20.0, 0.0, 15.0
    bad[name] = value
    rows = agis.fit_epoch_astrometry(vstack([good, bad]), model="robust")
    assert rows["astrometric_params_solved"].tolist() == [31, 0] and "impossible" in rows["reason"][1]


def with_status(text, value, message=""):
    return text.replace("</RESOURCE>", f'<INFO name="QUERY_STATUS" value="{value}">{message}</INFO></RESOURCE>')


def test_a_query_that_overflowed_or_failed_is_not_taken_for_whole(tmp_path):
    whole = votable(['name="ra"', 'name="dec"'], [1], [2])
    path = saved(tmp_path, with_status(whole, "OVERFLOW"), "cut.vot")
    for given in (path, votables.parse(path)):
        assert "OVERFLOW" in read(given)[1].warnings()[0]
    with pytest.raises(InputError, match="OVERFLOW"):
        read_any(path, ["ra"])
    for text in (whole, "<VOTABLE><RESOURCE></RESOURCE></VOTABLE>"):
        with pytest.raises(InputError, match="the server says: Unknown column 'paralax'"):
            read(saved(tmp_path, with_status(text, "ERROR", "\n Unknown column 'paralax'\n"), "failed.vot"))
    assert read(saved(tmp_path, with_status(whole, "OK"), "whole.vot"))[1].warnings() == []


def test_a_null_that_a_field_takes_from_another_is_null(tmp_path):
    text = votable(['name="ra"', 'name="parallax"'], [1, 2], [-1, 3])
    text = text.replace('"ra"/>', '"ra"><VALUES ID="v" null="-1"/></FIELD>')
    text = text.replace('"parallax"/>', '"parallax"><VALUES ref="v"/></FIELD>')
    np.testing.assert_array_equal(
        read(saved(tmp_path, text, "t.vot"))[0].floats("parallax", nullable=True), [np.nan, 3]
    )


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('name,ra,dec\n"#1, north",1,2\n"# a comment, quoted",,\nb,3,4\n', ["#1, north", "b"]),
        ('name,ra,dec,note\na,1,2,"two\nlines"\nb,3,4,\n', ["a", "b"]),
        ('name,note,ra,dec\na,"ra, dec\n""x""\nend",1,2\nb,12",3,4\n', ["a", "b"]),
        ('name,"ra\n(deg)","dec\n(deg)"\na,1,2\nb,3,4\n', ["a", "b"]),
    ],
)
def test_quotes_keep_a_row_whole(tmp_path, text, names):
    table, _ = read(saved(tmp_path, text))
    assert (table.raw("name").to_pylist(), table.floats("ra").tolist()) == (names, [1, 3])


def test_folders_give_their_rows_the_identifier_that_they_are_named_for(tmp_path):
    rows = read_any(vstack([transits(4001), transits(2**62 + 1)]), (), every_column=True).table
    pq.write_to_dataset(rows, tmp_path / "parts", partition_cols=["source_id"])
    assert agis.fit_epoch_astrometry(tmp_path / "parts", model="robust")["source_id"].tolist() == [4001, 2**62 + 1]


def test_a_hats_folder_is_one_table(tmp_path):
    rng = np.random.default_rng(0)
    stars = pa.table({"source_id": np.arange(50), "ra": rng.uniform(0, 360, 50), "dec": rng.uniform(-90, 90, 50)})
    write_hats(tmp_path, "stars", [stars], stars.take, rows_per_file=5)
    assert sorted(agis.predict(tmp_path, **SHORT).sources["source_id"]) == list(range(50))


def test_rounded_positions_give_no_orientation():
    rng = np.random.default_rng(0)
    exact = Table({"ra": rng.uniform(10, 360, 99), "dec": rng.uniform(-90, 90, 99), "ra_error": [0.1] * 99})
    exact["dec_error"] = 0.1
    assert agis.validate(exact, vlbi=exact)["orientation"] == pytest.approx([0, 0, 0], abs=1e-6)
    single, short = exact.copy(), exact.copy()
    single["ra"], short["ra"] = exact["ra"].astype(np.float32), exact["ra"].round(6)
    with pytest.warns(TableWarning, match="single precision"):
        figures = [agis.validate(each, vlbi=exact) for each in (single, short)]
    assert all("too little precision" in json.dumps(each) and not each.get("orientation") for each in figures)


@pytest.mark.parametrize("heading", ["pmra_gaia", "gaia_dr3_pmra", "pmra_x", "pmra_y"])
def test_a_column_from_a_join_is_not_passed_over_in_silence(tmp_path, heading):
    path = saved(tmp_path, f"ra,dec,{heading},pmdec_error\n1,2,3,4\n")
    assert [f"`{heading}` looks like `pmra`" in each for each in read(path)[1].warnings()] == [True]
    assert read(path, pmra=heading)[0].floats("pmra", "mas / yr").tolist() == [3]


@pytest.mark.parametrize("unit", ["Angular Velocity[mas/year]", "Angular Velocity[mas.yr**-1]", "Angle[mas]/Time[yr]"])
def test_a_unit_may_begin_with_its_kind(tmp_path, unit):
    path = saved(tmp_path, votable([f'name="pmra" unit="{unit}"'], [3000]), "t.vot")
    assert read(path)[0].floats("pmra", "arcsec / yr").tolist() == pytest.approx([3])


@pytest.mark.parametrize("printed", [lambda cell: repr(tuple(cell)), lambda cell: repr(list(cell))])
def test_arrays_as_numpy_prints_them_are_read(tmp_path, printed):
    frame = {
        name: [printed(cell) if np.ndim(cell) else repr(cell) for cell in column]
        for name, column in epoch_table(7).columns.items()
    }
    Table(frame).write(tmp_path / "t.csv")
    assert "np.float64(" in (tmp_path / "t.csv").read_text() and fitted(tmp_path / "t.csv") == TRUE


@pytest.mark.parametrize("per_transit", [False, True])
def test_a_copy_that_differs_in_its_last_digits_is_refused(per_transit):
    table = transits() if per_transit else epoch_table(7)
    copy = table.copy()
    copy["centroid_pos_al"] = copy["centroid_pos_al"].round(4)
    copy["bjd" if per_transit else "obs_time_tcb"] += 3e-6 if per_transit else 40_000
    for given in ([table, copy], [table, copy[:5]], vstack([table, copy])):
        with pytest.raises(InputError, match="observation of source 7 is repeated"):
            fitted(given)


def test_ccds_that_share_their_transits_time_are_no_copies():
    rng, table = np.random.default_rng(0), vstack([transits(source) for source in range(100) for _ in range(9)])
    table["centroid_pos_al"] += rng.normal(0, 0.1, len(table))
    assert set(agis.fit_epoch_astrometry([table[::2], table[1::2]], model="robust")["astrometric_n_obs_al"]) == {360}


def test_two_real_files_of_one_source_are_refused_together(real_data):
    files = [next(real_data.rglob(name)) for name in ("dr4-prerelease.xml", "gaia4-flat.csv")]
    with pytest.raises(InputError, match="source 1457486023639239296 is repeated"):
        agis.fit_epoch_astrometry(files, model="robust")


def long_strings(path):
    names = pa.DictionaryArray.from_arrays(np.zeros(40_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"name": names, "ra": np.ones(40_000), "dec": np.ones(40_000)}), path, store_schema=False)


BEYOND = {
    "strings.parquet": (long_strings, "unpack to"),
    "keys.json": (lambda path: path.write_text(json.dumps([{f"k{n}": 1} for n in range(30_000)])), "30,000 columns"),
    "sparse.json": (
        lambda path: path.write_text(json.dumps([{f"k{n % 9000}": 1} for n in range(30_000)])),
        "unpack to",
    ),
    "line.csv": (lambda path: path.write_text(f"name,ra,dec\n{'x' * 17 * 2**20},1,2\n"), "a line is too long"),
    "key.toml": (lambda path: path.write_text(".".join(["a", '"b"'] * 10_000) + " = 1"), "too many parts"),
}
# A child of a large process inherits its peak memory, so a small one starts the command and reports.
MEASURED = (
    "import resource, subprocess, sys; status = subprocess.run(sys.argv[1:]).returncode; "
    "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"
)


@pytest.mark.parametrize("name", BEYOND)
def test_a_file_beyond_a_limit_is_refused_in_little_memory(tmp_path, name):
    write, cause = BEYOND[name]
    write(tmp_path / name)
    command = ["simulate", "out", "--config", name] if name.endswith("toml") else ["predict", name, "-o", "out.csv"]
    done = subprocess.run(
        [sys.executable, "-c", MEASURED, sys.executable, "-m", "agis", *command],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    status, peak_bytes = map(int, done.stdout.split())
    assert (status, cause in done.stderr) == (2, True), done.stderr
    assert peak_bytes < 500e6


def test_what_a_killed_command_left_goes_with_the_next_write_and_a_live_draft_stays(tmp_path):
    program = (
        "import pathlib, sys, time; from agis.formats.durable import drafts_in; here = pathlib.Path(sys.argv[1])\n"
    )
    program += "with drafts_in(here, here) as draft: (draft / 'half').touch(); time.sleep(600)"
    with subprocess.Popen([sys.executable, "-c", program, tmp_path]) as process:
        try:
            wait_for(lambda: list(tmp_path.glob(".*/half")))
            write_table(pa.table({"x": [1]}), tmp_path / "a.csv")
            assert list(tmp_path.glob(".*/half"))
        finally:
            process.kill()
    (tmp_path / ".users-own_fold").mkdir()
    write_table(pa.table({"x": [1]}), tmp_path / "b.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".users-own_fold", "a.csv", "b.csv"]


@pytest.mark.parametrize("extension", ["parquet", "fits", "csv"])
def test_a_write_without_room_names_its_file(tmp_path, extension):
    program = "import sys, pathlib, numpy, pyarrow; from agis.formats.writing import write_table\n"
    program += "write_table(pyarrow.table({'x': numpy.random.default_rng(0).random(10**5)}), pathlib.Path(sys.argv[1]))"
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))  # noqa: E731
    path = tmp_path / f"out.{extension}"
    done = subprocess.run([sys.executable, "-B", "-c", program, path], preexec_fn=limit, capture_output=True, text=True)
    assert done.stderr.endswith(f"File too large: '{path}'\n") and list(tmp_path.iterdir()) == []


def test_a_name_that_a_spreadsheet_would_compute_is_guarded(tmp_path):
    write_table(pa.table({"name": ["-2+3", "+1-1", "-e", "-2.5e3", "a=1"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split()[1:] == ['"\'-2+3"', '"\'+1-1"', '"\'-e"', '"-2.5e3"', '"a=1"']


def test_the_package_lists_its_functions_and_a_fit_names_its_model():
    assert set(agis.__all__) <= set(dir(agis))
    assert agis.fit_epoch_astrometry(transits(), model="transits").meta["model"] == "transits"


def test_rows_with_epochs_of_their_own_get_the_transits_that_each_gets_alone():
    stars = Table({"ra": [269.45, 30.0, 100.0], "dec": [4.69, -50.0, 70.0], "ref_epoch": [1991.25, 2016.0, 2000.0]})
    stars["pmdec"], stars["parallax"] = 10_000.0, 500.0
    together = agis.predict(stars, **SHORT).transits
    alone = vstack([agis.predict(stars[n : n + 1], **SHORT).transits for n in range(3)], metadata_conflicts="silent")
    # A microsecond is 0.06 mas along scan.
    assert np.abs(together["obs_time_tcb"] - alone["obs_time_tcb"]).max() < 1000
