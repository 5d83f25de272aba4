"""A patch of sky with a cluster: its tie to the quasars, its mean, and the limits of its corrections."""

import json
import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import agis as api
from agis.instrument.mission import InstrumentSolution
from agis.kinds.epochs.defaults import for_epochs
from agis.settings.file import Settings
from agis.simulation.universe import CLUSTER
from agis.sky.frame import Frame, patch_axes
from agis.solver.errors.joint import Drawn
from agis.solver.errors.mean import mean_of
from agis.solver.global_solution.quasars import AGN, AGN_QUASAR, VLBI, Anchors, find_quasars
from agis.solver.global_solution.tie import tied
from agis.solver.sources.solutions import SOLUTION

from ..commands import Agis
from ..orbit_support import as_frame, sample, score

TRUE = np.array(list(CLUSTER.values()))


def scattered(rng, n, radius_deg):
    return np.c_[rng.uniform(-radius_deg, radius_deg, (n, 2)) + np.array([130, 40]), np.zeros((n, 3))]


@pytest.mark.parametrize(("radius_deg", "n_values"), [(0.02, 2), (1, 2), (15, 3)])
def test_the_spin_that_a_patch_shows_is_taken_out(radius_deg, n_values):
    rng = np.random.default_rng(0)
    quasars = scattered(rng, 60, radius_deg)
    quasars[:, 2:] = rng.normal(0, 0.02, (60, 3))
    spin = 0.016 * patch_axes({"ra": quasars[:, 0], "dec": quasars[:, 1]})[0]
    anchors = Anchors.none(60)._replace(object_type=np.full(60, AGN_QUASAR))
    instrument = InstrumentSolution(np.zeros(1), Frame.identity(), np.array(0.0))
    given = np.tile(0.02**2 * np.eye(5), (60, 1, 1)), np.zeros((60, 5)), anchors, Settings()
    assert not tied(instrument, quasars, *given)[2].spin_mas_per_year.is_taken_out
    _, after, tie = tied(instrument, Frame(np.zeros(3), spin).turn(quasars), *given)
    assert tie.spin_mas_per_year.is_taken_out and len(tie.spin_mas_per_year.value) == n_values
    assert np.abs(after[:, 3:].mean(axis=0)).max() < 5e-4


def test_listed_quasars_count_in_the_galactic_plane_only_for_epoch_astrometry():
    solutions, listed = np.zeros(1, SOLUTION), np.array([(266.4, -28.9)], AGN)
    solutions["ra"], solutions["dec"] = listed["ra"], listed["dec"]
    for settings, count in ((Settings(), 0), (for_epochs(Settings()), 1)):
        assert find_quasars(solutions, np.empty(0, VLBI), listed, settings.quasars, filtered=False).counts[1] == count


@pytest.mark.parametrize("dispersion", [0, 0.3])
def test_the_means_errors_are_true_with_shared_errors_interlopers_and_a_dispersion(dispersion):
    rng, pulls, n = np.random.default_rng(1), [], 200
    is_quasar, errors = np.arange(n) < 40, np.where(np.arange(n) < 40, 0.05, np.geomspace(0.005, 0.3, n))
    # One error that all sources share, and one of the stars alone.
    patterns = np.stack([np.full(n, 0.05), 0.01 * ~is_quasar], axis=1)
    for _ in range(150):
        astrometry = scattered(rng, n, 1)
        astrometry[:, 2:] = errors[:, None] * rng.normal(size=(n, 3)) + patterns @ rng.normal(size=(2, 3))
        astrometry[~is_quasar, 2:] += TRUE + rng.normal(0, dispersion, (160, 3))
        astrometry[40:60:2, 2:] += rng.normal(3, 3, (10, 3))
        shared = np.einsum("sk,kpd->spd", patterns, rng.normal(size=(2, 5, 64)))
        drawn = Drawn(np.arange(n), errors[:, None, None] ** 2 * np.eye(5), shared)
        mean = mean_of(astrometry, drawn, ~is_quasar, is_quasar, ties_parallax=True)
        pulls.append((mean.value - TRUE) / np.sqrt(np.diag(mean.covariance)))
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.1)
    assert mean.dispersion == pytest.approx([dispersion] * 3, abs=0.06)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with Agis(tmp_path_factory.mktemp("patch") / "home").running() as command:
        yield command


