"""`agis predict` against Gaia's real transits, ESA's forecasts and DR2's catalogue."""

import numpy as np
import pytest
from astropy.table import Table, unique, vstack
from astropy.time import Time

import agis
from agis.cli.main import main
from agis.constants import NS_PER_DAY, NS_PER_YEAR, TIME_ORIGIN_JD
from agis.errors import InputError
from agis.instrument.gaia.releases import DR2
from agis.instrument.gaia.scanning_law import ns_of_jd, scan_phases_rad, sun_longitude_rad

pytestmark = pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
GATE_LINES = {0: 4494, 12: 2900, 11: 2048, 10: 1024, 9: 512, 8: 256, 7: 128, 4: 16}
TABLE_B1 = {
    "ra_error": [0.031, 0.047, 0.077, 0.137, 0.268, 0.548],
    "dec_error": [0.027, 0.041, 0.069, 0.123, 0.242, 0.490],
    "parallax_error": [0.038, 0.057, 0.094, 0.165, 0.317, 0.651],
    "pmra_error": [0.063, 0.096, 0.158, 0.280, 0.550, 1.164],
    "pmdec_error": [0.054, 0.082, 0.137, 0.243, 0.479, 1.011],
}


def nearest(forecast, time_ns):
    return forecast[np.abs(np.array(forecast["obs_time_tcb"])[:, None] - time_ns).argmin(axis=0)]


def angle_between(a_deg, b_deg):
    return np.abs((np.array(a_deg) - np.array(b_deg) + 180) % 360 - 180)


@pytest.fixture(scope="module")
def gaps(real_data):
    return real_data / "scanning" / "astrometric_gaps_gaiadr2_08252020.csv"


@pytest.mark.parametrize(("orbit", "factor_tolerance"), [("gaia.eph", 3e-4), (None, 5e-3)])
def test_the_real_transits_of_the_pre_release_are_found(real_data, orbit, factor_tolerance):
    real = Table.read(real_data / "epoch-astrometry" / "dr4-prerelease.xml")
    columns = {"source_id": "source_id", "ra": "ra0", "dec": "dec0", "phot_g_mean_mag": "g_mag"}
    positions = unique(Table({name: real[given] for name, given in columns.items()}), "source_id")
    transits = agis.predict(positions, release="dr5", orbit=orbit and real_data / "scanning" / orbit).transits
    ours = vstack(
        [nearest(transits[transits["source_id"] == row["source_id"]], row["obs_time_tcb"][5:6].data) for row in real]
    )
    time_ns, gate, angle_deg = (
        np.array([cell.data[5] for cell in real[name]]) for name in ("obs_time_tcb", "gates", "scan_pos_angle")
    )
    late_s = (time_ns - np.array(ours["obs_time_tcb"])) / 1e9
    found = np.abs(late_s - [(4494 - GATE_LINES[each]) / 2 * 0.0009828 for each in gate]) < 0.7
    assert len(found) == 1008
    assert found.mean() >= 0.99
    assert (
        np.mean(np.abs(late_s - np.array(ours["gate_delay"])) < 1) >= 0.97
    )  # a source does not always get its usual gate
    assert np.nanmax(angle_between(ours["scan_pos_angle"], angle_deg)[found]) < 0.05
    assert np.abs(ours["parallax_factor_al"] - real["parallax_factor_al"])[found].max() < factor_tolerance
    # What the built-in gaps and the first month leave out, ESA's solution did not use either.
    left_out = real["used_by_agis_al"][found & ~ours["used"]]
    assert len(left_out) > 20
    assert not any(cell.any() for cell in left_out)


def test_esas_forecasts_for_the_whole_mission_are_found(real_data):
    gost = Table.read(real_data / "scanning" / "gost-200-positions.parquet")
    transits = agis.predict(unique(gost["source_id", "ra", "dec"], "source_id"), release="dr5").transits
    n_found = 0
    for own in gost.group_by("source_id").groups:
        time_ns = (np.array(own["barycentric_jyear_tcb"]) - 2010) * NS_PER_YEAR
        ours = nearest(transits[transits["source_id"] == own["source_id"][0]], time_ns)
        # Their times are at the barycentre, up to 510 light seconds away.
        is_near = np.abs(ours["obs_time_tcb"] - time_ns) < 540e9
        n_found += np.sum(is_near & (angle_between(ours["scan_pos_angle"], np.degrees(own["scan_angle_rad"])) < 0.05))
    assert n_found >= 0.99 * len(gost)
    assert len(transits) - n_found < 0.04 * len(gost)


@pytest.mark.parametrize(
    ("jd", "phases_deg"),
    [
        (2457206.375, (100.44879, 293.72856, 86.4712)),
        (2457936.875, (100.43681, 162.77186, 342.89240)),
        (2458849.5, (279.73441, 9.16368, 351.42604)),
        (2460310.5, (279.70790, 188.22474, 347.53453)),
    ],
)
def test_each_segment_of_the_law_has_the_phases_of_an_independent_integration(jd, phases_deg):
    time_ns = np.array([ns_of_jd(jd)])
    ours_deg = np.degrees(np.r_[sun_longitude_rad(time_ns), *scan_phases_rad(time_ns, 1.0)])
    assert angle_between(ours_deg, phases_deg).max() < 2e-4


def test_the_law_is_not_extrapolated():
    with pytest.raises(InputError, match="ends on 2025-01-15"):
        scan_phases_rad(np.array([ns_of_jd(2460800)]), 1.0)


