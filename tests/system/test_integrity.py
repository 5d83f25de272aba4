"""No damage to what a run stored goes unseen, or gets out: `make test-audit`."""

from collections import Counter
from contextlib import contextmanager, suppress
from itertools import cycle, islice

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import vstack
from sqlalchemy import ARRAY, Boolean, LargeBinary, Text, text
from sqlalchemy.dialects.postgresql import JSONB

from agis.errors import DamageError
from agis.flows.operating.subjects import verify_in
from agis.formats.reading import read_any
from agis.models.exporting.stamping import Export
from agis.models.operations.publication import publish_checked
from agis.models.records.audit import Who
from agis.models.schema import tables

from ..commands import Agis, attempts_of, finish, flip, flipped, wait_for
from ..support import copy_of
from ..unit.test_epoch_fit import epoch_table

pytestmark = pytest.mark.audit

# The tables that are exported after each damage: those that read the store, and the catalogue itself.
EXPORTS = {"first": ("sources", "attitude"), "epochs": ("sources", "epochs"), "stopped": ()}
EXPORTS |= dict.fromkeys(("refit", "searched"), ("sources",))
RESULTS = [table for table, _ in tables.results()]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("integrity")


@pytest.fixture(scope="module")
def agis(folder, small_delivery, flawless_epochs):
    """A home with every kind of stored file: runs on centroids and on epochs, a fit, and a run that stopped."""
    (folder / "s.toml").write_text("storage.sources_per_shard = 300\nretries.delays_s = []")
    epochs = vstack([epoch_table(number) for number in range(1, 10)])
    pq.write_table(read_any(epochs, epochs.colnames).table, folder / "epochs.parquet")
    with Agis(folder / "home").running() as agis:
        agis("run", copy_of(small_delivery, folder), "--name", "first", "--config", folder / "s.toml")
        agis("covariance", "first", "--draws", 2)
        agis.here("import", flawless_epochs, "-o", folder / "imported")
        agis("run", folder / "imported", "--name", "epochs")
        agis("fit", folder / "epochs.parquet", "--record", "--name", "refit", "-o", folder / "refit.fits")
        agis("orbits", folder / "epochs.parquet", "--record", "--name", "searched")
        agis.sql("ALTER TABLE solver_pass ADD CONSTRAINT fault CHECK (stage <> 'primary' OR number < 2) NOT VALID")
        agis("resume", "first", "--from", "primary", "--name", "stopped", "--no-publish", status=1)
        agis.sql("ALTER TABLE solver_pass DROP CONSTRAINT fault")
        yield agis


class Trial:
    def __init__(self, agis, storage):
        self.agis, self.storage = agis, storage
        self.ids = {run["name"]: run["id"] for run in agis.json("runs")}
        self.contents = {(run, name): self.content(run, name) for run in EXPORTS for name in EXPORTS[run]}
        assert [self.problems(run) for run in EXPORTS] == [[]] * len(EXPORTS)

    def content(self, run, name):
        return Export.of(self.storage.catalogue, self.storage.store, run, name).content

    def problems(self, run):
        return verify_in(self.storage, run).problems

    def nothing_gets_out(self, run, blocks_publication=True):
        """Each export is refused or has the true rows, and the run cannot be published."""
        for name in EXPORTS[run]:
            with suppress(DamageError):
                assert self.content(run, name) == self.contents[run, name]
        if blocks_publication and run in ("first", "epochs"):
            with pytest.raises(DamageError):
                publish_checked(self.storage.catalogue, self.storage.store, run, False, Who.here())

    @contextmanager
    def edited(self, table, run, statement):
        """Run a statement on a table, and afterwards put the run's rows back as they were."""
        own = f"run_id = {self.ids[run]}"
        # As a replica would, so that no row of another table is deleted along with these.
        with self.storage.catalogue.connect() as db:
            db.execute(text(f"CREATE TEMPORARY TABLE saved AS SELECT * FROM {table} WHERE {own}"))
            assert db.execute(text(statement.replace("OWN", own))).rowcount
            db.commit()
            try:
                yield
            finally:
                db.execute(text("SET LOCAL session_replication_role = replica"))
                db.execute(
                    text(f"DELETE FROM {table} WHERE {own}; INSERT INTO {table} SELECT * FROM saved; DROP TABLE saved")
                )
                db.commit()


