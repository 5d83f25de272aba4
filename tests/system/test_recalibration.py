"""Epoch astrometry through the commands: import, the seven steps, and the corrections in other hands."""

import json
import os
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

import agis as api
from agis.kinds.epochs.layout import numbers_of
from agis.sky.coordinates import PARAMETERS

from ..commands import Agis, dask_cluster
from ..epoch_support import errors_and_limits, scatter_over_photon_noise
from ..support import read_columns
from ..unit.test_written_tables import needs_stilts, stilts


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A home of its own, as these runs would change which catalogue the other tests find published."""
    with Agis(tmp_path_factory.mktemp("recalibration") / "home").running() as command:
        yield command


@pytest.fixture(scope="module")
def three_files(home, flawed_epochs, tmp_path_factory):
    """A run on three of the four files, whose delivery is then deleted."""
    delivery, files = tmp_path_factory.mktemp("three") / "delivery", sorted(flawed_epochs.iterdir())
    assert "by identifier" in home.here(
        "import", *files[:3], "--quasars", flawed_epochs.parent / "quasars.csv", "-o", delivery
    )
    output = home("run", delivery, "--name", "three")
    shutil.rmtree(delivery)
    return output, files


def astrometry(columns):
    return np.column_stack([columns[name] for name in PARAMETERS])


def catalogue(home, run, folder):
    home.here("export", run, folder / "catalogue.parquet")
    return read_columns(folder / "catalogue.parquet")


def test_the_run_says_what_it_kept_and_how_far_the_quasars_moved_the_zero_point(home, three_files):
    output, run = " ".join(three_files[0].split()), home.json("show", "three")
    assert "and published" in output
    assert "The parallax zero point moved by +" in output
    assert "The frame's orientation stays the archive's, as there are no radio sources." in output
    assert [step["status"] for step in run["steps"]] == ["completed"] * 7
    assert run["passes"]["provisional"] == []
    assert "All are the defaults" in home.here("show", "three")
    section = json.loads(Path(run["report"]).with_suffix(".json").read_text())["sections"]["corrections"]
    assert {"geometry", "attitude"} < {each["effect"] for each in section["corrections"] if each["outcome"] == "kept"}


def test_corrections_serve_sources_that_the_run_never_saw(home, three_files, flawed_epochs, tmp_path):
    def scatter(*flags):
        home.here("fit", three_files[1][3], "--model", "robust", "-o", tmp_path / "fit.parquet", *flags)
        fitted = read_columns(tmp_path / "fit.parquet")
        errors, limits = errors_and_limits(
            flawed_epochs.parent / "truth.parquet", fitted["source_id"], astrometry(fitted)
        )
        return scatter_over_photon_noise(errors, limits), np.median(errors[:, 2]), fitted["parallax"]

    (before, _, _), (after, zero_point_mas, parallax) = scatter(), scatter("--calibration", "three")
    assert before > 4
    assert after < 1.35
    assert abs(zero_point_mas) < 0.015
    with patch.dict(os.environ, home.variables):
        table = api.fit_epoch_astrometry(three_files[1][3], model="robust", calibration="three")
    assert np.array_equal(table["parallax"], parallax)


def test_a_file_without_a_kept_effects_column_is_told_so(home, three_files, tmp_path):
    pq.write_table(pq.read_table(three_files[1][3]).drop_columns("sub_pixel_coord"), tmp_path / "less.parquet")
    output = home.here("fit", tmp_path / "less.parquet", "--calibration", "three", "-o", tmp_path / "fit.csv")
    assert "less.parquet: it has no `sub_pixel_coord`, and so no correction for `sub_pixel_phase`." in output


@pytest.mark.parametrize("extension", ["parquet", "fits", "csv"])
def test_a_runs_own_export_is_not_corrected_a_second_time(home, three_files, tmp_path, extension):
    home.here("export", "three", tmp_path / f"epochs.{extension}", "--table", "epochs")
    command = "fit", tmp_path / f"epochs.{extension}", "--calibration", "three", "-o", tmp_path / "fit.csv"
    assert "already has its corrections" in home.here(*command, status=2)


def test_a_plain_fit_of_the_exported_epochs_gives_the_runs_catalogue(home, three_files, tmp_path):
    home.here("export", "three", tmp_path / "epochs.parquet", "--table", "epochs")
    home.here("fit", tmp_path / "epochs.parquet", "--model", "robust", "-o", tmp_path / "fit.parquet")
    run, fitted = catalogue(home, "three", tmp_path), read_columns(tmp_path / "fit.parquet")
    assert np.array_equal(run["source_id"], fitted["source_id"])
    for name in ("parallax", "pmra", "pmdec"):
        assert np.sqrt(np.nanmean(((fitted[name] - run[name]) / run[f"{name}_error"]) ** 2)) < 0.01

    order = [("source_id", "ascending"), ("transit_id", "ascending")]
    given, exported = (pq.read_table(each).sort_by(order) for each in (three_files[1][:3], tmp_path / "epochs.parquet"))
    assert not numbers_of(exported, "ccd_proc_flags").any() and np.isnan(numbers_of(exported, "ipd_error_al")).all()
    exported = exported.drop_columns(["ccd_proc_flags", "ipd_error_al"])
    assert exported.drop_columns("centroid_pos_al").to_pydict() == given.drop_columns("centroid_pos_al").to_pydict()
    change_mas = (numbers_of(exported, "centroid_pos_al") - numbers_of(given, "centroid_pos_al")).reshape(-1, 10)
    assert not change_mas[:, 0].any()
    assert 0.1 < change_mas[:, 1:].std() < 0.3


def test_its_tables_are_exported_and_later_steps_can_be_redone(home, three_files, tmp_path):
    with patch.dict(os.environ, home.variables):
        tables = {name: api.read_run("three", name) for name in ("attitude", "calibration", "corrections", "global")}
    assert 0.05 < tables["attitude"]["value"].std() < 0.1
    calibration, kept = (
        tables["calibration"],
        tables["corrections"]["effect"][tables["corrections"]["outcome"] == "kept"],
    )
    assert set(calibration["effect"][calibration["value"] != 0]) == set(kept) - {"attitude", "basic_angle"}
    home("resume", "three", "--from", "primary", "--name", "again", "--workers", "1")
    assert home.exported("again") == home.exported("three")


@pytest.mark.audit
def test_dask_gives_the_bits_of_threads_and_the_run_can_be_split(home, three_files, tmp_path):
    with dask_cluster(tmp_path) as (address, _):
        home.but(AGIS_DASK_SCHEDULER=address)("resume", "three", "--from", 2, "--name", "on-dask", "--no-publish")
    for table in ("sources", "calibration", "attitude"):
        assert home.exported("on-dask", table) == home.exported("three", table)
    assert "Late − early" in home("split", "on-dask")
    whole = catalogue(home, "on-dask", tmp_path)["astrometric_n_obs_al"].sum()
    for half in ("early", "late"):
        share = catalogue(home, f"on-dask-{half}", tmp_path)["astrometric_n_obs_al"].sum() / whole
        assert share == pytest.approx(4 / 9, abs=0.02)


@needs_stilts
@pytest.mark.parametrize("name", ["sources", "epochs", "corrections", "attitude", "calibration", "global"])
def test_stilts_opens_its_tables_and_they_name_the_run(home, three_files, tmp_path, name):
    for path in (tmp_path / "t.fits", tmp_path / "t.vot"):
        n_rows = home.here("export", "three", path, "--table", name).split()[1].replace(",", "")
        assert f"rows: {n_rows}\n" in stilts("tpipe", path, "omode=count")
        with path.open("rb") as file:
            assert b"three" in file.read(50_000)
    assert stilts("votlint", path) == ""
    assert [column.name for column in Table.read(path).itercols() if not column.description] == []


def test_the_real_pre_release_goes_through_the_seven_steps_unharmed(home, real_data, tmp_path):
    folder = real_data / "epoch-astrometry"
    home.here("import", folder / "dr4-prerelease.xml", "--output", tmp_path / "delivery")
    output = " ".join(home("run", tmp_path / "delivery", "--name", "real").split())
    assert "Nothing found" in output
    page = Path(home.json("show", "real")["report"]).read_text()
    assert "These data could not determine attitude, basic_angle, geometry" in page
    expected = Table.read(folder / "dr4-prerelease-expected.csv")
    expected = expected[expected["model"] == "robust"]
    expected.sort("source_id")
    found = catalogue(home, "real", tmp_path)
    for name in ("parallax", "pmra", "pmdec"):
        assert np.abs((found[name] - expected[name]) / expected[f"{name}_error"]).max() < 0.01


def test_only_a_run_on_epoch_astrometry_has_corrections(agis, first_run, flawed_epochs, tmp_path):
    refusal = "is not a solution of imported epoch astrometry"
    assert refusal in agis.here("export", first_run["id"], tmp_path / "e.parquet", "--table", "epochs", status=2)
    assert refusal in agis.here(
        "fit", flawed_epochs, "--calibration", first_run["id"], "-o", tmp_path / "f.csv", status=2
    )
