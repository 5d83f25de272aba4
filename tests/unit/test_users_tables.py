"""Tables as astronomers have them: each is read rightly or refused with its cause, and the command says how."""

import csv
import json
import shlex

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import Distance, SkyCoord
from astropy.table import Table, vstack
from astropy.time import Time

import agis
from agis.cli.main import main
from agis.forecast.prediction import COLUMNS
from agis.formats.matching.notice import Notice, TableWarning
from agis.formats.matching.request import Request
from agis.formats.reading import read_any
from agis.validation.inputs import read_catalogue

from .test_epoch_fit import epoch_table, flat
from .test_written_tables import needs_stilts, stilts

pytestmark = pytest.mark.filterwarnings("error::agis.formats.matching.notice.TableWarning")
RA, DEC, G = [187.5375, 3.75], [-0.25, 45.51], [9.5, 18.0]
STARS = Table({"ra": RA, "dec": DEC, "phot_g_mean_mag": G})
SHORT = {"start": 2015.0, "end": 2015.4}


def rows(header, first="187.5375,-0.25", second="3.75,45.51"):
    return f"{header}\n{first},9.5\n{second},18\n"


def saved(folder, text, name="t.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def read(data, **columns):
    table = read_any(data, Request(COLUMNS, notice=Notice(columns)))
    return [*table.floats("ra", "deg"), *table.floats("dec", "deg"), *table.floats("phot_g_mean_mag")]


def votable(fields, *cells, systems=""):
    body = "".join("<TR>" + "".join(f"<TD>{cell}</TD>" for cell in row) + "</TR>" for row in zip(*cells, strict=True))
    declared = "".join(f'<FIELD datatype="double" {field}/>' for field in fields)
    table = f"<TABLE>{declared}<DATA><TABLEDATA>{body}</TABLEDATA></DATA></TABLE>"
    return f"<VOTABLE><RESOURCE>{systems}{table}</RESOURCE></VOTABLE>"


CDS = """Title: Two stars
================================================================================
Byte-by-byte Description of file: t.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Right ascension (J2000)
   4-  5  I2    min     RAm       Right ascension (J2000)
   7- 10  F4.1  s       RAs       Right ascension (J2000)
      12  A1    ---     DE-       Sign of the declination (J2000)
  13- 14  I2    deg     DEd       Declination (J2000)
  16- 17  I2    arcmin  DEm       Declination (J2000)
  19- 20  I2    arcsec  DEs       Declination (J2000)
  22- 25  F4.1  mag     Gmag      Magnitude
--------------------------------------------------------------------------------
"""
CDS_ROWS = "12 30 09.0 -00 15 00  9.5\n00 15 00.0 +45 30 36 18.0\n"
IN_HOURS = "12.5025,-0.25", "0.25,45.51"
FORMS = {
    "VizieR": ("csv", rows("_RAJ2000,_DEJ2000,Gmag")),
    "VizieR, both": ("csv", "RAJ2000,DEJ2000,RA_ICRS,DE_ICRS,gmag,Gmag\n1,1,187.5375,-0.25,1,9.5\n1,1,3.75,45.51,1,18"),
    "SIMBAD": ("csv", rows("RA_d,DEC_d,FLUX_G")),
    "GOST": (
        "csv",
        "Target, ra[h:m:s], ra[rad], dec[rad],G\n"
        + "".join(f"x,1:2:3,{np.radians(a)},{np.radians(d)},{g}\n" for a, d, g in zip(RA, DEC, G, strict=True)),
    ),
    "words": ("csv", rows("Right Ascension (Degrees),Declination [deg],G mag")),
    "remarks": ("csv", rows('"RA (J2000, deg)",Dec (ICRS) [°],G (mag)')),
    "suffixes": ("csv", rows("ra_hours,dec_deg,g_mag", *IN_HOURS)),
    "hours in a row": ("csv", rows("ra,dec,Gmag\nh,deg,mag", *IN_HOURS)),
    "hours in a comment": ("txt", rows("# my stars\n# ra,dec,Gmag\n# [h],[deg],[mag]", *IN_HOURS).replace(",", "  ")),
    "colons": ("csv", rows("ra,dec,G", "12:30:09,-00:15:00", "0:15:00.00,+45:30:36")),
    "spaces": (
        "tsv",
        rows('RAJ2000,DEJ2000,G\n"h:m:s","d:m:s",mag\n---,---,---', "12 30 09,-00 15", "00 15.0,45 30.6").replace(
            ",", "\t"
        ),
    ),
    "letters": ("csv", rows("ra,dec,G", "12h30m09s.0,-0d15m00s", "3d45m00s,45d30m36s")),
    "symbols": ("csv", rows("ra,dec,G", "12ʰ 30ᵐ 09ˢ,−00° 15′ 00″", "00h 15m,45°30'36''")),
    "packed": ("csv", rows("ra,dec,G", "123009.0,-001500", "001500.0,+453036")),
    "one column": ("csv", rows("coord,G", "12 30 09 -00 15 00", "00:15:00 45:30:36")),
    "quoted words": ("dat", 'name RA (deg) Dec (deg) G\n"HD 1"   187.5375 -0.25 9.5\n\tb 3.75\t45.51 18\n'),
    "aligned": (
        "txt",
        " name     ra     dec   G  \n         deg     deg      \n------ -------- ----- ----\n"
        "HD 1 A 187.5375 -0.25  9.5\n           3.75 45.51 18.0\n",
    ),
    "boxed": (
        "txt",
        "+----+-----+\n| ra | dec | G |\n+----+-----+\n| 187.5375 | -0.25 | 9.5 |\n"
        "| 3.75 | 45.51 | 18 |\n+----+-----+\n",
    ),
    "SIMBAD's list": (
        "txt",
        "C.D.S.\n\nObjects : 2\n\n#| identifier | coord1 (ICRS,J2000/2000) |Mag G\n-|------|---|---\n"
        "1|HD 1|12 30 09 -00 15 00|9.5\n2|b|00 15 00 +45 30 36|18\n=========\n",
    ),
    "RDB": ("rdb", rows("ra,dec,G\nN,10N,N").replace(",", "\t")),
    "IPAC": (
        "tbl",
        "\\fixlen = T\n|      ra|   dec|Gmag|\n|  double|double|real|\n|     deg|   deg| mag|\n"
        " 187.5375  -0.25  9.5\n     3.75  45.51 18.0\n",
    ),
    "CDS": ("txt", CDS + CDS_ROWS),
    "TAP": (
        "json",
        json.dumps(
            {
                "metadata": [{"name": "x", "unit": "arcmin", "ucd": "pos.eq.ra"}, {"name": "dec"}, {"name": "G"}],
                "data": [[60 * a, d, g] for a, d, g in zip(RA, DEC, G, strict=True)],
            }
        ),
    ),
    "records": ("json", STARS.to_pandas().to_json(orient="records")),
    "UCDs": (
        "vot",
        votable(
            [
                'name="o" ucd="pos.eq.ra"',
                'name="x" ucd="pos.eq.ra;meta.main"',
                'name="y" ucd="POS_EQ_DEC_MAIN"',
                'name="G"',
            ],
            G,
            RA,
            DEC,
            G,
        ),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_positions_in_every_usual_form_are_read(tmp_path, form):
    extension, text = FORMS[form]
    assert read(saved(tmp_path, text, f"t.{extension}")) == pytest.approx(RA + DEC + G, abs=1e-11)


def test_a_table_from_cds_is_read_with_its_readme(tmp_path):
    saved(tmp_path, CDS, "ReadMe")
    assert read(saved(tmp_path, CDS_ROWS, "t.dat")) == pytest.approx(RA + DEC + G, abs=1e-11)


@needs_stilts
@pytest.mark.parametrize(
    ("form", "extension"),
    [("colfits-plus", "colfits"), ("colfits-basic", "fits"), ("ipac", "txt"), ("ascii", "txt"), ("text", "txt")],
)
def test_the_forms_that_stilts_writes_are_read(tmp_path, form, extension):
    source = saved(tmp_path, rows("name,ra,dec,Gmag", "HD 1,187.5375,-0.25", "b,3.75,45.51"))
    stilts("tcopy", source, path := tmp_path / f"copy.{extension}", "ifmt=csv", f"ofmt={form}")
    assert read(path) == pytest.approx(RA + DEC + G, abs=1e-5)
    assert [name.strip() for name in read_any(path, ["name"]).raw("name").to_pylist()] == ["HD 1", "b"]


# 3C 273 in each frame, to 0.4″.
QUASAR = {"icrs": (187.277915, 2.052388), "fk4": (186.63853, 2.32870), "galactic": (289.95083, 64.35998)}


def test_other_frames_are_converted(tmp_path):
    fields, (fk4, galactic) = (
        ['name="ra" ref="s"', 'name="dec" ref="s"', 'name="G"'],
        (QUASAR[key] for key in ("fk4", "galactic")),
    )
    Table(rows=[(*fk4, 9)], names=("ra", "dec", "G"), meta={"EQUINOX": 1950.0}).write(tmp_path / "t.fits")
    for path in (
        saved(
            tmp_path,
            votable(fields, *zip((*fk4, 9)), systems='<COOSYS ID="s" system="eq_FK4" equinox="B1950"/>'),
            "a.vot",
        ),
        saved(tmp_path, votable(fields, *zip((*galactic, 9)), systems='<COOSYS ID="s" system="galactic"/>'), "b.vot"),
        saved(tmp_path, "RA (B1950),DE1950,G\n{},{},9\n".format(*fk4), "a.csv"),
        saved(tmp_path, "GLON,GLAT,G\n{},{},9\n".format(*galactic), "b.csv"),
        tmp_path / "t.fits",
    ):
        assert read(path)[:2] == pytest.approx(QUASAR["icrs"], abs=1e-4), path


TWO_SYSTEMS = '<COOSYS ID="a" system="ICRS"/><COOSYS ID="b" system="eq_FK4"/>'
SPREAD = np.linspace(0, 1, 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("alpha,delta,G"), "`ra`: the column is missing.*--column ra=alpha"),
        (rows("ra,dec,G", "12:30:09,-00:15:00", "3.75,1:0:0"), "'3.75' in row 2 is not a sexagesimal"),
        (rows("ra,dec,G", "12:70:09,-00:15:00", "3:0:0,1:0:0"), "impossible minutes"),
        (rows("ra,dec,G", "187:32:15,-00:15:00", "3:0:0,1:0:0"), r"24 hours or more.*'ra=ra\[d:m:s\]'"),
        (rows("ra (deg),dec,G", "12:30:09,-00:15:00", "3:0:0,1:0:0"), "said to be in degrees"),
        (rows("ra [m],dec,G"), "'m' cannot be converted to deg"),
        (rows("ra,dec,G\nh,deg"), "row of units has 2 cells"),
        (rows("ra,dec,pmra [deg/yr]"), "more than any star has"),
        (rows("ra,dec,ref_epoch"), "is not a Julian year"),
        (rows("RA1950,DE1950,pmra"), "proper motions are in the frame FK4 B1950"),
        (rows("RA1950,DEJ2000,G"), "is in FK5 J2000, but `ra` is in FK4"),
        (votable(['name="ra"', 'name="dec"'], RA, DEC, systems='<COOSYS system="ecl_FK5"/>'), "frame ECL_FK5"),
        ("ra,dec\n" + "".join(f"{23 * x},{80 * x - 40}\n" for x in SPREAD), r"look like hours.*'ra=ra\[h\]'"),
        ("ra,dec\n" + "".join(f"{6 * x},{2 * x - 1}\n" for x in SPREAD), "look like radians"),
        (votable(['name="ra"', 'name="dec"'], RA, DEC, systems=TWO_SYSTEMS), "frame FK4 or ICRS"),
        (rows("name,ra,dec,G", "a,100,20", "Total,100,20"), "marks a row of totals"),
        (rows("ra,dec,Gmag,Gmag", "100,20,1", "100,20,1"), "several columns are named `Gmag`"),
        ('{"error": "quota"}', "it is JSON, but not a table"),
    ],
)
def test_unclear_positions_are_refused(tmp_path, text, message):
    with pytest.raises(agis.InputError, match=message):
        agis.predict(saved(tmp_path, text, "t.txt"))


def test_the_command_takes_a_choice_of_columns_and_says_what_it_took(tmp_path, capsys):
    path = saved(tmp_path, "star,ra,alpha,DE,Vmag\n=A1,1,12.5025,-0.25,9\nα  Cen,1,0.25,45.51,18\n")
    command = ["predict", str(path), "-o", str(tmp_path / "out.csv"), "--end", "2015-02-01"]
    assert main([*command, "--column", "ra=alpha[h]"]) == 0
    notice, warning, _ = capsys.readouterr().out.splitlines()
    assert notice == (
        f"{path}: took `name` from `star`, `ra` from `alpha` (hourangle), `dec` from `DE` (deg, assumed). Defaults: "
        "`parallax` = 0, `phot_g_mean_mag` = 15, `pmdec` = 0, `pmra` = 0, `ref_epoch` = 2015.5."
    )
    assert "`Vmag` looks like `phot_g_mean_mag`, and was not used" in warning
    sources = Table.read(tmp_path / "out_sources.csv")
    assert (sources["name"].tolist(), sources["ra"].tolist()) == (["'=A1", "α Cen"], pytest.approx(RA))
    for choice, message in (("ra=alfa", "no table that needs `ra` has that column"), ("rra=alpha", "must be one of")):
        assert main([*command, "--column", choice]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("ra,dec,gmag,rmag", "`gmag` looks like `phot_g_mean_mag`"),
        ("ra,dec,G,paralax", "`paralax` looks like `parallax`"),
        ("RA_ICRS,DE_ICRS,G,RAJ2000", "took `RA_ICRS` for `ra`, and did not use `RAJ2000`"),
    ],
)
def test_a_column_that_looks_wanted_and_is_not_used_gets_a_warning(tmp_path, header, warning):
    with pytest.warns(TableWarning, match=warning):
        agis.predict(saved(tmp_path, f"{header}\n100,20,12,1\n"), **SHORT)


