"""Whatever astropy saves, with its objects, masks and units, reads as the table does in memory."""

import subprocess
import sys
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Distance, EarthLocation, SkyCoord
from astropy.io import votable
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time, TimeDelta
from astropy.utils.masked import Masked

import agis
from agis.forecast.prediction import COLUMNS
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import read_any
from agis.published.gaia_source import UNITS

from ..commands import BIN
from .test_epoch_fit import VALUES, epoch_table

pytestmark = pytest.mark.filterwarnings("ignore::agis.formats.matching.notice.TableWarning")
FORMATS = {"fits": {}, "ecsv": {"format": "ascii.ecsv"}, "parquet": {}, "vot": {"format": "votable"}}


def with_extras(rng, columns, n_rows):
    """Return a table with some columns that nobody wants, all in a random order."""
    extras = {
        "field centre": lambda: SkyCoord(rng.uniform(0, 9, n_rows), 5, unit="deg", frame="galactic"),
        "saved at": lambda: Time(59000 + rng.random(n_rows), format="mjd"),
        "exposure": lambda: TimeDelta(rng.random(n_rows) * u.s),
        "site": lambda: EarthLocation.from_geodetic(rng.random(n_rows), 50),
        "spectrum": lambda: rng.random((n_rows, 3)) * u.Jy,
        "quality": lambda: MaskedColumn(rng.integers(9, size=n_rows), mask=rng.random(n_rows) < 0.5),
        "teff": lambda: Masked(rng.random(n_rows) * u.K, mask=rng.random(n_rows) < 0.5),
    }
    if not any(name in columns for name in ("ra", "coord", "source_id")):
        del extras["field centre"]
    columns = columns | {name: make() for name, make in extras.items() if rng.random() < 0.3}
    return (QTable if rng.random() < 0.5 else Table)(
        {name: columns[name] for name in rng.permutation(list(columns)).tolist()}
    )


def in_any_unit(rng, values, *units):
    return (values * u.Unit(units[0])).to(rng.choice(units)) if rng.random() < 0.7 else values


def copies_of(table, folder, rng):
    """Yield the table as a file of each format that can hold it."""
    for extension, options in FORMATS.items():
        path = folder / f"table.{extension}"
        apart = {"serialize_method": "data_mask"} if extension in ("fits", "ecsv") and rng.random() < 0.4 else {}
        try:
            with warnings.catch_warnings(action="ignore"):
                table.write(path, **options, **apart)
                Table.read(path, **options)
        except Exception:  # astropy cannot save this table so, or cannot open what it saved
            continue
        yield path


def star_list(rng):
    """Return a list of stars in some form, and what it holds in the archive's names and units."""
    n = 4
    true = {"ra": rng.uniform(30, 330, n), "dec": rng.uniform(-80, 80, n), "parallax": rng.uniform(1, 200, n)}
    true |= {"pmra": rng.normal(0, 90, n), "pmdec": rng.normal(0, 90, n), "ref_epoch": np.full(n, 2016.0)}
    true["phot_g_mean_mag"] = np.where(rng.random(n) < 0.3, np.nan, rng.uniform(5, 20, n))
    g_mag, epoch = np.ma.masked_invalid(true["phot_g_mean_mag"]), Time(true["ref_epoch"], format="jyear", scale="tcb")
    columns = {"phot_g_mean_mag": MaskedColumn(g_mag.filled(7.0), mask=g_mag.mask, unit=rng.choice([None, "mag"]))}
    if rng.random() < 0.5:
        motion = {"pm_ra_cosdec": true["pmra"] * u.mas / u.yr, "pm_dec": true["pmdec"] * u.mas / u.yr}
        place = true["ra"] * u.deg, true["dec"] * u.deg, Distance(parallax=true["parallax"] * u.mas)
        sky = SkyCoord(*place, **motion, obstime=epoch[0] if rng.random() < 0.5 else epoch)
        columns["coord"] = sky.transform_to(rng.choice(["icrs", "galactic", "fk5"]))
        table = with_extras(rng, columns, n)
        # With two, nothing says which is the star's.
        return (table[[name for name in table.colnames if name != "field centre"]], true)
    columns |= {name: in_any_unit(rng, true[name], "deg", "rad") for name in ("ra", "dec")}
    columns |= {name: in_any_unit(rng, true[name], "mas / yr", "arcsec / yr") for name in ("pmra", "pmdec")}
    columns["parallax"] = in_any_unit(rng, true["parallax"], "mas", "arcsec")
    columns["ref_epoch"] = [epoch, true["ref_epoch"], epoch.mjd * u.d][rng.integers(3)]
    return with_extras(rng, columns, n), true