@pytest.fixture(scope="module")
def folder(home, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    settings = {"kind": "epochs", "patch_radius_deg": 1.0, "binary_share": 0.2, "quasar_share": 0.05}
    epochs = api.simulate(folder, sources=600, config={"simulation": settings})
    home.here("import", epochs, "--quasars", folder / "quasars.csv", "-o", folder / "delivery")
    assert "east and north in this patch" in " ".join(home("run", folder / "delivery", "--name", "patch").split())
    home("covariance", "patch", "--draws", 8)
    return folder


def test_the_clusters_mean_is_right_within_an_error_that_the_quasars_rule(home, folder, tmp_path):
    assert "is tied to the quasars" in home.here("mean", "patch", folder / "members.csv", "-o", tmp_path / "mean.csv")
    (row,) = pd.read_csv(tmp_path / "mean.csv").to_dict("records")
    truth = pd.read_parquet(folder / "truth.parquet")
    for name, value in CLUSTER.items():
        of_quasars = np.sum(truth.query("kind == 'quasar'")[f"{name}_limit"] ** -2) ** -0.5
        assert abs(row[name] - value) < 3 * row[f"{name}_error"]
        assert 0.95 * of_quasars < row[f"{name}_error"] < 2 * of_quasars
    assert 0.7 < row["n_used"] / row["n_listed"] < 0.85

    members = pd.read_csv(folder / "members.csv")["source_id"].tolist()
    with patch.dict(os.environ, home.variables), pytest.warns(UserWarning, match="for 1 of its sources, such as 5"):
        assert api.mean_astrometry("patch", [*members, 5])["parallax"][0] == pytest.approx(row["parallax"], abs=1e-12)
    with patch.dict(os.environ, home.variables):
        assert api.mean_astrometry("patch", {"source_id": members})["n_used"][0] == row["n_used"]


@pytest.mark.parametrize(
    ("text", "message"),
    [("source_id\n5\n", "has none of its sources"), ("source_id\n", "no rows"), ("ra,dec\n1,2\n", "source_id")],
)
def test_a_list_that_names_no_source_of_the_run_is_refused(home, folder, tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    assert message in home.here("mean", "patch", tmp_path / "list.csv", status=2)


def test_without_quasars_the_draws_are_made_and_the_mean_says_what_it_leaves_out(home, flawless_epochs, tmp_path):
    home.here("import", sorted(flawless_epochs.iterdir())[0], "-o", tmp_path / "delivery")
    home("run", tmp_path / "delivery", "--name", "alone")
    home.here("export", "alone", tmp_path / "all.parquet")
    pq.write_table(star := pq.read_table(tmp_path / "all.parquet")[:1], tmp_path / "one.parquet")
    assert "errors leave out the zero point" in home(
        "mean", "alone", tmp_path / "one.parquet", "-o", tmp_path / "m.csv"
    )
    (row,) = pd.read_csv(tmp_path / "m.csv").to_dict("records")
    for name in ("parallax", "pmra_error", "parallax_pmdec_corr"):
        assert row[name] == pytest.approx(star[name][0].as_py(), rel=1e-5)


def test_a_limit_allows_for_what_the_attitude_absorbs_and_the_report_knows_the_patch(home, folder):
    page = Path(home.json("show", "patch")["report"])
    sections = json.loads(page.with_suffix(".json").read_text())["sections"]
    verdicts = {each["effect"]: each for each in sections["corrections"]["corrections"]}
    # The attitude can mimic most of a drift of the CCDs here, and little of a term in the rate.
    assert verdicts["geometry_drift"]["limit_mas"] > 2.5 * verdicts["across_scan_rate"]["limit_mas"]
    assert "acceleration" not in sections["frame"] and len(sections["frame"]["spin_in_patch"]) == 2
    assert "The whole sky is drawn" not in page.read_text() and "The patch is drawn" in page.read_text()
    assert "perhaps from binaries" in page.read_text()


def test_its_corrections_are_not_applied_elsewhere_on_the_sky(home, folder, flawless_epochs, tmp_path):
    def parallaxes(epochs, *flags):
        output = home.here("fit", epochs, "--model", "robust", "-o", tmp_path / "fit.parquet", *flags)
        return pq.read_table(tmp_path / "fit.parquet")["parallax"].to_numpy(), "outside the part of the sky" in output

    for epochs, is_elsewhere in ((flawless_epochs, True), (folder / "epochs", False)):
        (plain, _), (corrected, is_warned) = parallaxes(epochs), parallaxes(epochs, "--calibration", "patch")
        assert is_warned == is_elsewhere
        assert np.mean(plain == corrected) == pytest.approx(float(is_elsewhere), abs=0.003)
    pq.write_table(pq.read_table(flawless_epochs).drop_columns(["ra0", "dec0"]), tmp_path / "nowhere.parquet")
    command = "fit", tmp_path / "nowhere.parquet", "--calibration", "patch", "-o", tmp_path / "fit.csv"
    assert "are taken to lie in it" in home.here(*command)


@pytest.mark.errors
def test_recalibration_finds_more_weak_orbits_and_raises_fewer_false_alarms(home, tmp_path):
    epochs, truth = sample(tmp_path, 10_000, binaries=0.2, shared_mas=0.02, flaws=1.0, largest_snr=10)
    home.here("import", epochs, "--quasars", tmp_path / "quasars.csv", "-o", tmp_path / "delivery")
    home("run", tmp_path / "delivery", "--name", "sky")
    with patch.dict(os.environ, home.variables):
        raw, corrected = (score(as_frame(api.fit_orbits(epochs, calibration=run)), truth) for run in (None, "sky"))
    print(raw, corrected)
    assert corrected["all orbits found"] > 1.3 * raw["all orbits found"]
    assert corrected["false alarms"] < min(raw["false alarms"], 0.002)