def test_the_archives_own_tables_draw_no_warning(real_data):
    notice = Notice()
    for name in ("gdr2_sm.fits", "gedr3_sm.fits", "GaiaSource_valid.csv", "1710099405832VAL-result.vot"):
        read_catalogue(real_data / "catalogues" / name, notice=notice)
    agis.fit_epoch_astrometry(real_data / "epoch-astrometry" / "dr4-prerelease.xml")
    agis.fit_epoch_astrometry(real_data / "epoch-astrometry" / "gaia4-flat.csv", model="robust")
    assert notice.warnings() == []


def test_viziers_catalogue_is_validated_like_the_archives(tmp_path):
    names = {
        "Source": "source_id",
        "RA_ICRS": "ra",
        "DE_ICRS": "dec",
        "Plx": "parallax",
        "e_Plx": "parallax_error",
        "pmDE": "pmdec",
        "e_RA_ICRS": "ra_error",
        "RADEcor": "ra_dec_corr",
    }
    catalogue = read_catalogue(saved(tmp_path, ",".join(names) + "\n7,100,20,3,0.4,5,0.6,-0.7\n"))
    assert [catalogue[name][0] for name in names.values()] == [7, 100, 20, 3, 0.4, 5, 0.6, -0.7]


def test_each_row_may_have_its_own_epoch_and_designation_or_none(tmp_path):
    """One star that moves by 10″ a year, given at three epochs."""
    text = (
        "source_id,ra,dec,pmdec,ref_epoch\nGaia DR3 11,100,20,1e4,J2016.0\n,100,{},1e4,2000\nGaia EDR3 5,100,{},1e4,\n"
    )
    transits, sources = agis.predict(saved(tmp_path, text.format(20 - 160 / 3600, 20 - 5 / 3600)), **SHORT)
    assert (sources["source_id"].tolist(), sources["name"][0]) == ([11, None, 5], "Gaia DR3 11")
    assert np.ptp(np.reshape(transits["obs_time_tcb"], (3, -1)), axis=0).max() < 1e6


