"""The manual's examples run as they stand, in one folder and one home, as a reader's would."""

import os
import re
import subprocess
import sys

import pytest

from agis.services.postgres import wheel_binaries

from ..commands import BIN, Agis
from ..unit.test_docs import PAGES, ROOT

pytestmark = pytest.mark.manual

KEPMODEL = ROOT / "build" / "kepmodel" / "bin" / "python"
# What a page's examples must print, besides the output that the page shows.
PRINTS = {
    "README.md": ["mine"],
    "first-run.md": ["Passes the gate", "Second − first"],
    "epoch-astrometry.md": ["Fitted 12 of 12", "parallax_error"],
    "orbits.md": ["34.5", "416"],
    "recalibration.md": ["Fitted 2,000 of 2,000"],
    "clusters.md": ["is tied to the quasars"],
    "prediction.md": ["transits_sources.fits"],
    "validation.md": ["report.html"],
    "tables.md": ["transits.vot"],
    "errors.md": ["Independent errors would give"],
    "commands.md": ["source_id"],
    "auditing.md": ["dr-1"],
    "catalogue.md": ["gaia_source_mission"],
    "operations.md": ["agis_store_bytes", "on-dask"],
}
# CI itself calls `make test`, test_cluster.py and test_slurm.py have their clusters, and the archive cannot be reached.
NOT_RUN = ("make test", "docker compose", "#SBATCH", "astroquery")


def blocks_of(path):
    return re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def without_figures(text):
    """The last digits may differ from one kind of processor to another."""
    return " ".join(re.sub(r"[+−-]?\d[\d,.]*|─", "", text).split())


def follow(name, reader, request):
    (path,) = (each for each in PAGES if each.name == name and each.parent.name != "reference")
    folder, printed = reader.home.root.parent, ""
    if "prerelease.xml" in path.read_text(encoding="utf-8") and not (folder / "prerelease.xml").exists():
        real_data = request.getfixturevalue("real_data")
        (folder / "prerelease.xml").symlink_to(real_data / "epoch-astrometry" / "dr4-prerelease.xml")
    programs = os.pathsep.join(map(str, (BIN, wheel_binaries(), os.environ["PATH"])))
    for language, code in blocks_of(path):
        if "make demo" in code:
            printed += reader("demo")
        elif language == "text":
            assert [x for x in code.splitlines() if without_figures(x) not in without_figures(printed)] == [], printed
        elif language == "sql":
            assert reader.sql(code)
        elif language != "toml" and not any(word in code for word in NOT_RUN):
            command = {"sh": ["bash", "-euc"], "python": [KEPMODEL if "kepmodel" in code else sys.executable, "-c"]}
            done = subprocess.run(
                [*command[language], code],
                cwd=folder,
                env=reader.environment | {"PATH": programs},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            assert done.returncode == 0, code + done.stdout
            printed += done.stdout
    (folder / f"{name}.log").write_text(printed, encoding="utf-8")
    assert [each for each in PRINTS[name] if each not in printed] == [], printed


@pytest.fixture(scope="module")
def reader(tmp_path_factory, request):
    """The command, for one who has read the first page."""
    command = Agis(tmp_path_factory.mktemp("reader") / "home")
    with command.running():
        follow("first-run.md", command, request)
    yield command
    command("stop")


def test_no_example_is_passed_over():
    code = {path: [text for kind, text in blocks_of(path) if kind not in ("text", "toml")] for path in PAGES}
    assert {path.name for path, texts in code.items() if texts} == set(PRINTS)
    assert [sum(word in text for texts in code.values() for text in texts) for word in NOT_RUN] == [1, 1, 1, 1]


class TestWithTheServicesUp:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def services(cls, reader):
        with reader.running():
            yield

    @pytest.mark.parametrize("name", [name for name in PRINTS if name not in ("first-run.md", "operations.md")])
    def test_a_page(self, name, reader, request):
        follow(name, reader, request)


def test_the_page_that_starts_and_stops_the_service(reader, request):
    follow("operations.md", reader, request)
