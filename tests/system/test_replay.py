"""A run is computed again from its record, and a delivery stays itself when it moves: `make test-audit`."""

import shutil

import pyarrow.parquet as pq
import pytest

from ..commands import Agis
from ..support import copy_of

pytestmark = pytest.mark.audit


@pytest.fixture(scope="module")
def delivery(small_delivery, tmp_path_factory):
    return copy_of(small_delivery, tmp_path_factory.mktemp("replay") / "inbox" / "north")


@pytest.fixture(scope="module")
def agis(delivery):
    """A home in which the published run started from one that has since been pruned."""
    folder = delivery.parents[2]
    (folder / "s.toml").write_text("storage.sources_per_shard = 300\nvalidation.report = false")
    with Agis(folder / "home").running() as agis:
        agis("run", delivery, "--name", "cold", "--config", folder / "s.toml")
        agis("run", delivery, "--name", "warm", "--config", folder / "s.toml", "--previous", "cold")
        assert agis.json("show", "warm")["solution_id"] != agis.json("show", "cold")["solution_id"]
        agis.here("prune", "cold")
        yield agis


def rows_of(agis, table, run):
    return agis.sql(f"SELECT count(*) FROM {table} JOIN run ON id = run_id WHERE run.name = :run", run=run)[0][0]


def test_a_warm_run_replays_to_the_same_bits_after_its_ancestor_was_pruned(agis):
    assert (rows_of(agis, "source", "cold"), rows_of(agis, "shard", "cold")) == (0, 0)
    before = agis.json("runs"), agis.sql("SELECT * FROM publication"), agis.sql("SELECT count(*) FROM source_solution")
    output = agis("replay", "warm", "--reason", "the yearly audit")
    assert "replays to the same bits in steps 1 to 7" in output and "processor are the same" in output
    assert before == (
        agis.json("runs"),
        agis.sql("SELECT * FROM publication"),
        agis.sql("SELECT count(*) FROM source_solution"),
    )
    entry = agis.json("log")[-1]
    assert (entry["action"], entry["reason"], entry["details"]["same_bits"]) == ("replay", "the yearly audit", True)
    assert "the instrument of run 1" in agis.here("verify", "warm")


def test_a_pruned_run_replays_against_its_seals(agis):
    assert "replays to the same bits" in agis("replay", "cold")
    assert "only what pruning keeps" in agis.here("verify", "cold")


def test_each_step_of_a_redone_run_replays_under_the_settings_that_it_had(agis, tmp_path):
    (tmp_path / "s.toml").write_text("attitude.prior_mas = 50\nsolver.tolerance_uas = 0.1")
    agis("run", agis.json("show", "warm")["delivery"], "--name", "base", "--no-publish")
    agis("resume", "base", "--from", 4, "--config", tmp_path / "s.toml", "--name", "redone", "--no-publish")
    agis.here("prune", "base")
    assert "replays to the same bits" in agis("replay", "redone")
    assert agis.json("show", "warm")["published"]


def test_after_the_delivery_has_grown_a_replay_holds_and_a_redo_refuses_by_the_files_name(agis, delivery):
    part, manifest = delivery / "observations" / "part-0001.parquet", delivery / "delivery.toml"
    pq.write_table(pq.read_table(part)[:5], late := part.with_name("late.parquet"))
    manifest.write_text(f"# A comment.\n{manifest.read_text()}")
    try:
        assert "replays to the same bits" in agis("replay", "warm")
        assert "observations/late.parquet is new" in agis.here("resume", "warm", "--from", 1, status=2)
    finally:
        late.unlink()
    agis("resume", "warm", "--from", 1, "--name", "again", "--no-publish")
    assert agis.json("show", "again")["solution_id"] == agis.json("show", "warm")["solution_id"]


def test_a_changed_file_is_refused_by_its_name_and_the_store_still_serves(agis, delivery):
    part = delivery / "observations" / "part-0001.parquet"
    original = part.read_bytes()
    # Of the same size, so that only its hash tells.
    part.write_bytes(original.replace(b"parquet-cpp", b"parquet-CPP"))
    try:
        assert "observations/part-0001.parquet has changed" in agis("replay", "warm", status=1)
        assert "observations/part-0001.parquet has changed" in agis("resume", "warm", "--from", 1, status=2)
        assert "same bits in steps 2 to 7" in agis("replay", "warm", "--from", 2)
    finally:
        part.write_bytes(original)


def test_other_code_is_named_with_the_first_step_that_differs(agis, tmp_path):
    """The other code is this one with a changed constant, and it claims another processor."""
    (tmp_path / "sitecustomize.py").write_text(
        "import agis.solver.regeneration, agis.models.records.provenance as p, agis.solver.secondary as s\n"
        "solve, processor = s.SecondarySolver.solve, p._processor\n"
        "def shifted(self, shard, earlier):\n"
        "    solutions = solve(self, shard, earlier)\n"
        "    solutions['parallax'] += 0 if earlier is None else 1e-12\n"
        "    return solutions\n"
        "s.SecondarySolver.solve, p._processor, p._source_digest = shifted, lambda: 'other', lambda: 'f00'\n"
    )
    output = agis.but(PYTHONPATH=str(tmp_path))("replay", "warm", "--from", 3, status=1)
    assert "The first step that differs is 5 Final secondary solutions, in `source_solution`" in output
    assert "the hash of the code was" in output and "and is f00" in output
    assert "the processor was" in output and "and is other" in output
    assert agis.json("log")[-1]["details"]["same_bits"] is False


def test_a_moved_delivery_keeps_its_view_its_published_run_and_the_check_of_change(agis, delivery):
    inbox = delivery.parents[1]
    inbox.rename(moved := inbox.with_name("inbox2"))
    assert "`agis relocate`" in agis("replay", "warm", status=1)
    agis("run", moved / "north" / "delivery", "--name", "moved")
    run = agis.json("show", "moved")
    assert "change" in [check["name"] for check in run["steps"][-1]["summary"]["checks"]]
    assert [each["name"] for each in agis.json("runs") if each["published"]] == ["moved"]
    assert agis.sql("SELECT name, delivery_path FROM delivery_view") == [("gaia_source_north", run["delivery"])]
    assert agis.sql("SELECT DISTINCT solution_id FROM gaia_source_north") == [(run["solution_id"],)]

    shutil.move(moved / "north" / "delivery", inbox.with_name("archive"))
    assert "No run has" in agis.here("relocate", delivery, inbox.with_name("archive"), status=2)
    agis.here("relocate", run["delivery"], inbox.with_name("archive"), "--reason", "to tape")
    assert "replays to the same bits" in agis("replay", "warm")
    assert [each["reason"] for each in agis.json("log") if each["action"] == "move"] == [None, "to tape"]


def test_a_warm_start_goes_with_the_last_run_that_needs_it(agis):
    assert rows_of(agis, "attitude_granule", "cold")
    agis.here("prune", "--keep", 1)
    assert (rows_of(agis, "attitude_granule", "cold"), rows_of(agis, "stored_table", "cold")) == (0, 0)
    assert all(agis.json("verify", each["id"])["sound"] for each in agis.json("runs"))
