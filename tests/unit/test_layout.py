"""The package's shape: imports run one way, no folder is crowded, and the wheel holds everything."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from agis.models.schema import tables

ROOT = Path(__file__).parents[2]
MAPPED = ["migrations", "models", "services", "tasks", "flows", "cli"]
SCIENCE = [
    *("constants", "errors", "progress", "numerics", "parallel", "sky", "formats", "settings", "instrument", "solver"),
    *("published", "delivery", "epochs", "orbits", "validation", "kinds", "steps", "forecast", "simulation"),
]
# Within each of these packages, a part may import only the parts before it.
ORDERS = {
    "agis": SCIENCE + MAPPED,
    "agis.solver": [
        *("sources", "equations", "global_solution", "scrutiny", "errors", "decisions"),
        *("precompiling", "gathering", "secondary", "primary", "problem", "surveying", "regeneration"),
    ],
    "agis.models": ["schema", "records", "integrity", "operations", "exporting"],
}
# The package's front door, which loads the rest lazily, and the script that Alembic runs.
ENTRY_POINTS = {"agis", "agis.__main__", "agis.migrations.env"}


def name_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("agis",) * (parts[0] != "agis") + parts).removesuffix(".__init__")


MODULES = {name_of(path): path for folder in ("agis", *MAPPED) for path in (ROOT / folder).rglob("*.py")}


def imports_of(module):
    """Yield every module that one imports, also inside its functions or only for its types."""
    package = module.split(".")[: None if MODULES[module].name == "__init__.py" else -1]
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else []
            base = ".".join([*start, *filter(None, [node.module])])
            yield from (f"{base}.{alias.name}" if f"{base}.{alias.name}" in MODULES else base for alias in node.names)


IMPORTS = {module: set(imports_of(module)) for module in MODULES.keys() - ENTRY_POINTS}


@pytest.mark.parametrize("package", ORDERS)
def test_imports_run_one_way(package):
    def rank(module):
        is_inside = module.startswith(f"{package}.")
        return ORDERS[package].index(module.removeprefix(f"{package}.").partition(".")[0]) if is_inside else -1

    inside = {module: imported for module, imported in IMPORTS.items() if rank(module) >= 0}
    pairs = [(module, each) for module, imported in inside.items() for each in imported]
    assert [(module, each) for module, each in pairs if rank(each) > rank(module)] == []


def test_nothing_imports_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) >= len(IMPORTS)


def test_the_science_needs_no_service_and_only_the_command_reads_a_truth():
    for module, imported in IMPORTS.items():
        if module.split(".")[1] in SCIENCE:
            assert not {each.partition(".")[0] for each in imported} & {"prefect", "sqlalchemy", "psycopg"}, module
        if module.split(".")[1] != "cli":
            assert "agis.simulation.accuracy" not in imported, module


def test_no_folder_is_crowded_and_each_says_what_it_is_for():
    counts = Counter(path.parent for path in MODULES.values() if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > 15} == {}
    for folder in counts.keys() - {ROOT / "agis", ROOT / "migrations", ROOT / "migrations" / "versions"}:
        assert "may import" in " ".join((folder / "__init__.py").read_text(encoding="utf-8").split()), folder


def test_every_table_of_a_run_says_whether_it_is_a_result():
    """Branching copies, and pruning deletes, the tables that do."""
    results = {table.name: role for table, role in tables.results()}
    assert not results["catalogue_source"].outlasts_pruning
    assert results["input_file"].outlasts_pruning
    assert "step_attempt" not in results
    assert all("stage" in table.c for table, role in tables.results() if role.made_by is tables.BY_STAGE)


def test_every_folder_of_code_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {name_of(path.parent / "__init__.py") for path in MODULES.values()} == set(listed)


def test_help_imports_nothing_slow():
    program = "import sys, agis.cli.main; print(sorted({'numpy', 'prefect', 'sqlalchemy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


def test_the_commands_for_files_load_nothing_of_the_services():
    program = (
        "import sys, agis.cli.fitting, agis.cli.forecasting, agis.cli.validating; "
        "print([name for name in sys.modules if name.startswith(('agis.services', 'prefect', 'psycopg'))])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


ASKS_FOR_THE_KIND = re.compile(
    r"holds_epochs|(isinstance\(.*|case |type\(.*\) (is|==) )\b(Centroid|Epoch[A-Z]|Epochs[A-Z])\w+"
    r"""|(\.format|\["format"\]) *(==|!=|in) *[\d(]|\.holds *(==|!=|in)|prior is None"""
)
# Tools that are for one kind by their nature: they simulate it, forecast it, import it or apply its corrections.
OF_ONE_KIND = (
    "agis.simulation.",
    "agis.forecast.",
    "agis.cli.importing",
    "agis.models.operations.corrected_epochs",
    "agis.flows.fit_api",
)


def test_no_code_outside_the_kinds_folders_asks_which_kind_it_has():
    folders = ("agis.kinds.centroids", "agis.kinds.epochs")
    for module in (each for each in IMPORTS if not each.startswith(folders)):
        assert not ASKS_FOR_THE_KIND.search(MODULES[module].read_text(encoding="utf-8")), module
        if not module.startswith(OF_ONE_KIND):
            assert [each for each in IMPORTS[module] if each.startswith(folders)] == [], module
    for own, other in (folders, folders[::-1]):
        assert not any(each.startswith(other) for name in IMPORTS if name.startswith(own) for each in IMPORTS[name])


@pytest.mark.parametrize(
    "line", ["isinstance(mission, EpochMission)", "case CentroidsSolved():", 'manifest["format"] == 2']
)
def test_that_check_knows_the_ways_of_asking(line):
    assert ASKS_FOR_THE_KIND.search(line)