def test_python_takes_sky_coordinates_lists_of_tables_and_times():
    motion = {"pm_ra_cosdec": [900, 0] * u.mas / u.yr, "pm_dec": [0, -3000] * u.mas / u.yr}
    sky = SkyCoord(RA * u.deg, DEC * u.deg, distance=Distance(parallax=[100, 200] * u.mas), obstime="J2000", **motion)
    table = Table(
        {"ra": RA, "dec": DEC, "pmra": [900, 0], "pmdec": [0, -3000], "parallax": [100, 200], "ref_epoch": [2000] * 2}
    )
    expected = agis.predict(table, **SHORT).transits["obs_time_tcb"]
    for given in (sky, sky.galactic, Table({"at": sky}), [table[:1], table[1:].to_pandas()], list(sky)):
        ours = agis.predict(given, start=Time("2015-01-01"), end="J2015.4").transits["obs_time_tcb"]
        assert np.abs(ours - expected).max() < 1000
    assert agis.predict(SkyCoord("12h30m09s -0d15m"), **SHORT).sources["ra"].tolist() == pytest.approx(RA[:1])
    for epoch in ("J2016", "2016.0", Time("J2016"), Time(2457389.0, format="jd", scale="tcb"), "2016-01-01T12:00"):
        (row,) = agis.fit_epoch_astrometry(epoch_table(), reference_epoch=epoch)
        assert (row["ref_epoch"], row["ra_offset"]) == pytest.approx((2016, -5), abs=1e-9)
    with pytest.raises(agis.InputError, match="neither a date"):
        agis.fit_epoch_astrometry(epoch_table(), reference_epoch="soon")


