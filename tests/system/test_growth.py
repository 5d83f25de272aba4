"""A delivery that grows costs only what is new, and gives the bits that it gives when read afresh."""

import ctypes
import os
import shutil
import struct
import time
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from ..commands import Agis, flip
from ..support import copy_of, rewrite

IN_ACCESS_OR_OPEN = 0x21


@contextmanager
def files_opened_in(folder):
    """Yield a set that afterwards has the names of the files that any process opened. The kernel keeps the list."""
    libc, names = ctypes.CDLL(None), set()
    watcher = libc.inotify_init1(os.O_NONBLOCK)
    assert libc.inotify_add_watch(watcher, bytes(folder), IN_ACCESS_OR_OPEN) > 0
    yield names
    with suppress(BlockingIOError):
        while events := os.read(watcher, 2**20):
            while events:
                (length,) = struct.unpack_from("12xI", events)
                names.add(events[16 : 16 + length].rstrip(b"\0").decode())
                events = events[16 + length :]
    os.close(watcher)
    names.discard("")


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


class Grown:
    """A home with a run before the last tenth of the observations arrived, and one after."""

    def __init__(self, agis, delivery, folder):
        self.agis, self.delivery, self.config = agis, copy_of(delivery, folder), folder / "settings.toml"
        self.config.write_text("storage.sources_per_shard = 300\nvalidation.report = false")
        observations, store = self.delivery / "observations", agis.home.root / "store"
        rows = pq.read_table(observations)
        is_new = pc.greater(rows["obs_time_tcb"], pc.quantile(rows["obs_time_tcb"], 1 / 1.1, interpolation="lower")[0])
        for path in observations.iterdir():
            path.unlink()
        old = rows.filter(pc.invert(is_new))
        pq.write_table(old[:100_000], observations / "a.parquet")
        pq.write_table(old[100_000:], observations / "b.parquet")
        time.sleep(2)  # or else the files are too new for their stamps to count
        self.run("before")
        self.bytes_before = bytes_in(store)
        pq.write_table(rows.filter(is_new), observations / "c.parquet")
        with files_opened_in(observations) as self.opened:
            self.run("after")
        self.bytes_after = bytes_in(store)

    def run(self, name, delivery=None, status=0):
        return self.agis(
            "run", delivery or self.delivery, "--name", name, "--config", self.config, "--no-publish", status=status
        )

    def layers(self, name):
        query = (
            "SELECT path, layer FROM input_file JOIN run ON id = run_id WHERE name = :name AND layer >= 0 ORDER BY 1"
        )
        return [layer for _, layer in self.agis.sql(query, name=name)]


@pytest.fixture(scope="module")
def grown(small_delivery, tmp_path_factory):
    folder = tmp_path_factory.mktemp("grown")
    with Agis(folder / "home").running() as agis:
        yield Grown(agis, small_delivery, folder)


def test_only_the_new_file_is_opened_and_stored(grown):
    assert grown.opened == {"c.parquet"}
    assert grown.layers("after") == [0, 0, 1]
    assert grown.bytes_before < grown.bytes_after <= 1.25 * grown.bytes_before
    assert grown.bytes_after <= bytes_in(grown.delivery)


def test_it_has_the_bits_of_the_same_observations_read_afresh(grown, small_delivery):
    grown.run("afresh", small_delivery)
    assert set(grown.layers("afresh")) == {0}
    for table in ("sources", "attitude", "calibration"):
        assert grown.agis.exported("after", table) == grown.agis.exported("afresh", table)


@pytest.mark.audit
def test_a_layer_outlasts_the_run_that_stored_it_and_is_repaired_and_replayed(grown):
    agis = grown.agis
    agis.here("prune", "before")
    ((digest,),) = agis.sql(
        "SELECT added_sha256[1] FROM shard JOIN run ON id = run_id WHERE name = 'after' AND shard = 1"
    )
    assert "is sound" in agis.here("verify", "after")
    next(agis.home.root.glob(f"store/*/{digest}.arrow")).unlink()
    assert digest in agis.here("verify", "after", status=1)
    agis("verify", "after", "--repair")
    assert "replays to the same bits in steps 1 to 7" in agis("replay", "after")


@pytest.mark.audit
def test_a_damaged_layer_is_not_used_again(grown):
    ((digest,),) = grown.agis.sql("SELECT sha256 FROM shard JOIN run ON id = run_id WHERE name = 'after' AND shard = 0")
    path = next(grown.agis.home.root.glob(f"store/*/{digest}.arrow"))
    sound = path.read_bytes()
    flip(path, 8 * len(sound) // 2)
    grown.run("healed")
    path.write_bytes(sound)
    assert grown.layers("healed") == [1, 1, 0]
    assert grown.agis.exported("healed") == grown.agis.exported("after")


@pytest.mark.audit
def test_stored_observations_are_held_against_what_arrives_later(grown, tmp_path):
    delivery = copy_of(grown.delivery, tmp_path)
    pq.write_table(
        pq.read_table(delivery / "observations" / "a.parquet")[9:10], again := delivery / "observations" / "d.parquet"
    )
    assert "row 1 is a repeated observation" in grown.run("repeat", delivery, status=2)
    again.unlink()
    rewrite(delivery / "orbit.parquet", lambda table: pa.concat_tables([table[:2000], table[2060:]]))
    assert "is outside the span of the orbit" in grown.run("hole", delivery, status=2)


@pytest.mark.audit
def test_epoch_astrometry_grows_too(agis, flawless_epochs, tmp_path):
    agis("import", flawless_epochs, "--output", whole := tmp_path / "whole")
    observations = shutil.copytree(whole, parts := tmp_path / "parts") / "observations"
    rows = pq.read_table(observations)
    for path in observations.iterdir():
        path.unlink()
    pq.write_table(rows[: len(rows) // 2].take(list(range(0, len(rows) // 2, 2))), observations / "a.parquet")
    agis("run", parts, "--name", "some epochs", "--no-publish")
    rest = [row for row in range(len(rows)) if row % 2 or row >= len(rows) // 2]
    pq.write_table(rows.take(rest), observations / "b.parquet")
    for folder in (parts, whole):
        agis("run", folder, "--name", f"epochs, {folder.name}", "--no-publish")
    for table in ("sources", "epochs"):
        assert agis.exported("epochs, parts", table) == agis.exported("epochs, whole", table)
