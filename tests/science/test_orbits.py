"""`agis orbits`: against published orbits, a direct fit, and companions that were put in."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table, vstack
from scipy import optimize

import agis
from agis.cli.main import main
from agis.epochs import reading
from agis.formats.reading import read_any
from agis.orbits.kepler import ellipse

from ..orbit_support import along_scan_mas, as_frame, displacement_mas, one_star, sample, score
from ..unit.test_epoch_fit import epoch_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BH3, GAIA_4 = 4318465066420528000, 1457486023639239296
ORBIT = {"period": 437.0, "eccentricity": 0.5, "t_periastron": 60.0, "a0": 1.0}
ORBIT |= {"inclination": 115.0, "arg_periastron": 250.0, "node_angle": 40.0}


def test_three_of_the_twelve_real_sources_have_their_known_orbits(real_data):
    masses = Table({"source_id": [BH3], "mass": [0.76], "mass_error": [0.05]})
    found = as_frame(agis.fit_orbits(real_data / "epoch-astrometry" / "dr4-prerelease.xml", sources=masses))
    assert found["nss_solution_type"].value_counts().to_dict() == {"Single": 9, "Orbital": 3}
    published = {
        # Panuzzo et al. 2024, from astrometry alone.
        BH3: {"period": (4195, 112), "eccentricity": (0.729, 0.005), "a0": (27.1, 0.6), "inclination": (110.66, 0.11)},
        GAIA_4: {"period": (579, 4), "a0": (0.255, 0.012)},
    }
    for source_id, elements in published.items():
        for name, (value, error) in elements.items():
            assert found.loc[source_id, name] == pytest.approx(value, abs=error)
            assert found.loc[source_id, f"{name}_error"] == pytest.approx(error, rel=0.15)
    # The paper's parallax is that of its own table. From the pre-release's, kepmodel 1.0.9 gives 1.6613 mas.
    assert found.loc[BH3, "parallax"] == pytest.approx(1.6613, abs=0.001)
    (row,) = agis.fit_orbits(real_data / "epoch-astrometry" / "bh3-epochast.dat")
    assert abs(row["parallax"] - 1.675) < row["parallax_error"] < 0.013
    assert found.loc[BH3, "companion_mass"] == pytest.approx(found.loc[BH3, "mass_function"] + 2 * 0.76, abs=0.1)


def test_the_fit_of_single_stars_points_to_the_three(real_data, tmp_path, capsys):
    assert main(["fit", str(real_data / "epoch-astrometry" / "dr4-prerelease.xml"), "-o", str(tmp_path / "f.csv")]) == 0
    assert "3 that a single star does not fit" in capsys.readouterr().out


@pytest.mark.parametrize("size", [7, 9])
def test_the_forced_models_give_the_accelerations_of_the_hipparcos_catalogue(real_data, size):
    found = as_frame(agis.fit_orbits(real_data / "hipparcos" / "abscissae.csv", model=f"acceleration{size}"))
    published = pd.read_csv(real_data / "hipparcos" / "published.csv", index_col="source_id").query(
        "parameters == @size"
    )
    assert len(published) and set(found["nss_solution_type"]) == {f"Acceleration{size}"}
    for name in ("accel_ra", "accel_dec", "deriv_accel_ra", "deriv_accel_dec")[: size - 5]:
        assert ((found[name] - published[name]) / published[f"{name}_error"]).abs().max() < 0.5


@pytest.mark.parametrize("e", [0.0, 0.3, 0.9, 0.99])
def test_keplers_equation_is_solved(e):
    flat = {"period": 1.0, "t_periastron": 0.0, "a0": 1.0, "inclination": 0, "node_angle": 0, "arg_periastron": 0}
    turns = np.linspace(-2, 2, 1001)
    assert ellipse(e, turns) == pytest.approx(displacement_mas(turns, flat | {"eccentricity": e}), abs=1e-9)


def test_elements_errors_and_correlations_are_those_of_a_direct_fit():
    star = one_star(ORBIT, n_transits=300)
    star["centroid_pos_error_al"] *= 1.5  # so that no shared noise is fitted, and no transit is doubted
    (row,), years = agis.fit_orbits(star), star["epoch"].to_numpy() - 2017.5
    sin, cos = (function(np.radians(star["scan_pos_angle"])) for function in (np.sin, np.cos))
    single = np.c_[sin, cos, star["parallax_factor_al"], years * sin, years * cos]

    def misfits(values):
        orbit = along_scan_mas(365.25 * years, star["scan_pos_angle"], dict(zip(ORBIT, values[5:], strict=True)))
        return (single @ values[:5] + orbit - star["centroid_pos_al"]) / star["centroid_pos_error_al"]

    direct = optimize.least_squares(misfits, [0, 0, 10, 4, 5, *ORBIT.values()])
    covariance = np.linalg.inv(direct.jac.T @ direct.jac)
    errors = np.sqrt(np.diag(covariance))
    for name, value, error in list(zip(("parallax", "pmra", "pmdec", *ORBIT), direct.x[2:], errors[2:], strict=True)):
        assert row[name] == pytest.approx(value, abs=0.05 * error), name
        assert row[f"{name}_error"] == pytest.approx(error, rel=0.01), name
    correlation, ours = covariance / np.outer(errors, errors), np.zeros((12, 12))
    ours[np.tril_indices(12, -1)] = row["corr_vec"]
    # In `corr_vec`, the eccentricity, the period and the periastron come last.
    theirs, own = [0, 1, 2, 3, 4, 6, 5, 7], [0, 1, 2, 3, 4, 9, 10, 11]
    assert ours[np.ix_(own, own)] == pytest.approx(np.tril(correlation[np.ix_(theirs, theirs)], -1), abs=0.01)
    north, east = displacement_mas(np.array([row["t_periastron"]]), row)[:, 0] / (1 - row["eccentricity"])
    assert (row["a_thiele_innes"], row["b_thiele_innes"]) == pytest.approx((north, east), abs=1e-9)
    assert row["mass_function"] == pytest.approx((row["a0"] / row["parallax"]) ** 3 / (row["period"] / 365.25) ** 2)


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        ({}, None),
        ({"period": 2.1}, None),
        ({"eccentricity": 0.9, "period": 23.0}, None),
        ({"period": 63.0}, "alias_flag"),
        ({"period": 365.25}, "alias_flag"),
        ({"period": 6000.0, "a0": 3.0}, "long_period_flag"),
        ({"eccentricity": 0.0}, "circular_flag"),
        ({"inclination": 180.0}, "face_on_flag"),
    ],
)
def test_awkward_orbits_are_found_with_true_errors_and_flagged(change, flag):
    orbit = ORBIT | change
    (row,) = agis.fit_orbits(one_star(orbit))
    assert row["nss_solution_type"] == "Orbital"
    assert [name for name in row.colnames if name.endswith("_flag") and row[name]] == [flag] * bool(flag)
    for name, value in (("parallax", 10), *((name, orbit[name]) for name in ("period", "eccentricity", "a0"))):
        assert abs(row[name] - value) < 3 * row[f"{name}_error"], name


def test_a_period_that_the_times_cannot_tell_from_another_has_a_rival():
    star = one_star()
    days = 10 * np.round(36.525 * (star["epoch"].to_numpy() - 2017.5))
    star["epoch"] = 2017.5 + days / 365.25 + np.arange(len(days)) * 1e-5
    star["centroid_pos_al"] = along_scan_mas(days, star["scan_pos_angle"], ORBIT) + np.sin(days) * 0.02
    (row,) = agis.fit_orbits(star)
    assert row["rival_flag"]
    turns_in_ten_days = 10 / np.array([row["period"], row["rival_period"]])
    assert np.abs(turns_in_ten_days - np.round(turns_in_ten_days)) == pytest.approx([10 / 437] * 2, rel=0.01)


def test_an_arc_of_a_long_orbit_gets_an_acceleration():
    stars = [one_star(source_id=number + 1, seed=number) for number in range(2)]
    for star, rate in zip(stars, (0, 0.3), strict=True):
        years, angle = star["epoch"] - 2017.5, np.radians(star["scan_pos_angle"])
        star["centroid_pos_al"] += 0.2 * years**2 / 2 * np.sin(angle) + rate * years**3 / 6 * np.cos(angle)
    first, second = agis.fit_orbits(stars)
    assert (first["nss_solution_type"], second["nss_solution_type"]) == ("Acceleration7", "Acceleration9")
    assert (len(first["corr_vec"]), len(second["corr_vec"])) == (21, 36)
    assert abs(first["accel_ra"] - 0.2) < 3 * first["accel_ra_error"] < 0.02
    assert abs(second["deriv_accel_dec"] - 0.3) < 3 * second["deriv_accel_dec_error"] < 0.04
    assert first["significance"] == pytest.approx(first["accel_ra"] / first["accel_ra_error"], rel=0.1)


def check_sample(folder, n_sources, shared_mas, seed, tolerance):
    epochs, truth = sample(folder, n_sources, shared_mas=shared_mas, seed=seed)
    figures = score(as_frame(agis.fit_orbits(epochs)), truth)
    print(figures)
    assert figures["false alarms"] < 0.003 and figures["wrong periods"] < 0.03
    assert figures["clear orbits found"] > 0.97
    assert figures["scatter"] == pytest.approx(dict.fromkeys(figures["scatter"], 1), abs=tolerance)


def test_a_sample_with_shared_noise_and_wild_transits_is_sorted_out(tmp_path):
    check_sample(tmp_path, 1500, 0.1, 1, tolerance=0.2)


@pytest.mark.errors
@pytest.mark.parametrize(("shared_mas", "seed"), [(0, 2), (0.04, 3), (0.1, 4)])
def test_large_samples_are_sorted_out(tmp_path, shared_mas, seed):
    check_sample(tmp_path, 10_000, shared_mas, seed, tolerance=0.12)


@pytest.mark.parametrize("n_sources", [2000, pytest.param(50_000, marks=pytest.mark.errors)])
def test_single_stars_have_false_alarms_as_often_as_is_stated(tmp_path, n_sources):
    epochs, truth = sample(tmp_path, n_sources, binaries=0, seed=5)
    found = as_frame(agis.fit_orbits(epochs))[truth["kind"] != "fast"]
    rates = {limit: np.mean(found["false_alarm_probability"] < limit) / limit for limit in (0.1, 0.01)}
    print(rates, found["nss_solution_type"].value_counts())
    assert rates == pytest.approx(dict.fromkeys(rates, 1), abs=0.5)
    assert np.mean(found["nss_solution_type"] != "Single") < max(0.001, 5 / n_sources)


def test_a_source_that_is_observed_too_poorly_or_badly_gets_a_reason():
    stars = [one_star(ORBIT, count, source_id=count) for count in (3, 11, 40, 41)]
    stars[3].loc[5, "centroid_pos_error_al"] = -1
    found = agis.fit_orbits(stars)
    assert found["nss_solution_type"].tolist() == [None, None, "Orbital", None]
    assert found["parallax"].mask.tolist() == [True, True, False, True]
    assert "too few observations" in found["reason"][0] and "too few visibility periods" in found["reason"][1]
    assert "centroid_pos_error_al" in found["reason"][3]
    assert agis.fit_orbits(stars, model="acceleration7")["nss_solution_type"][1] == "Acceleration7"
    crowded = pd.concat(one_star().assign(epoch=lambda rows, n=n: rows["epoch"] + 1e-7 * n) for n in range(17))
    crowded["centroid_pos_al"] += np.random.default_rng(0).normal(0, 0.02, len(crowded))
    assert "more than 16 observations" in agis.fit_orbits(crowded)["reason"][0]
    assert agis.fit_orbits(stars[0])["reason"][0] == found["reason"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "dr4"}, "must be one of auto, acceleration7"),
        ({"sources": Table({"source_id": [1], "mass": [-1.0]})}, "is negative"),
        ({"sources": Table({"source_id": [1], "mass": [1.0]}, units={"mass": "mas"})}, "cannot be converted"),
        ({"sources": Table({"source_id": [2], "mass": [1.0]})}, "none of its sources is in the list"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(agis.InputError, match=message):
        agis.fit_orbits(one_star(), **options)


def test_the_companions_mass_obeys_keplers_third_law_in_any_unit():
    masses = Table({"source_id": [1], "M1": [1047.57], "mass_error": [0.1]}, units={"M1": "jupiterMass"})
    (row,) = agis.fit_orbits(one_star(ORBIT), sources=masses)
    mass, total = row["companion_mass"], row["companion_mass"] + 1
    assert (row["a0"] / row["parallax"] * total / mass) ** 3 / (row["period"] / 365.25) ** 2 == pytest.approx(
        total, 1e-4
    )
    assert row["companion_mass_error"] / mass == pytest.approx(0.2 / (3 * total - 2 * mass), rel=0.01)


def test_no_bit_depends_on_the_order_the_batches_or_the_other_sources(monkeypatch):
    stars = pd.concat([one_star(ORBIT | {"a0": 0.01 * n}, 40 + 7 * n, seed=n, source_id=n) for n in range(1, 9)])
    whole = as_frame(agis.fit_orbits(stars))
    monkeypatch.setattr(reading, "BATCH_ROWS", 100)
    pd.testing.assert_frame_equal(
        as_frame(agis.fit_orbits(stars.sample(frac=1, random_state=0))), whole, check_exact=True
    )
    pd.testing.assert_frame_equal(
        as_frame(agis.fit_orbits(stars.query("source_id == 7"))), whole.loc[[7]], check_exact=True
    )


@pytest.mark.parametrize("extension", ["csv", "ecsv", "fits", "vot", "parquet"])
def test_the_command_writes_orbits_residuals_and_a_plot(tmp_path, capsys, monkeypatch, extension):
    monkeypatch.chdir(tmp_path)
    pd.concat([one_star(ORBIT), one_star(source_id=2), one_star(None, 4, source_id=3)]).to_csv(
        "epochs.csv", index=False
    )
    plot = ["--plot", "orbit.png", "--source", "1" if extension == "csv" else "2"] * (extension in ("csv", "fits"))
    assert main(["orbits", "epochs.csv", "-o", f"found.{extension}", "--residuals", "left.csv", *plot]) == 0
    output = capsys.readouterr().out
    assert "Fitted 2 of 3" in output and "1 of the type Orbital" in output
    assert read_any(f"found.{extension}", ["period"]).floats("period", nullable=True)[0] == pytest.approx(437, abs=1)
    left = pd.read_csv("left.csv").groupby("source_id")["residual_al"]
    assert left.std().tolist() == pytest.approx([0.02, 0.02, np.nan], rel=0.2, nan_ok=True)
    assert (tmp_path / "orbit.png").exists() == bool(plot)


def test_residuals_name_their_transit_and_ccd_however_the_rows_are_split(monkeypatch):
    table = vstack([epoch_table(number, 20 + number) for number in range(1, 6)])
    table["transit_id"] = 2**60 + np.arange(len(table))
    table["centroid_pos_al"] += np.random.default_rng(0).normal(0, 0.1, (len(table), 10))
    monkeypatch.setattr(reading, "BATCH_ROWS", 30)
    shuffled = table[np.random.default_rng(1).permutation(len(table))]
    left, means = (agis.epoch_residuals(shuffled, per_transit=each) for each in (False, True))
    assert len(left) == table["used_by_agis_al"].sum()
    assert np.array_equal(left["centroid_pos_al"], table["centroid_pos_al"][left["transit_id"] - 2**60, left["ccd"]])
    own = table[means["transit_id"] - 2**60]
    assert len(means) == len(table) and np.array_equal(means["n_ccds"], own["used_by_agis_al"].sum(axis=1))
    expected = np.average(own["centroid_pos_al"], axis=1, weights=own["used_by_agis_al"])
    assert np.asarray(means["centroid_pos_al"]) == pytest.approx(expected)
    assert np.asarray(means["centroid_pos_error_al"]) == pytest.approx(
        left["centroid_pos_error_al"][0] / means["n_ccds"] ** 0.5
    )


def test_a_label_that_cannot_be_read_costs_only_a_warning():
    with pytest.warns(UserWarning, match="`ccd` does not hold whole numbers"):
        left = agis.epoch_residuals(one_star().assign(ccd="AF1", transit_id=range(90)), model="robust")
    assert left["ccd"].mask.all() and left["transit_id"].tolist() == list(range(90))
    assert set(agis.epoch_residuals(one_star().assign(ccd_index=3), model="robust")["ccd"]) == {3}
