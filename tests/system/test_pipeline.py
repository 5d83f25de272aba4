"""The commands, end to end, on real PostgreSQL and Prefect."""

import hashlib
import importlib.metadata
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial.transform import Rotation

from agis.constants import MAS_PER_RAD
from agis.models.exporting.tables import EXPORTS
from agis.models.schema.steps import Step
from agis.published import gaia_source
from agis.settings.file import load_settings
from agis.simulation.accuracy import accuracy
from agis.simulation.simulate import true_mission

from ..commands import Agis
from ..release import ROOT
from ..support import SMALL, InMemoryRun, copy_of, read_columns, rewrite, with_cell
from ..unit.test_written_tables import needs_stilts, stilts

pytestmark = pytest.mark.usefixtures("first_run")


def published(agis):
    return agis.sql("SELECT (SELECT max(id) FROM publication), count(*), min(parallax) FROM gaia_source")


@pytest.fixture(scope="module")
def catalogue(agis, first_run, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "catalogue.parquet"
    agis.here("export", first_run["name"], path)
    return path


def test_a_run_equals_the_science_on_its_own_and_matches_the_truth(catalogue, small_delivery):
    found = read_columns(catalogue)
    measured = accuracy(small_delivery.parent / "truth.parquet", found)
    assert np.all([band.over_photon_noise for band in measured.bands] < np.array([1.4, 1.15, 1.12]))
    assert [band.pooled_over_stated_error for band in measured.bands] == pytest.approx([1, 1, 1], abs=0.08)
    assert np.abs(measured.frame).max() < 0.1
    assert abs(measured.parallax_zero_point_mas) < 0.015

    in_memory = InMemoryRun(small_delivery, load_settings(SMALL), sources_per_shard=300).published
    _, rows, own = np.intersect1d(found["source_id"], in_memory["source_id"], return_indices=True)
    assert len(rows) == len(found["source_id"])
    for name in ("ra", "dec", "ra_error", "dec_error"):
        assert np.array_equal(found[name][rows], in_memory[name][own]), name


def test_the_catalogue_has_the_archives_types_units_and_nulls(catalogue, small_run):
    table, found = pq.read_table(catalogue), read_columns(catalogue)
    assert {field.name: field.type for field in table.schema} == {n: k for n, (k, _) in gaia_source.COLUMNS.items()}
    assert table.schema.field("pmra").metadata[b"unit"] == b"mas / yr"
    position_only = found["astrometric_params_solved"] == 3
    assert set(found["astrometric_params_solved"]) == {3, 31}
    for name in table.column_names[:46]:
        needs_five = any(part in name for part in ("parallax", "pmra", "pmdec", "pseudo_colour"))
        assert np.array_equal(table[name].is_null(), position_only & needs_five), name
    assert sorted(found["random_index"]) == list(range(len(table)))
    assert set(found["frame_rotator_object_type"]) == {0, 2, 3}
    twin_ids = small_run.true("twin_id")[np.isin(small_run.sources["source_id"], found["source_id"])]
    assert not np.isin(twin_ids, found["source_id"]).any()
    assert found["duplicated_source"].sum() == 20


@pytest.mark.parametrize("extension", ["fits", "vot", "ecsv", "csv"])
def test_every_export_format_holds_the_same_catalogue(agis, first_run, catalogue, tmp_path, extension):
    agis.here("export", first_run["id"], tmp_path / f"out.{extension}")
    table, expected = Table.read(tmp_path / f"out.{extension}"), pq.read_table(catalogue)
    assert table.colnames == expected.column_names
    for name in ("source_id", "ra", "parallax", "visibility_periods_used"):
        assert table[name].tolist() == expected[name].to_pylist()
    assert table["astrometric_weight_al"].unit == (None if extension == "csv" else "mas-2")


def test_the_exported_instrument_is_the_true_one(agis, first_run, tmp_path):
    tables = {}
    for name in ("attitude", "calibration", "global", "jumps", "passes"):
        agis.here("export", first_run["id"], tmp_path / f"{name}.parquet", "--table", name)
        tables[name] = read_columns(tmp_path / f"{name}.parquet")
    settings = load_settings(SMALL)
    true = true_mission(settings.simulation, settings)

    attitude = tables["attitude"]
    solved = Rotation.from_quat(np.column_stack([attitude[name] for name in ("qx", "qy", "qz", "qw")]))
    real = Rotation.from_quat(true.mission.start_attitude.at(attitude["time_tcb"]))
    along_scan_mas = np.abs(MAS_PER_RAD * (real.inv() * solved).as_rotvec()[:, 2])
    for excluded in (False, True):
        assert np.median(along_scan_mas[attitude["excluded"] == excluded]) < 0.1

    calibration = {
        name: values[tables["calibration"]["stage"] == "primary"] for name, values in tables["calibration"].items()
    }
    curvature = (calibration["effect"] == "al_large_scale") & (calibration["mu_degree"] == 2)
    real_values = true.mission.parts(true.instrument.parameters_mas).calibration
    assert np.corrcoef(calibration["value"][curvature], real_values[curvature])[0, 1] > 0.8
    assert len(tables["global"]["value"]) == 319
    assert len(tables["jumps"]["jump"]) >= 15
    assert list(dict.fromkeys(tables["passes"]["stage"])) == ["provisional", "primary", "regenerated"]


def test_a_run_records_its_provenance(agis, first_run, small_delivery):
    assert [step["status"] for step in first_run["steps"]] == ["completed"] * 7
    assert first_run["settings"] == load_settings({"storage": SMALL["storage"]}).of_a_run()
    assert first_run["versions"]["numba"] == importlib.metadata.version("numba")
    files = {path.relative_to(small_delivery).as_posix(): path for path in small_delivery.rglob("*.*")}
    hashes = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}
    assert {each["path"]: each["sha256"] for each in first_run["inputs"]} == hashes
    shown = agis.here("show", first_run["id"])
    for expected in (first_run["name"], "storage.sources_per_shard = 300", hashes["orbit.parquet"]):
        assert expected in shown


