"""The validation report: on real Gaia catalogues, on injected systematics, and on a run."""

import base64
import json
import os
import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from astropy.table import Table, vstack
from matplotlib.figure import Figure

import agis
from agis.cli.main import main
from agis.flows.storage import open_storage
from agis.models.operations.run_reports import subject_of_run
from agis.parallel.workers import Threads
from agis.published.icrf import read_icrf
from agis.sky.coordinates import corrected, ra_dec_deg, triad
from agis.validation.pairs import BIN_DEG, N_BINS, pair_sums
from agis.validation.report import build_report
from agis.validation.sky_maps import hammer_aitoff, sky_map

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::astropy.units.UnitsWarning")
SPIN, ORIENTATION = np.array([0.1, -0.2, 0.05]), np.array([-0.3, 0.1, 0.2])


def random_directions(n, rng):
    directions = rng.normal(size=(n, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def turned(ra, dec, rotation):
    """Return Δα* and Δδ for a turn of the sources, from the cross product."""
    east, north, outward = triad(ra, dec)
    shift = np.cross(rotation, outward)
    return np.c_[np.vecdot(shift, east), np.vecdot(shift, north)]


def quasar_table(n, error_mas=0.1, seed=0):
    rng = np.random.default_rng(seed)
    ra, dec = ra_dec_deg(random_directions(n, rng))
    table = Table({"source_id": np.arange(n) + 2**60, "ra": ra, "dec": dec, "frame_rotator_object_type": np.full(n, 3)})
    table["phot_g_mean_mag"], table["bp_rp"] = rng.uniform(16, 20, n), rng.normal(0.6, 0.2, n)
    for name in ("parallax", "pmra", "pmdec"):
        table[name] = rng.normal(0, error_mas, n)
    for name in ("ra", "dec", "parallax", "pmra", "pmdec"):
        table[f"{name}_error"] = error_mas
    return table


def displaced(table, offsets_mas):
    moved = corrected(
        np.c_[table["ra"], table["dec"], np.zeros((len(table), 3))], np.c_[offsets_mas, np.zeros((len(table), 3))]
    )
    return moved[:, 0], moved[:, 1]


def test_an_injected_spin_orientation_and_zero_point_come_back(tmp_path):
    table, rng = quasar_table(4000), np.random.default_rng(1)
    vlbi = table["ra", "dec", "ra_error", "dec_error"][:1000].copy()
    spin = turned(table["ra"], table["dec"], SPIN)
    table["pmra"], table["pmdec"], table["parallax"] = (
        table["pmra"] + spin[:, 0],
        table["pmdec"] + spin[:, 1],
        table["parallax"] - 0.029,
    )
    table["ra"], table["dec"] = displaced(
        table, turned(table["ra"], table["dec"], ORIENTATION) + rng.normal(0, 0.14, (4000, 2))
    )
    table["parallax"][:40], table["pmra"][:40] = 5, 20  # stars
    figures = agis.validate(table, tmp_path, vlbi=vlbi)
    assert figures == json.loads((tmp_path / "report.json").read_text())
    assert figures["spin"] == pytest.approx(SPIN, abs=0.008)
    assert figures["orientation"] == pytest.approx(ORIENTATION, abs=0.02)
    assert figures["spin_error"] == pytest.approx([0.1 / np.sqrt(4000 * 2 / 3)] * 3, rel=0.1)
    assert figures["parallax_zero_point"] == pytest.approx(-0.029, abs=0.006)
    assert figures["normalised_parallax_scatter"] == pytest.approx(1, abs=0.04)
    assert not figures["sections"]["covariance"]["parallax_covariance"]["detected"]
    assert "Spin against the quasars" in figures["verdict"]


def test_a_second_catalogue_at_another_epoch_gives_the_bright_frame():
    stars, rng = quasar_table(500), np.random.default_rng(2)
    stars["pmra"], stars["pmdec"] = rng.normal(0, 300, (2, 500))
    stars["frame_rotator_object_type"], stars["ref_epoch"] = 0, 2015.5
    other, spin = stars.copy(), turned(stars["ra"], stars["dec"], SPIN)
    other["pmra"], other["pmdec"], other["ref_epoch"] = stars["pmra"] - spin[:, 0], stars["pmdec"] - spin[:, 1], 2010.5
    shift = -turned(stars["ra"], stars["dec"], ORIENTATION) - 5 * np.c_[other["pmra"], other["pmdec"]]
    start = np.c_[other["ra"], other["dec"], np.zeros(500), other["pmra"], other["pmdec"]]
    other["ra"], other["dec"], _, other["pmra"], other["pmdec"] = corrected(start, np.c_[shift, np.zeros((500, 3))]).T
    frame = agis.validate(stars, against=other)["sections"]["frame"]
    assert frame["bright_spin"] == pytest.approx(SPIN, abs=1e-3)
    assert frame["bright_orientation"] == pytest.approx(ORIENTATION, abs=1e-2)


def test_an_injected_exponential_covariance_comes_back():
    table, rng, scale_deg = quasar_table(2500, error_mas=0.03), np.random.default_rng(3), 5.0
    east, north, outward = triad(table["ra"], table["dec"])
    root = np.linalg.cholesky(
        np.exp(-np.degrees(np.arccos(np.clip(outward @ outward.T, -1, 1))) / scale_deg) + 1e-6 * np.eye(2500)
    )
    table["parallax"] += 0.03 * root @ rng.normal(size=2500)
    motion = 0.04 * root @ rng.normal(size=(2500, 3))
    table["pmra"], table["pmdec"] = table["pmra"] + np.vecdot(motion, east), table["pmdec"] + np.vecdot(motion, north)
    for name in ("parallax", "pmra", "pmdec"):
        table[f"{name}_error"] = 0.06
    found = agis.validate(table)["sections"]["covariance"]
    for name, amplitude in (("parallax", 30**2), ("proper_motion", 40**2)):
        assert found[f"{name}_covariance"]["detected"]
        assert found[f"{name}_covariance"]["amplitude"] == pytest.approx(amplitude, rel=0.25)
        assert found[f"{name}_covariance"]["scale_deg"] == pytest.approx(scale_deg, rel=0.3)


@pytest.mark.parametrize("n", [1, 2, 17, 1700])
def test_pair_sums_equal_a_brute_force_sum(n):
    rng = np.random.default_rng(n)
    direction, scalar, vector = random_directions(n, rng), rng.normal(size=n), rng.normal(size=(n, 3))
    if n > 10:
        direction[1], direction[2] = direction[0], -direction[0]
    i, j = np.triu_indices(n, 1)
    angle_deg = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(direction[i], direction[j]), axis=1), np.vecdot(direction[i], direction[j]))
    )
    bins, sums = (
        np.minimum(angle_deg / BIN_DEG, N_BINS - 1).astype(int),
        pair_sums(direction, scalar, vector, Threads(2)),
    )
    assert np.array_equal(sums.pairs, np.bincount(bins, minlength=N_BINS))
    assert sums.scalar_products == pytest.approx(np.bincount(bins, scalar[i] * scalar[j], N_BINS), abs=1e-9)
    assert sums.vector_products == pytest.approx(np.bincount(bins, np.vecdot(vector[i], vector[j]), N_BINS), abs=1e-9)