def star(scale=1, transits=40, **columns):
    """A table with a row per CCD and no identifier, of a star whose parallax is 3 mas times `scale`."""
    table = flat(epoch_table(transits=transits))
    table = table[table["used_by_agis_al"]]
    table["bjd"] = 2455197.5 + (table["obs_time_tcb"] + table["obs_time_bary_corr"]) / 864e11
    table["centroid_pos_al"] *= scale
    table = table["bjd", "scan_pos_angle", "parallax_factor_al", "centroid_pos_al", "centroid_pos_error_al"]
    for name, values in columns.items():
        table[name] = values
    return table


def parallaxes(data, **options):
    return agis.fit_epoch_astrometry(data, model="robust", **options)["parallax"].round(5).tolist()


@pytest.mark.parametrize("column", ["Target", "source_id", "object name"])
def test_named_stars_are_fitted_apart_and_keep_their_names_and_order(tmp_path, capsys, column):
    names = ["zeta", "Gaia DR3 77", "HD 1"]
    table = vstack([star(n + 1, 30 + n, **{column: name}) for n, name in enumerate(names)])
    table[:400].write(tmp_path / "a.csv")
    table[400:].write(tmp_path / "b.fits")
    flags = shlex.split(
        f"--model robust -o {tmp_path}/out.vot --residuals {tmp_path}/r.csv --plot {tmp_path}/p.png --source 'HD 1'"
    )
    assert main(["fit", str(tmp_path / "a.csv"), str(tmp_path / "b.fits"), *flags]) == 0
    fitted = Table.read(tmp_path / "out.vot")
    assert (fitted["name"].tolist(), fitted["source_id"][1]) == (names, 77)
    assert fitted["parallax"].tolist() == pytest.approx([3, 6, 9], abs=1e-5)
    assert set(Table.read(tmp_path / "r.csv")["name"]) == set(names)
    assert "a.csv and 1 more: took `name`" in capsys.readouterr().out


