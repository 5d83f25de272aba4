"""The manual is true of the code."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import agis as api
from agis.cli.arguments import parser
from agis.models.schema import tables
from agis.settings.file import Settings, load_settings

from .commands import BIN

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def examples(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def everywhere(language):
    return [each for path in PAGES for each in examples(path.read_text(encoding="utf-8"), language)]


def test_the_reference_is_what_the_code_gives():
    for name, made in runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["PAGES"].items():
        assert page(f"reference/{name}") == made(), "run `make docs`"


def test_the_site_builds_with_no_broken_link_and_can_be_searched(tmp_path):
    done = subprocess.run([BIN / "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "granule" in (tmp_path / "search" / "search_index.json").read_text(encoding="utf-8")


def test_the_readmes_links_lead_somewhere():
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[0].read_text(encoding="utf-8")):
        assert (ROOT / target).exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / target).read_text(encoding="utf-8").lower()


def test_every_example_of_settings_loads_and_changes_something():
    texts = everywhere("toml")
    assert len(texts) >= 5
    assert all(load_settings(tomllib.loads(text)) != Settings() for text in texts)


def test_every_example_of_a_command_is_one_that_the_parser_takes():
    lines = [line for text in everywhere("sh") for line in text.replace("\\\n", "").splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("agis ")]
    assert len(commands) > 30
    assert all(parser().parse_args(each).handler for each in commands)


def test_every_public_name_is_documented():
    assert [name for name in api.__all__ if not re.search(rf"`(agis\.)?{name}\b", page("commands.md"))] == []


def test_every_table_is_documented_and_the_example_queries_return_rows(agis, first_run):
    assert all(f"`{name}`" in page("catalogue.md") for name in tables.metadata.tables)
    queries = examples(page("catalogue.md"), "sql")
    assert len(queries) >= 4
    assert all(agis.sql(query) for query in queries)


def test_the_page_on_orbits_arrives_at_the_mass_that_it_states(real_data, tmp_path):
    (tmp_path / "prerelease.xml").symlink_to(real_data / "epoch-astrometry" / "dr4-prerelease.xml")
    assert examples(page("orbits.md"), "text")[0] in run_examples(tmp_path, "orbits.md", "sh")
    assert "34.5" in run_examples(tmp_path, "orbits.md", "python")
    assert (tmp_path / "bh3.png").exists()


@pytest.mark.manual
@pytest.mark.parametrize(
    ("name", "languages", "expected"),
    [
        ("first-run.md", "sh", "Second − first"),
        ("errors.md", "sh python", "Independent errors would give"),
        ("clusters.md", "sh", "is tied to the quasars"),
        ("commands.md", "python", "source_id"),
        ("recalibration.md", "sh", "The parallax zero point moved"),
        ("recalibration.md", "python", "parallax"),
    ],
)
def test_a_pages_examples_run_as_they_stand(tmp_path, name, languages, expected):
    assert expected in run_examples(tmp_path, name, languages)


def run_examples(tmp_path, name, languages):
    environment = os.environ | {"AGIS_HOME": str(tmp_path / "home"), "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language in languages.split():
        shell = ["bash", "-euc"] if language == "sh" else [sys.executable, "-c"]
        program = "\n".join(examples(page(name), language))
        done = subprocess.run([*shell, program], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    return done.stdout
