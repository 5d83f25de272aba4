"""The package's shape: imports run one way, and the wheel holds everything."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["agis", "migrations", "models", "services", "tasks", "flows", "cli"]
# The package's front door, which loads the rest lazily, and the script that Alembic runs.
ENTRY_POINTS = {"agis/__init__.py", "agis/__main__.py", "migrations/env.py"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            module = ".".join(filter(None, ("agis" if node.level else "", node.module)))
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = [f"agis.{higher}" for higher in LAYERS[LAYERS.index(layer) + 1 :]]
    if layer == "agis":
        forbidden += ["prefect", "sqlalchemy", "psycopg"]
    if layer != "cli":
        forbidden += ["agis.simulation.accuracy"]  # the one reader of a truth file
    for path in (ROOT / layer).rglob("*.py"):
        if path.relative_to(ROOT).as_posix() not in ENTRY_POINTS:
            assert [name for name in imports_of(path) if name.startswith(tuple(forbidden))] == [], path


def test_every_folder_of_code_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT).parts for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    assert {"agis." * (parts[0] != "agis") + ".".join(parts) for parts in folders} == set(listed)


def test_help_imports_nothing_slow():
    program = "import sys, agis.cli.main; print(sorted({'numpy', 'prefect', 'sqlalchemy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