@pytest.mark.parametrize("labels", [("a", "b"), (11, 12)])
def test_stars_that_any_other_column_tells_apart_are_not_fitted_as_one(labels):
    table = vstack([star(1, 30, which=labels[0]), star(2, 31, which=labels[1])])
    with pytest.raises(agis.InputError, match=r"`which`: it tells several stars apart.*--column name=which"):
        parallaxes(table)
    assert parallaxes(table, columns={"name": "which"}) == [3, 6]
    one = star(fov=np.repeat(["P", "F"], 180), batch=np.repeat([1, 2], 180))
    assert parallaxes(one) == [3]
    with pytest.warns(TableWarning, match="If the column `which` names several"):
        parallaxes(star(which=np.repeat(["a", "b"], 180)))


def test_stars_without_any_label_or_with_doubtful_names_are_not_passed_in_silence(tmp_path):
    first, second = star(1, 30), star(2, 31)
    with pytest.raises(agis.InputError, match="several stars, one after the other"):
        parallaxes(vstack([each[each.argsort("bjd")] for each in (first, second)]))
    assert parallaxes([star(name="\u00e9 Cen")[:200], star(name="e\u0301  Cen")[200:]]) == [3]
    with pytest.warns(TableWarning, match="took 'HD 1' and 'hd1' for two sources"):
        parallaxes([star(name="HD 1"), star(name="hd1")])
    vstack([star(1, 30, name="α Cen"), star(2, 31, name="β Cen")]).write(path := tmp_path / "t.csv")
    path.write_bytes(path.read_text(encoding="utf-8").encode("cp1253"))
    with pytest.raises(agis.InputError, match="is not UTF-8"):
        parallaxes(path)