@pytest.fixture(scope="module")
def trial(agis):
    with agis.storage() as storage:
        yield Trial(agis, storage)


def stored_files(trial):
    """Return the files of each kind, with the run that they belong to."""
    kinds = {}
    for run in ("first", "epochs", "refit", "searched"):
        for table, kind in (("shard", "'shard'"), ("drawn_shard", "'draws'"), ("stored_table", "name")):
            for name, digest in trial.agis.sql(f"SELECT {kind}, sha256 FROM {table} WHERE run_id = {trial.ids[run]}"):
                kinds.setdefault((run, name), []).append(trial.storage.store.path_of(digest))
        for path in (trial.storage.reports / str(trial.ids[run])).glob("*"):
            kinds[run, path.name] = [path]
    return kinds


def test_200_flipped_bits_in_every_kind_of_stored_file_are_all_found_and_none_gets_out(trial):
    kinds, rng, root = stored_files(trial), np.random.default_rng(21), trial.agis.home.root
    on_disk = {path for top in ("store", "reports") for path in (root / top).rglob("*") if path.is_file()}
    assert {path for paths in kinds.values() for path in paths} == on_disk
    flips = Counter()
    for run, kind in islice(cycle(kinds), 200):
        path = rng.choice(kinds[run, kind])
        with flipped(path, int(rng.integers(8 * path.stat().st_size))):
            assert any(str(path) in problem for problem in trial.problems(run)), (run, kind)
            trial.nothing_gets_out(run, blocks_publication=path.suffix == ".arrow")
        flips[run, kind] += 1
    print(f"{flips.total()} flips in {len(flips)} kinds of file")
    assert len(flips) >= 18 and trial.agis.sql("SELECT count(*) FROM publication") == [(2,)]


def changed(column):
    name, kind = f'"{column.name}"', column.type
    if isinstance(kind, ARRAY) and isinstance(kind.item_type, Text):
        return f"{name}[1] = 'x'"
    if isinstance(kind, ARRAY):
        return f"{name}[1] = {name}[1] + 1e-9"
    if isinstance(kind, JSONB):
        return f"{name} = '[]'"
    if isinstance(kind, Boolean):
        return f"{name} = NOT {name}"
    if isinstance(kind, Text | LargeBinary):
        return f"{name} = coalesce({name}, '') || 'x'"
    return f"{name} = coalesce({name}, 0) + 1"


@pytest.mark.parametrize("table", RESULTS, ids=lambda table: table.name)
def test_an_edit_of_each_result_table_is_found_and_does_not_get_out(trial, table):
    run = {"fitted_source": "refit", "orbit_source": "searched", "checkpoint": "stopped"}.get(table.name, "first")
    one_row = f"ctid = (SELECT min(ctid) FROM {table.name} WHERE OWN)"
    if trial.agis.sql(f"SELECT count(*) FROM {table.name} WHERE run_id = {trial.ids[run]}") == [(0,)]:
        values = {"run_id": trial.ids[run], "stage": "'provisional'"}
        edits = [f"INSERT INTO {table.name} VALUES ({', '.join(str(values.get(each.name, 1)) for each in table.c)})"]
    else:
        # The two columns that are left out are held in place by a constraint.
        free = [
            each for each in table.c if not each.primary_key and each.name not in ("place", "astrometric_params_solved")
        ]
        chosen = np.random.default_rng(21).permutation(len(free))[:3]
        edits = [f"UPDATE {table.name} SET {changed(free[n])} WHERE {one_row}" for n in chosen]
        edits += [f"DELETE FROM {table.name} WHERE {one_row}"] * (table is not tables.instrument_solution)
    for edit in edits:
        with trial.edited(table.name, run, edit):
            assert any(f"`{table.name}`" in problem for problem in trial.problems(run)), edit
            trial.nothing_gets_out(run)
    assert trial.problems(run) == []


