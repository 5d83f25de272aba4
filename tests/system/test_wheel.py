"""The main jobs run from the wheel alone, with the lowest versions that it declares: `make test-wheel`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import agis as api

from ..commands import BIN

pytestmark = [pytest.mark.wheel, pytest.mark.timeout(1800)]

ROOT = Path(__file__).parents[2]
FORMATS = ("fits", "parquet", "vot", "ecsv", "csv")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("wheel")


@pytest.fixture(scope="module")
def shell(folder):
    """Runs a command in an environment that has the wheel, its lowest dependencies, and none of the tests'."""
    # In the checkout, setuptools would add to the wheel whatever an earlier build left behind.
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "dist", "*.egg-info"))

    def uv(*arguments):
        subprocess.run([BIN / "uv", "--quiet", *arguments], cwd=folder, check=True)

    uv("build", "--wheel", "--python", sys.executable, "--out-dir", "dist", "source")
    uv("venv", "--python", sys.executable, "env")
    install = "pip", "install", "--python", "env/bin/python", "--compile-bytecode"
    uv(*install, "--resolution=lowest-direct", "--only-binary=:all:", "--requirements", "source/pyproject.toml")
    uv(*install, "--no-deps", *folder.glob("dist/*.whl"))
    shutil.rmtree(folder / "source")
    variables = {"PATH": f"{folder / 'env' / 'bin'}{os.pathsep}{os.environ['PATH']}", "AGIS_HOME": str(folder / "home")}

    def run(command):
        done = subprocess.run(command.split(), cwd=folder, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    yield run
    run("agis stop")


@pytest.fixture(scope="module")
def epochs(shell):
    shell("agis simulate sim --kind epochs --sources 300")
    return "sim/epochs"


def test_the_environment_lacks_what_only_the_tests_install(shell, folder):
    installed = {path.name.split("-")[0] for path in folder.glob("env/lib/*/site-packages/*.dist-info")}
    assert "agis" in installed and not installed & {"pandas", "pytest", "lsdb"}


def test_a_mission_is_solved_exported_released_and_verified(shell, folder):
    shell("agis simulate mission --sources 2000")
    assert "Passes the gate" in shell("agis run mission/delivery --name first")
    for extension in FORMATS:
        shell(f"agis export first catalogue.{extension}")
        assert "first" in shell(f"agis verify catalogue.{extension}")
    shell("agis release first release")
    shell("agis verify release")
    assert (folder / "release" / "report" / "report.html").stat().st_size > 100_000
    assert "agis_runs" in shell("agis metrics")


def test_epochs_are_fitted_to_what_the_locked_versions_give(shell, folder, epochs):
    expected = api.fit_epoch_astrometry(folder / epochs)
    for extension in FORMATS:
        shell(f"agis fit {epochs} --output fit.{extension}")
        found = Table.read(folder / f"fit.{extension}", format="votable" if extension == "vot" else None)
        np.testing.assert_allclose(np.asarray(found["parallax"]), np.asarray(expected["parallax"]), rtol=0, atol=1e-9)


def test_epochs_are_imported(shell, folder, epochs):
    shell(f"agis import {epochs} --quasars sim/quasars.csv --output imported")
    assert (folder / "imported" / "delivery.toml").is_file()


def test_transits_are_predicted(shell, folder):
    (folder / "stars.csv").write_text("name,ra,dec\nfirst,10.5,-20.25\n")
    shell("agis predict stars.csv --release dr4 --output transits.csv")
    assert (folder / "transits.csv").read_text().count("first") > 30