def test_a_text_table_is_in_the_order_of_its_header_and_never_in_a_guessed_one(tmp_path):
    table = star(transit_id=1, ccd=2, outlier_flag=0)
    for name, header in {
        "t.txt": " ".join(table.colnames),
        "u.dat": "t psi pf w err id ccd flag",
        "v.dat": "\n".join(table.colnames),
    }.items():
        np.savetxt(tmp_path / name, table.as_array(), header=header)
    assert parallaxes(tmp_path / "t.txt") == parallaxes(tmp_path) == [3]
    with pytest.raises(agis.InputError, match="--column obs_time_tcb=t"):
        parallaxes(tmp_path / "u.dat")
    with pytest.raises(agis.InputError, match="its comments name the columns"):
        parallaxes(tmp_path / "v.dat")


@pytest.mark.parametrize("scale", ["jd", "mjd", "jyear"])
def test_dates_are_read_under_the_archives_name(scale):
    table = star(obs_time_bary_corr=864e11)
    table["obs_time_tcb"] = getattr(Time(table["bjd"] - 1, format="jd", scale="tcb"), scale)
    del table["bjd"]
    (row,) = agis.fit_epoch_astrometry(table, model="robust")
    assert [row[name] for name in ("ra_offset", "parallax", "pmra")] == pytest.approx([1, 3, 4], abs=1e-6)


@pytest.mark.parametrize(
    ("factors", "message", "unit"),
    [
        ({"scan_pos_angle": np.pi / 180}, "radians and not degrees", "rad"),
        ({"centroid_pos_al": 1e-3, "centroid_pos_error_al": 1e-3}, "errors in mas are not", "arcsec"),
        ({"centroid_pos_al": 1e3, "centroid_pos_error_al": 1e3}, "errors in mas are not", "uas"),
        ({"scan_pos_angle": 180 / np.pi}, "beyond ten turns", None),
        ({"parallax_factor_al": 1000}, "which no factor can be", None),
        ({"bjd": 1e-2}, "not a time of Gaia's mission", None),
    ],
)
def test_values_that_their_quantity_cannot_have_are_refused(factors, message, unit):
    table = star()
    for name, factor in factors.items():
        table[name] *= factor
    with pytest.raises(agis.InputError, match=message):
        parallaxes(table)
    if unit:
        assert parallaxes(table, columns={name: f"{name}[{unit}]" for name in factors}) == [3]