@pytest.mark.parametrize(
    ("table", "edit", "sign"),
    [
        ("source", "UPDATE source SET place = 9999 WHERE OWN AND shard = 1 AND place = 249", "shard 1"),
        (
            "step_attempt",
            "UPDATE step_attempt SET summary = summary || '{\"rejected\"\\: 0}' WHERE OWN",
            "step_attempt",
        ),
        ("execution", 'UPDATE execution SET versions = versions || \'{"agis"\\: "9"}\' WHERE OWN', "execution"),
        ("seal", "DELETE FROM seal WHERE OWN AND name = 'catalogue_source'", "seals are not those"),
        ("seal", "DELETE FROM seal WHERE OWN", "seals are not those"),
        ("publication", "DELETE FROM publication WHERE OWN", "disagree on when"),
    ],
)
def test_an_edit_of_the_record_is_found(trial, table, edit, sign):
    with trial.edited(table, "first", edit):
        assert any(sign in problem for problem in trial.problems("first"))


@pytest.mark.parametrize(
    ("change", "back"),
    [
        ("settings = jsonb_set(settings, '{gate,max_change}', '99')", "settings = CAST(:was AS jsonb)"),
        ("status = 'withheld'", "status = 'completed'"),
        ("solution_id = solution_id - 1", "solution_id = solution_id + 1"),
    ],
)
def test_an_edit_of_a_runs_own_row_is_found(agis, tmp_path, change, back):
    ((was,),) = agis.sql("SELECT settings::text FROM run WHERE name = 'first'")
    agis.sql(f"UPDATE run SET {change} WHERE name = 'first'")
    try:
        assert "damaged or altered" in agis.here("verify", "first", status=1)
        agis.here("export", "first", tmp_path / "out.fits", status=1)
    finally:
        agis.sql(f"UPDATE run SET {back} WHERE name = 'first'", was=was)


def test_a_damaged_shard_stops_a_redo_by_its_name_and_is_repaired_from_the_delivery(agis, trial):
    path = stored_files(trial)["first", "shard"][2]
    flip(path, 4_000_003)
    output = agis("resume", "first", "--from", "secondary", "--name", "redo", status=1)
    assert f"{path} is damaged" in output and "--repair" in output
    assert agis.json("show", "first")["published"] and attempts_of(agis.json("show", "redo"))[4:] == [[]] * 3
    compared = " ".join(agis.here("compare", "first", "redo").split())
    assert "Not as it was stored" in compared and "Inputs: the same as recorded" in compared

    assert "Run 1, first, is sound." in agis("verify", "first", "--repair", "--reason", "a bad disk")
    assert [(each["action"], each["reason"]) for each in agis.json("log")[-1:]] == [("repair", "a bad disk")]
    agis("resume", "redo", "--no-publish")
    assert agis.json("show", "redo")["content_checksum"] == agis.json("show", "first")["content_checksum"]
    assert agis.sql("SELECT count(*) FROM run WHERE replay_of IS NOT NULL") == [(0,)]


def test_a_damaged_shard_of_epochs_leaves_no_export(agis, trial, tmp_path):
    path = stored_files(trial)["epochs", "shard"][-1]
    with flipped(path, 4 * path.stat().st_size):
        assert f"{path} is damaged" in agis.here(
            "export", "epochs", tmp_path / "e.parquet", "--table", "epochs", status=1
        )
    assert list(tmp_path.iterdir()) == []


def test_edited_rows_draws_and_a_report_are_repaired_without_the_delivery(agis, trial, folder):
    (folder / "delivery").rename(folder / "away")
    try:
        agis.sql("UPDATE catalogue_source SET parallax = parallax + 1e-9 WHERE run_id = 1")
        agis.sql("DELETE FROM calibration_parameter WHERE run_id = 1 AND stage = 'primary' AND parameter = 3")
        files = stored_files(trial)
        files["first", "draws"][0].unlink()
        flip(files["first", "report.html"][0], 9999)
        assert "is not as it was stored" in agis.here("publish", "first", "--force", status=1)
        assert "is repaired" in agis("verify", "first", "--repair")
        assert trial.content("first", "sources") == trial.contents["first", "sources"]
        with flipped(files["first", "shard"][0], 77):
            assert "is no longer there" in agis("verify", "first", "--repair", status=1)
    finally:
        (folder / "away").rename(folder / "delivery")