def test_prefect_has_every_task_of_the_run_under_its_name(agis, first_run):
    query = "SELECT t.name, t.state_name FROM task_run t JOIN flow_run f ON f.id = t.flow_run_id WHERE f.name = :name"
    tasks = dict(agis.sql(query, "prefect", name=first_run["name"]))
    assert {step.heading for step in Step} | {"final solutions, shard 3", "primary solution, pass 2"} <= set(tasks)
    assert set(tasks.values()) == {"Completed"}


def test_bad_input_exits_2_is_not_retried_and_leaves_the_catalogue_whole(agis, small_delivery, tmp_path):
    delivery, before = copy_of(small_delivery, tmp_path), published(agis)
    rewrite(delivery / "observations" / "part-0001.parquet", with_cell("error_al", 4, -1.0))
    output = agis("run", delivery, "--name", "bad", status=2)
    assert "part-0001.parquet, column `error_al`: the value -1.0 in row 5 must be positive" in output
    run = agis.json("show", "bad")
    assert (run["status"], [len(step["attempts"]) for step in run["steps"]]) == ("failed", [1, 0, 0, 0, 0, 0, 0])
    assert agis.sql("SELECT count(*) FROM source WHERE run_id = :id", id=run["id"]) == [(0,)]
    assert published(agis) == before
    assert "has no solution" in agis.here("export", "bad", tmp_path / "out.csv", status=2)


def test_a_solution_that_does_not_converge_is_not_published(agis, small_delivery, tmp_path):
    before = published(agis)
    (tmp_path / "s.toml").write_text("solver.max_passes = 1")
    output = agis("run", small_delivery, "--name", "stuck", "--config", tmp_path / "s.toml", status=1)
    assert "did not converge" in output
    assert published(agis) == before


def test_the_python_api_runs_from_a_previous_solution(agis, first_run, small_delivery, catalogue):
    program = """
import sys, agis
run_id = agis.run_delivery(sys.argv[1], name="warm", previous=int(sys.argv[2]), workers=1)
table = agis.read_run(run_id)
print(run_id, len(table), table["parallax"].unit)
"""
    command = [sys.executable, "-W", "error::UserWarning", "-c", program, small_delivery, str(first_run["id"])]
    result = subprocess.run(command, env=agis.environment, capture_output=True, text=True)
    run = agis.json("show", "warm")
    assert (result.stdout.split(), result.stderr) == (
        [str(run["id"]), str(pq.read_table(catalogue).num_rows), "mas"],
        "",
    )
    assert run["previous_id"] == first_run["id"]
    assert run["passes"]["provisional"] == []
    assert run["published"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nowhere"], "nowhere: there is no such folder"),
        (["run", "{delivery}", "--name", "{name}"], "already exists"),
        (["run", "{delivery}", "--name", "latest"], "cannot be named"),
        (["run", "{delivery}", "--previous", "nobody"], "There is no run 'nobody'"),
        (["run", "{delivery}", "--config", "{delivery}/delivery.toml"], "delivery.toml: `format` is not a known key"),
        (["export", "latest", "{delivery}/out.xlsx"], "the extension must be"),
        (["simulate", "{delivery}/out", "--sources", "5"], "`sources`: input should be greater"),
    ],
)
def test_a_wrong_argument_exits_2(agis, first_run, small_delivery, arguments, message):
    assert message in agis.here(
        *(each.format(delivery=small_delivery, name=first_run["name"]) for each in arguments), status=2
    )