def test_maps_have_north_up_and_right_ascension_rising_to_the_left():
    x, y = hammer_aitoff(np.array([0, 60, 0]), np.array([0, 0, 45]))
    assert (x[0], y[0]) == (0, 0)
    assert x[1] < 0 < y[2]


def test_the_selections_of_appendix_c_at_their_limits():
    sound = {"ra": 1, "dec": 2, "parallax": 10.1, "parallax_error": 1.0, "phot_g_mean_mag": 19.5, "bp_rp": 2.0}
    sound |= {"phot_bp_mean_flux_over_error": 11, "phot_rp_mean_flux_over_error": 11, "phot_bp_rp_excess_factor": 1.53}
    sound |= {"astrometric_chi2_al": 143.0, "astrometric_n_good_obs_al": 105}
    changes = [
        {},
        {"parallax": 9.9},
        {"parallax_error": 1.02},
        {"phot_rp_mean_flux_over_error": 10},
        {"astrometric_chi2_al": 145},
    ]
    changes += [
        {"astrometric_chi2_al": 1000, "phot_g_mean_mag": 14.5},
        {"phot_bp_rp_excess_factor": 1.55},
        {"phot_bp_rp_excess_factor": 1.05},
    ]
    rows = Table([sound | change for change in (*changes, {"parallax": -10.1})])
    found = {name: np.flatnonzero(agis.select_sources(rows, name)).tolist() for name in "ABCN"}
    assert found == {"A": [0, 4, 5, 6, 7], "B": [0, 5, 6, 7], "C": [0, 5], "N": [8]}
    del rows["astrometric_chi2_al"]
    with pytest.raises(agis.InputError, match=r"Selection B cannot be made.*astrometric_chi2_al"):
        agis.select_sources(rows, "B")


