"""Fixtures for all tests: the optional real data, a small simulated mission, and a home that has run it."""

import os
import shutil
from pathlib import Path

# As the command does: one BLAS thread, and set before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

for name in [name for name in os.environ if name.startswith(("AGIS_", "PREFECT_")) and name != "AGIS_TEST_DATA"]:
    del os.environ[name]

import pytest

from agis import simulate
from agis.settings.file import load_settings

from .commands import Agis
from .support import SMALL, InMemoryRun


@pytest.fixture(scope="session")
def real_data():
    """Gaia's files and the reference delivery, which are not part of the project."""
    folder = Path(os.environ.get("AGIS_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("needs Gaia's files: set AGIS_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def small_delivery(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("small mission"), config=SMALL)


@pytest.fixture(scope="session")
def small_run(small_delivery):
    return InMemoryRun(small_delivery, load_settings(SMALL))


@pytest.fixture(scope="session")
def agis(tmp_path_factory):
    """The command, in a home whose services stay up so that each test need not start them."""
    with Agis(tmp_path_factory.mktemp("state") / "agis home").running() as command:
        yield command


@pytest.fixture(scope="session")
def first_run(agis, small_delivery, tmp_path_factory):
    """The description of a run of the small delivery, under a name that is awkward everywhere."""
    name, config = "[red]{x} o'clock; DROP TABLE run %s <b>é", tmp_path_factory.mktemp("settings") / "settings.toml"
    config.write_text("storage.sources_per_shard = 300")
    assert name in agis("run", small_delivery, "--name", name, "--config", config)
    return agis.json("show", name)


@pytest.fixture(scope="session")
def flawed_epochs(tmp_path_factory):
    """A folder with four files of simulated epoch astrometry. The truth and the quasars lie beside it."""
    config = {"simulation": {"quasar_share": 0.25}}
    return simulate(tmp_path_factory.mktemp("flawed epochs"), kind="epochs", sources=1000, config=config)


@pytest.fixture(scope="session")
def flawless_epochs(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("flawless epochs"), kind="epochs", sources=400, flaws=0.0)


@pytest.fixture(scope="module")
def page():
    """A page in Chromium that can reach nothing but this machine."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium on PATH")
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(60_000)
        yield page
        browser.close()
