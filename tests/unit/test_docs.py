"""The manual is true of the code."""

import re
import runpy
import subprocess
import tomllib
from pathlib import Path

import agis as api
from agis.models.schema import tables
from agis.settings.file import Settings, load_settings

from ..commands import BIN

ROOT = Path(__file__).parents[2]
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
    assert len(texts) >= 3
    assert all(load_settings(tomllib.loads(text)) != Settings() for text in texts)


def test_every_public_name_is_documented():
    assert [name for name in api.__all__ if not re.search(rf"`(agis\.)?{name}\b", page("commands.md"))] == []


def test_every_table_is_documented():
    assert [name for name in tables.metadata.tables if f"`{name}`" not in page("catalogue.md")] == []