def test_dr2s_vlbi_quasars_against_icrf3(real_data):
    folder = real_data / "catalogues"
    radio = read_icrf(folder / "icrf3sx.txt")
    assert len(radio) == 4536
    assert np.sum((radio.floats("dec") < 0) & (radio.floats("dec") > -1)) > 20
    figures = agis.validate(folder / "gaiadr2_frame_rotator_type2.csv", vlbi=folder / "icrf3sx.txt")
    frame = figures["sections"]["frame"]
    assert frame["orientation_sources"] == 2843
    assert figures["sections"]["zero_point"]["strict_quasars"] == 2820  # as in Sect. 5.2 of the paper
    assert figures["sections"]["zero_point"]["median_parallax_before_selection"] == pytest.approx(-0.035, abs=5e-4)
    assert figures["parallax_zero_point"] == pytest.approx(-0.035, abs=2e-3)
    assert np.abs([figures["spin"], figures["orientation"]]).max() < 0.03
    assert frame["spin_plain_fit"] == pytest.approx([-0.019, -0.006, -0.003], abs=5e-4)
    assert figures["orientation"] == pytest.approx([-0.020, 0.019, 0.004], abs=0.012)


@pytest.mark.parametrize(
    "name",
    [
        "gdr2_sm.fits",
        "gdr2_sm_negplx.fits",
        "gedr3_sm.fits",
        "GaiaSource_valid.csv",
        "1710099405832VAL-result.vot",
        "1712337806100O-result.ecsv",
    ],
)
def test_every_sound_archive_file_gives_a_report(real_data, tmp_path, name):
    assert main(["validate", str(real_data / "catalogues" / name), "--output", str(tmp_path)]) == 0
    figures = json.loads((tmp_path / "report.json").read_text())
    assert {"properties", "selections"} <= set(figures["sections"])
    assert figures["spin"] is figures["parallax_zero_point"] is None
    assert "--all-quasars" in figures["left_out"]["zero_point"]


def test_identifiers_that_a_float_has_ruined_are_refused(real_data):
    with pytest.raises(agis.InputError, match=r"`source_id`.*has been through a float"):
        agis.validate(real_data / "catalogues" / "dr1_source_id_as_float_P2.csv")


@pytest.mark.parametrize(
    "columns", [("ra", "dec"), ("ra", "dec", "phot_g_mean_mag"), ("ra", "dec", "parallax", "parallax_error"), None]
)
@pytest.mark.parametrize("n", [1, 30])
def test_a_thin_table_says_what_is_left_out_and_names_stay_text(tmp_path, columns, n):
    table = quasar_table(n)
    (table[columns] if columns else table).write(tmp_path / "<img src=x>.csv")
    figures = agis.validate(tmp_path / "<img src=x>.csv", tmp_path, all_quasars=True)
    assert "covariance" in figures["left_out"]
    assert all(section["warnings"] for section in figures["sections"].values())
    assert "<img src=x>" not in (tmp_path / "report.html").read_text()


def test_repeated_rows_are_no_correlation():
    table = quasar_table(1500)
    once, twice = agis.validate(table), agis.validate(vstack([table, table]))
    assert twice["warnings"] == ["Rows that repeat a source are left out: 1,500."]
    assert twice["sections"] == once["sections"]


def test_a_patch_of_sky_is_called_one_and_gives_no_large_scales():
    table, rng = quasar_table(1500), np.random.default_rng(4)
    table["ra"], table["dec"] = rng.uniform(-1, 1, 1500) % 360, rng.uniform(-61, -59, 1500)
    figures = agis.validate(table)
    assert "one patch of sky" in figures["warnings"][0]
    assert figures["sections"]["covariance"]["parallax_covariance"]["large_scale_variance"]["value"] is None
    density = sky_map(Figure().subplots(), table, None, "")
    assert np.median(density[density > 0]) == pytest.approx(1500 / 2, rel=0.3)