def test_a_damaged_checkpoint_is_not_continued_from_and_its_step_can_begin_afresh(agis):
    agis.sql("UPDATE checkpoint SET arrays = set_bit(arrays, 9000, 1 - get_bit(arrays, 9000))")
    assert "`checkpoint`" in agis("resume", "stopped", status=1)
    agis("verify", "stopped", "--repair")
    agis("resume", "stopped")
    assert agis.json("show", "stopped")["content_checksum"] == agis.json("show", "first")["content_checksum"]


def test_a_part_of_the_catalogue_that_is_edited_while_its_run_is_down_is_not_published(agis):
    agis.sql("ALTER TABLE solved_shard ADD CONSTRAINT fault CHECK (stage <> 'catalogued' OR shard < 3) NOT VALID")
    agis("resume", "first", "--from", 7, "--name", "half", status=1)
    agis.sql("ALTER TABLE solved_shard DROP CONSTRAINT fault")
    agis.sql("UPDATE catalogue_source SET ra = ra + 1e-9 FROM run WHERE run.id = run_id AND name = 'half'")
    assert "`catalogue_source`" in agis("resume", "half", status=1)
    assert agis.json("show", "first")["published"]
    agis("verify", "half", "--repair")
    agis("resume", "half", "--no-publish")
    assert agis.json("show", "half")["content_checksum"] == agis.json("show", "first")["content_checksum"]


def test_a_new_run_is_not_judged_by_a_published_catalogue_that_was_altered(agis, trial):
    with trial.edited("catalogue_source", "first", "UPDATE catalogue_source SET pmra = 0 WHERE OWN"):
        assert "has been altered, so this one cannot be compared" in agis("resume", "first", "--from", 7, status=1)


@pytest.mark.parametrize("run", ["epochs", "refit"])
def test_the_other_kinds_of_run_replay_and_their_files_verify(agis, folder, tmp_path, run):
    assert "replays to the same bits" in agis("replay", run)
    elsewhere = Agis(tmp_path / "no home")
    for table in ("epochs", "corrections", "calibration") if run == "epochs" else ("sources",):
        for extension in ("fits", "vot", "parquet"):
            agis.here("export", run, tmp_path / f"{table}.{extension}", "--table", table)
            elsewhere.here("verify", tmp_path / f"{table}.{extension}")
    assert elsewhere.json("verify", folder / "refit.fits")["runs"][0]["name"] == "refit"


def test_a_part_of_the_catalogue_that_is_edited_during_step_7_is_not_published(agis):
    """The last part waits for a lock, while the others are edited."""
    hold = "BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NEW; END"
    agis.sql(f"CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS $$ {hold} $$")
    when = "NEW.stage = 'catalogued' AND NEW.shard = 3"
    agis.sql(f"CREATE TRIGGER fault AFTER INSERT ON solved_shard FOR EACH ROW WHEN ({when}) EXECUTE FUNCTION fault()")
    edit = "UPDATE catalogue_source SET ra = ra + 1e-9 FROM run WHERE run.id = run_id AND name = 'edited' RETURNING 1"
    try:
        with agis.database() as engine, engine.connect() as gate:
            gate.execute(text("SELECT pg_advisory_xact_lock(7)"))
            process = agis.start("resume", "first", "--from", 7, "--name", "edited")
            wait_for(lambda: agis.sql(edit), every_s=0.5)
        assert "`catalogue_source`" in finish(process, status=1)
    finally:
        agis.sql("DROP FUNCTION fault CASCADE")
    assert agis.json("show", "first")["published"]


def test_a_table_that_is_edited_while_a_run_is_at_work_stops_that_run(agis):
    """The edit comes in step 6, from a trigger, long after the selection was last checked."""
    edit = "DELETE FROM primary_source WHERE ctid = (SELECT min(ctid) FROM primary_source WHERE run_id = NEW.run_id)"
    agis.sql(f"CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {edit}; RETURN NEW; END $$")
    when = "NEW.stage = 'regenerated' AND NEW.number = 1"
    agis.sql(f"CREATE TRIGGER fault AFTER INSERT ON solver_pass FOR EACH ROW WHEN ({when}) EXECUTE FUNCTION fault()")
    try:
        assert "`primary_source`" in agis("resume", "first", "--from", 5, "--name", "meddled", status=1)
    finally:
        agis.sql("DROP FUNCTION fault CASCADE")
    assert attempts_of(agis.json("show", "meddled"))[4:] == [["completed"], ["failed"], []]