@pytest.mark.parametrize("seed", range(40))
def test_a_random_list_of_stars_reads_alike_from_memory_and_from_every_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table, true = star_list(rng)
    paths = list(copies_of(table, tmp_path, rng))
    assert paths
    for given in (table, *paths):
        found = read_any(given, Request(COLUMNS, notice=Notice()))
        for name, values in true.items():
            unit = None if name == "phot_g_mean_mag" else UNITS[name]
            np.testing.assert_allclose(found.floats(name, unit, nullable=True), values, 1e-9, err_msg=f"{given} {name}")


@pytest.mark.parametrize("seed", range(30))
def test_random_epoch_astrometry_fits_alike_from_memory_and_from_every_format(tmp_path, seed):
    rng, given = np.random.default_rng(seed), epoch_table(7, transits=20)
    columns = {name: np.asarray(given[name]) for name in given.colnames if name != "colour_factor_al"}
    if rng.random() < 0.5:
        columns = {name: each.ravel() if each.ndim > 1 else np.repeat(each, 10) for name, each in columns.items()}
    if rng.random() < 0.6:
        delay_ns = columns.pop("obs_time_bary_corr")[0]
        time = Time(2455197.5, (columns.pop("obs_time_tcb") + delay_ns) / 86_400e9, format="jd", scale="tcb")
        time = getattr(time, rng.choice(["tcb", "tdb", "tt"]))
        time.format, time.precision = rng.choice(["jd", "mjd", "isot"]), 6
        columns[rng.choice(["bjd", "mjd", "epoch"])] = time
    columns["scan_pos_angle"] = in_any_unit(rng, columns["scan_pos_angle"], "deg", "rad")
    is_wild = rng.random(columns["centroid_pos_al"].shape) < 0.1
    position_mas = MaskedColumn(np.where(is_wild, 55.0, columns["centroid_pos_al"]), mask=is_wild)
    columns["centroid_pos_al"] = (
        position_mas if rng.random() < 0.5 else np.where(is_wild, np.nan, position_mas.data.data)
    )
    table = with_extras(rng, columns, len(columns["source_id"]))
    paths = list(copies_of(table, tmp_path, rng))
    assert paths
    for each in (table, *paths):
        (row,) = agis.fit_epoch_astrometry(each, model="robust")
        assert [row[name] for name in VALUES] == pytest.approx([1, 2, 3, 4, 5], abs=1e-6), each
        assert row["astrometric_n_obs_al"] == np.sum(columns["used_by_agis_al"] & ~is_wild), each


def test_a_tables_own_columns_come_before_those_of_a_sky_coordinate_and_the_other_is_named():
    table, notice = Table({"ra": [10.0], "dec": [20.0], "coord": SkyCoord([11], [21], unit="deg")}), Notice()
    assert read_any(table, Request(COLUMNS, notice=notice)).floats("ra").tolist() == [10]
    assert "did not use `coord.ra`" in notice.warnings()[0]
    assert read_any(table, Request(COLUMNS, notice=Notice({"ra": "coord.ra"}))).floats("ra").tolist() == [11]


class ArrowStream:
    """A frame that offers only Arrow's interface, as those of polars and DuckDB do."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


def test_a_votables_elements_a_download_and_any_arrow_frame_are_fitted(tmp_path):
    epoch_table(7).write(tmp_path / "epochs.vot", format="votable")
    document, other = votable.parse(tmp_path / "epochs.vot"), votable.from_table(Table({"flux": [1.0]}))
    download = {
        "EPOCH_ASTROMETRY-Gaia DR4 7.xml": [document.get_first_table()],
        "RVS-Gaia DR4 7.xml": [other.get_first_table()],
    }
    frame = read_any(epoch_table(7), (), every_column=True).table
    for given in (document, document.get_first_table(), download, ArrowStream(frame), frame.to_batches()[0]):
        (row,) = agis.fit_epoch_astrometry(given)
        assert [row[name] for name in VALUES] == pytest.approx([1, 2, 3, 4, 5], abs=1e-9)


def test_the_saved_files_of_users_all_hold(real_data):
    command = [sys.executable, real_data.parent / "try_files.py", BIN / "agis", real_data / "saved"]
    assert subprocess.run(command, capture_output=True, text=True).stdout.startswith("0 of 18 fall short")