def test_a_glide_counts_as_a_large_pattern_and_a_spin_does_not():
    table, glide = quasar_table(2000, error_mas=0.02), np.array([0.06, 0, 0])
    east, north, _ = triad(table["ra"], table["dec"])
    motion = turned(table["ra"], table["dec"], SPIN / 4) + np.c_[east @ glide, north @ glide]
    table["pmra"], table["pmdec"] = table["pmra"] + motion[:, 0], table["pmdec"] + motion[:, 1]
    table["pmra_error"] = table["pmdec_error"] = 0.05
    found = agis.validate(table)["sections"]["covariance"]["proper_motion_covariance"]
    assert found["large_scale_variance"]["value"] == pytest.approx(60**2 / 3, rel=0.15)


def test_a_table_without_positions_or_errors_gets_what_it_can():
    table = quasar_table(200)
    assert not agis.select_sources(table["parallax", "parallax_error"], "N").any()
    assert "properties" in agis.validate(table["parallax", "parallax_error", "phot_g_mean_mag"])["sections"]
    assert (
        "parallax_error" in agis.validate(table["ra", "dec", "parallax", "phot_g_mean_mag"])["left_out"]["properties"]
    )


def test_every_run_has_a_report_and_shows_it_in_prefect(agis, first_run):
    page = open(first_run["report"], encoding="utf-8").read()  # noqa: SIM115, PTH123
    assert "<b>é" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert all(base64.b64decode(png).startswith(b"\x89PNG") for png in re.findall(r'base64,([^"]*)', page))
    for key in (
        "frame",
        "zero_point",
        "residuals",
        "covariance",
        "properties",
        "convergence",
        "attitude",
        "calibration",
        "basic_angle",
    ):
        assert f'<h2 id="{key}">' in page
    keys = {key for (key,) in agis.sql("SELECT key FROM artifact", "prefect")}
    assert {"validation", "validation-residuals", "validation-covariance"} <= keys


def test_a_report_on_a_sample_says_so_and_still_has_all_quasars(agis, first_run):
    with patch.dict(os.environ, agis.variables), open_storage() as storage, Threads(2) as workers:
        subject = subject_of_run(storage.catalogue, storage.store, first_run["id"], workers, most_sources=300)
        sampled = build_report(subject, workers).figures
    whole = json.loads(Path(first_run["report"]).with_suffix(".json").read_text())
    assert len(subject.catalogue) == 300
    assert any(f"a random 300 of the {whole['sources']:,} sources" in each for each in sampled["warnings"])
    for name in ("sources", "spin", "parallax_zero_point"):
        assert sampled[name] == pytest.approx(whole[name], rel=1e-9)
    # The whole report also matches radio sources that did not pass as quasars.
    assert sampled["sections"]["frame"]["orientation_sources"] == first_run["steps"][2]["summary"]["vlbi_quasars"]
    assert sampled["orientation"] == pytest.approx(whole["orientation"], abs=max(whole["orientation_error"]))


def test_split_field_solutions_agree_within_their_errors_and_publish_nothing(agis, first_run, small_delivery, tmp_path):
    before = agis.sql("SELECT max(id) FROM publication")
    assert "parallax" in agis("split", first_run["id"])
    assert agis.sql("SELECT max(id) FROM publication") == before
    assert agis.sql("SELECT state_name FROM flow_run WHERE name LIKE 'split field%'", "prefect") == [("Completed",)]
    assert "cannot be published" in agis.here("publish", first_run["name"] + "-late", status=2)
    halves = "SELECT avg(astrometric_n_obs_al) FROM catalogue_source c JOIN run r ON r.id = run_id WHERE r.name = :name"
    whole, early = (float(agis.sql(halves, name=first_run["name"] + suffix)[0][0]) for suffix in ("", "-early"))
    assert early / whole == pytest.approx(4 / 9, abs=0.02)

    agis.here("validate", first_run["id"], "--output", tmp_path, "--truth", small_delivery.parent / "truth.parquet")
    sections = json.loads((tmp_path / "report.json").read_text())["sections"]
    assert 0.9 < sections["split_field"]["normalised_scatter"]["parallax"] < 1.6
    assert abs(sections["split_field"]["median_difference"]["parallax"]) < 0.01
    assert abs(sections["truth"]["true_zero_point"]) < 0.005
    assert sections["residuals"]["ac_rate_split_variance"] < 4 * sections["residuals"]["ac_rate_split_variance_error"]