@pytest.mark.parametrize(
    ("name", "factor", "reason"), [("bjd", 1e-2, "mission"), ("scan_pos_angle", np.pi / 180, "radians")]
)
def test_a_bad_source_in_a_table_of_its_own_stops_no_other(name, factor, reason):
    tables = [star(source_id=1), star(source_id=2)]
    tables[0][name] *= factor
    with pytest.warns(TableWarning, match=f"Table 1 of the list: column `{name}`"):
        fitted = agis.fit_epoch_astrometry(tables, model="robust")
    assert fitted["parallax"].tolist() == [None, pytest.approx(3)]
    assert reason in fitted["reason"][0]


def test_a_frame_is_fitted_after_explode():
    table = epoch_table()
    arrays = [name for name in table.colnames if table[name].ndim > 1]
    cells = {name: list(np.ma.array(table[name].data)) if name in arrays else table[name] for name in table.colnames}
    cells["centroid_pos_al"][3][4] = cells["obs_time_tcb"][5][6] = cells["used_by_agis_al"][7][8] = np.ma.masked
    (row,) = agis.fit_epoch_astrometry(pd.DataFrame(cells).explode(arrays))
    assert (row["parallax"], row["astrometric_n_obs_al"]) == (pytest.approx(3), 357)


@pytest.mark.parametrize(
    "sign",
    [
        {"designation": "Gaia DR3 1"},
        {"solution_id": 1636148068921376768},
        {"Epoch": 2016.0},
        {"pseudocolour": 1.5},
        {"astrometric_params_solved": 95},
    ],
)
def test_the_correction_of_dr2_is_not_undone_in_later_rows(sign):
    row = {"NAL": 100, "NAC": 100, "e_Plx": 1.0}
    with pytest.raises(agis.InputError, match="is not DR2's, and no other release had the correction"):
        agis.undo_dof_correction(Table([row | sign]))
    undone = agis.undo_dof_correction(Table([row | sign | {"designation": "Gaia DR2 1"}]))
    assert undone["e_Plx"][0] == pytest.approx(1 / 1.8, rel=2e-3)
    with pytest.warns(TableWarning, match="took the rows for DR2's"):
        agis.undo_dof_correction(Table([row]))


def test_the_files_from_the_field_have_their_outcomes(real_data, tmp_path, capsys):
    controls = {}
    with (real_data / "field" / "expected.csv").open() as listing:
        for case in csv.DictReader(listing):
            is_fit, output = case["command"] == "fit", tmp_path / "out.csv"
            status = main(
                [
                    case["command"],
                    str(real_data / "field" / case["file"]),
                    "-o",
                    str(output),
                    *["--model", "robust"] * is_fit,
                ]
            )
            if status:
                assert status == 2
                assert case["outcome"].split("or refused: ")[1] in capsys.readouterr().err
                continue
            numbers = Table.read(output if is_fit else tmp_path / "out_sources.csv")[
                "parallax" if is_fit else "parallax_error"
            ].tolist()
            assert numbers == pytest.approx(controls.setdefault(case["command"], numbers), rel=1e-9), case
    assert controls == {
        "fit": pytest.approx([12.02, 3.01], abs=0.005),
        "predict": pytest.approx([0.631, 0.050], abs=5e-4),
    }


def test_elsewhere_than_on_linux_only_the_commands_with_services_are_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("agis.cli.platforms.sys", type("Mac", (), {"platform": "darwin"}))
    star().write(path := tmp_path / "t.csv")
    for command in (["runs"], ["demo"], ["fit", str(path), "--record"], ["validate", "latest", "-o", str(tmp_path)]):
        assert main(command) == 1
        assert "run on Linux or under Docker Compose" in capsys.readouterr().err
    assert main(["fit", str(path), "--model", "robust", "-o", str(tmp_path / "out.csv")]) == 0
