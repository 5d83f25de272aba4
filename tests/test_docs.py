"""The manual is true of the code."""

import re
import tomllib
from pathlib import Path

from agis.models import tables
from agis.models.settings import Settings, differences, load_settings

ROOT = Path(__file__).parent.parent
TRUTH_FILES = {"truth.parquet", "truth_clanks.parquet", "truth_hits.parquet"}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def examples(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def test_every_setting_is_documented_and_the_examples_load():
    keys = {
        *differences({}, Settings().model_dump()),
        "simulation.scale",
        "simulation.orbit_file",
        "simulation.gap_file",
    }
    assert set(re.findall(r"`(\w+\.\w+)`", page("settings.md"))) - TRUTH_FILES == keys
    texts = examples("settings.md", "toml") + examples("studies.md", "toml")
    assert [load_settings(tomllib.loads(text)) != Settings() for text in texts] == [True] * 4


def test_every_table_is_documented_and_the_example_queries_return_rows(agis, first_run):
    assert all(f"`{name}`" in page("catalogue.md") for name in tables.metadata.tables)
    assert [bool(agis.sql(query)) for query in examples("catalogue.md", "sql")] == [True] * 4


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\(([^)#]+)", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), (path, target)