def test_each_release_has_its_span_and_the_decontamination_of_2016_is_a_gap():
    stars = Table({"ra": np.arange(0.0, 360, 10), "dec": np.full(36, 45.0)})
    errors = []
    for release, last_year in (("dr2", 2016.392), ("dr3", 2017.403), ("dr4", 2020.053), ("DR5", 2025.040)):
        transits, sources = agis.predict(stars, release=release)
        years = 2010 + np.array(transits["obs_time_tcb"]) / NS_PER_YEAR
        assert last_year - 0.04 < years.max() < last_year + 0.001
        assert not transits["used"][(years > 2016.64) & (years < 2016.685)].any()
        errors.append(np.median(sources["pmra_error"].data))
    assert np.sum((years > 2016.64) & (years < 2016.685)) > 5
    assert errors[3] < errors[2] / 2 < errors[0] / 8


@pytest.mark.parametrize("star", ["HIP027321", "HIP049699"])
def test_esas_forecasts_are_matched_in_field_row_and_scan_angle(real_data, star):
    gost = Table.read(real_data / "scanning" / f"{star}.csv")
    tcb = Time([text.strip() for text in gost["ObservationTimeAtGaia[UTC]"]], scale="tai").tcb
    time_ns = ((tcb.jd - TIME_ORIGIN_JD) * NS_PER_DAY + 35.5e9).astype(np.int64)  # TAI − UTC was 35 or 36 s
    inside = time_ns < DR2.span_ns[1]
    gost, time_ns = gost[inside], time_ns[inside]
    transits = agis.predict(Table({name: np.degrees(gost[f"{name}[rad]"][:1]) for name in ("ra", "dec")})).transits
    ours = nearest(transits, time_ns)
    found = np.abs(ours["obs_time_tcb"] - time_ns) < 60e9
    same_row = found & (ours["ccd_row"] == gost["CcdRow[1-7]"])
    angle = angle_between(ours["scan_pos_angle"], np.degrees(gost["scanAngle[rad]"]))[found]
    assert found.mean() >= 0.95
    assert len(transits) <= 1.1 * len(gost)
    assert np.array_equal(ours["fov"][found] > 0, gost["Fov[FovP=preceding/FovF=following]"][found] == "FoVP")
    assert same_row.mean() >= 0.9
    assert angle.max() < 0.05


def test_the_forecast_follows_real_dr2_sources(real_data, gaps):
    real = Table.read(real_data / "catalogues" / "gdr2_sm.fits")
    ours = agis.predict(real_data / "catalogues" / "gdr2_sm.fits", gaps=gaps).sources
    assert np.array_equal(ours["source_id"], real["source_id"])
    wanted = {"astrometric_matched_observations": 0.85, "visibility_periods_used": 0.65}
    for name, least in (
        wanted | dict.fromkeys(("parallax_pmra_corr", "parallax_pmdec_corr", "pmra_pmdec_corr"), 0.65)
    ).items():
        assert np.corrcoef(ours[name], real[name])[0, 1] > least


def test_the_papers_noise_gives_the_errors_of_table_b1(real_data, gaps):
    positions = Table.read(real_data / "catalogues" / "gdr2_sm.fits")["ra", "dec"]
    for column, g_mag in enumerate(range(15, 21)):
        positions["phot_g_mean_mag"] = g_mag
        ours = agis.predict(positions, gaps=gaps).sources
        for name, published in TABLE_B1.items():
            assert np.ma.median(ours[name]) == pytest.approx(published[column], rel=0.25), (name, g_mag)


def test_the_command_writes_both_tables(tmp_path):
    (tmp_path / "in.csv").write_text("RA;Dec\n10,5;20\n0;90\n")
    assert main(["predict", str(tmp_path / "in.csv"), "--output", str(tmp_path / "out.ecsv"), "--end", "J2017.0"]) == 0
    transits, sources = Table.read(tmp_path / "out.ecsv"), Table.read(tmp_path / "out_sources.ecsv")
    assert sources["ra"].tolist() == [10.5, 0]
    assert transits["used"].sum() == sources["astrometric_matched_observations"].sum() > 30
    assert transits["obs_time_tcb"].max() > DR2.span_ns[1]


def test_a_short_span_gives_transits_but_no_errors():
    _, sources = agis.predict(Table({"ra": [1.0], "dec": [2.0]}), start="2015-01-01", end="2015-01-02")
    assert sources["parallax_error"].mask.all()


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ({"end": "2026-01-01"}, "known from 2014-07-25 to 2025-01-15, and not for 2026-01-01"),
        ({"release": "dr9"}, "one of dr2, dr3, dr4, dr5"),
        ({"start": 2014.0}, "not for 2014.0"),
        ({"start": "2016-12-01"}, "later than the start"),
        ({"start": "soon"}, "neither a date"),
        ({"start": "nan"}, "neither a date"),
    ],
)
def test_dates_outside_the_known_law_are_refused(dates, message):
    with pytest.raises(agis.InputError, match=message):
        agis.predict(Table({"ra": [1.0], "dec": [2.0]}), **dates)


def test_an_orbit_that_falls_short_is_refused(tmp_path):
    (tmp_path / "orbit.txt").write_text("# JD x y z\n" + "".join(f"{2457000.5 + day} 1 0 0\n" for day in range(30)))
    with pytest.raises(agis.InputError, match=r"orbit\.txt: the orbit must cover JD 2456863\.9 to 2457532\.0"):
        agis.predict(Table({"ra": [1.0], "dec": [2.0]}), orbit=tmp_path / "orbit.txt")