def test_the_reference_delivery_scores_all_hold(agis, real_data, tmp_path):
    agis("run", real_data / "reference" / "delivery", "--name", "ref")
    agis.here("export", "ref", tmp_path / "out.parquet")
    score = [sys.executable, real_data.parent / "score.py", real_data / "reference" / "truth.parquet"]
    report = subprocess.run(
        [*score, tmp_path / "out.parquet", "--limit", "1.07", "--honesty", "1.07"], capture_output=True, text=True
    ).stdout
    assert report.endswith("all hold\n"), report


@needs_stilts
def test_stilts_opens_every_exported_table_and_finds_no_fault_in_the_votables(agis, first_run, tmp_path):
    formats, paths, n_rows = {"vot": "votable", "fits": "fits", "csv": "csv"}, [], []
    for name in EXPORTS.keys() - {"corrections"}:  # which only a run on epoch astrometry has
        for extension in ("parquet", *formats):
            agis.here("export", first_run["id"], tmp_path / f"{name}.{extension}", "--table", name)
        table = pq.read_table(tmp_path / f"{name}.parquet")
        assert [field.name for field in table.schema if not {b"description", b"ucd"} <= field.metadata.keys()] == []
        paths, n_rows = [*paths, tmp_path / name], [*n_rows, len(table)]
        assert stilts("votlint", tmp_path / f"{name}.vot") == ""
    for extension, kind in formats.items():
        # One call converts them all, since Java takes a second to start. STILTS refuses a CSV without rows.
        listed = [(path, count) for path, count in zip(paths, n_rows, strict=True) if count or kind != "csv"]
        copy = tmp_path / "copy.fits"
        stilts(
            "tmulti",
            f"ifmt={kind}",
            *(f"in={path}.{extension}" for path, _ in listed),
            f"out={copy}",
            "ofmt=fits-basic",
        )
        with fits.open(copy) as parts:
            assert [part.header["NAXIS2"] for part in parts[1:]] == [count for _, count in listed]


@pytest.mark.audit
def test_step_2_solves_only_candidates_and_a_redo_gives_the_same_bits(agis, small_delivery, tmp_path):
    as_if_large = Agis(agis.home.root, "tests.system.few_candidates", PYTHONPATH=str(ROOT))
    lines = "selection.candidates_per_primary = 1.2\nselection.primaries = 900_000\nvalidation.report = false\n"
    (config := tmp_path / "settings.toml").write_text(
        f"{lines}storage.sources_per_shard = 100\ngate.held_out_checks = false"
    )
    assert "Of the candidates" in as_if_large(
        "run", small_delivery, "--name", "few", "--config", config, "--no-publish"
    )
    counts = (
        "SELECT count(*) FROM source_solution JOIN run ON id = run_id WHERE name = 'few' GROUP BY stage ORDER BY stage"
    )
    (final,), (preliminary,) = agis.sql(counts)
    assert 540 < preliminary < 0.8 * final and "is sound" in agis.here("verify", "few")
    # These start from the catalogue, where the first run had its solutions at hand.
    for step in (3, 6):
        as_if_large("resume", "few", "--from", step, "--name", f"few from {step}", "--no-publish")
        assert all(
            agis.exported(f"few from {step}", each) == agis.exported("few", each) for each in ("sources", "attitude")
        )
    config.write_text("selection.primaries = 1_900_000")
    assert "would invalidate step 2" in agis.here("resume", "few", "--from", 3, "--config", config, status=2)


def test_run_with_resume_finds_its_run_again_and_refuses_another(agis, first_run, small_delivery, tmp_path):
    (config := tmp_path / "settings.toml").write_text("storage.sources_per_shard = 300")
    again, n_runs = ("run", small_delivery, "--name", first_run["name"], "--resume"), len(agis.json("runs"))
    assert f"Run {first_run['id']}, " in agis.here(*again, "--config", config)
    assert "has another `storage.sources_per_shard`" in agis.here(*again, status=2)
    assert "needs --name" in agis.here("run", small_delivery, "--resume", status=2)
    assert len(agis.json("runs")) == n_runs
