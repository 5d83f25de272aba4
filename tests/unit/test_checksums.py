"""Checksums of tables and files, the store's checks of what it reads, and writes that outlast a power cut."""

import gzip
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

from agis.errors import DamageError
from agis.formats import store as stores
from agis.formats.checksums import Checksum
from agis.formats.store import ArrayStore, ScratchStore
from agis.formats.writers.stamp import CONTENT_CHECKSUM, stamp_of
from agis.formats.writing import with_origin, write_table
from agis.parallel.block_store import BlockStore, Budget
from agis.published.exported import Inspected
from agis.services.home import write_privately

from ..commands import flip, flipped

TABLE = pa.table(
    {
        "source_id": [2**62 + 1, 5, -3],
        "parallax": [0.1, None, -0.0],
        "chi2": pa.array([1 / 3, 2e-30, None], pa.float32()),
        "gate": pa.array([None, 12, 0], pa.int16()),
        "is_primary": [True, False, True],
        "effect": ["al é <b>", None, "=1"],
        "centroids": [[1.5, None], None, [0.1]],
    }
)
FORMATS = ("fits", "parquet", "vot", "ecsv")


def stamped(path, table=TABLE):
    origin = {
        "creator": "agis",
        "run": "o'clock é &",
        "run_id": 7,
        "publication": "A reason\nof two lines, 'quoted'. " * 9,
    }
    stamp = stamp_of(origin | {CONTENT_CHECKSUM: Checksum.of_rows(TABLE).value})
    write_table(with_origin(table, **stamp), path)
    return path


def test_a_tables_checksum_is_that_of_its_parts_in_any_order():
    assert Checksum.total(map(Checksum.of_rows, (TABLE[2:], TABLE[:0], TABLE[:2]))) == Checksum.of_rows(TABLE)


def test_any_change_of_a_value_a_name_or_a_row_changes_the_checksum():
    def with_column(name, values):
        return TABLE.set_column(TABLE.column_names.index(name), name, pa.array(values, TABLE[name].type))

    changed = [
        with_column("source_id", [2**62, 5, -3]),
        with_column("parallax", [np.nextafter(0.1, 1), None, -0.0]),
        with_column("parallax", [0.1, 0.0, -0.0]),
        with_column("parallax", [None, 0.1, -0.0]),
        with_column("gate", [0, 12, 0]),
        with_column("is_primary", [True, True, True]),
        with_column("effect", ["al è <b>", None, "=1"]),
        with_column("centroids", [[1.5], None, [0.1]]),
        TABLE.rename_columns({"chi2": "chi"}),
        TABLE[1:],
        TABLE.take([0, 0, 0, 1, 2]),
    ]
    assert len({Checksum.of_rows(each).value for each in (TABLE, *changed)}) == len(changed) + 1


@pytest.mark.parametrize("extension", FORMATS)
def test_a_stamp_and_its_checksums_hold_in_every_format_and_show_a_changed_value(tmp_path, extension):
    path = stamped(tmp_path / f"table.{extension}")
    packed = Path(f"{path}.gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    for found in map(Inspected.of, (path, packed)):
        assert (found.problems, found.content, found.stamp["run_id"]) == ([], Checksum.of_rows(TABLE), "7")
    stamped(path, TABLE.set_column(1, "parallax", pa.array([0.2, None, -0.0])))
    assert Inspected.of(path).problems == ["Its rows do not match the checksum in its header."]


def test_a_changed_origin_shows(tmp_path):
    path = stamped(tmp_path / "table.vot")
    path.write_text(path.read_text().replace('value="7"', 'value="8"'))
    assert "says of its origin" in Inspected.of(path).problems[0]


def test_astropy_accepts_the_fits_checksums_and_they_show_any_flipped_bit(tmp_path):
    for n_rows in range(40):
        write_table(pa.table({"x": np.random.default_rng(n_rows).random(n_rows)}), tmp_path / "plain.fits")
        with fits.open(tmp_path / "plain.fits") as parts:
            assert [(each.verify_checksum(), each.verify_datasum()) for each in parts] == [(1, 1)] * 2
            assert all(each.header["CHECKSUM"].isalnum() for each in parts)
    path = stamped(tmp_path / "table.fits")
    for bit in np.random.default_rng(1).integers(8 * path.stat().st_size, size=60):
        with flipped(path, int(bit)):
            assert Inspected.of(path).problems, bit


@pytest.mark.parametrize("is_new_process", [False, True])
def test_the_store_gives_no_byte_of_a_damaged_file(tmp_path, monkeypatch, is_new_process):
    store = ArrayStore(tmp_path)
    digest, other = (store.put({"centroid_mas": np.full(100, value)}) for value in (32.16, 2.0))
    path = store.path_of(digest)
    for bit in range(0, 8 * path.stat().st_size, 53):
        if is_new_process:
            monkeypatch.setattr(stores, "_QUICK_CHECKSUMS", {})
        with flipped(path, bit), pytest.raises(DamageError, match=f"{path.name} is damaged.*--repair"):
            store.get(digest)
        assert store.get(digest)["centroid_mas"][0] == 32.16
    for content in (store.path_of(other).read_bytes(), b""):
        path.write_bytes(content)
        assert "is damaged" in store.problem_with(digest)
    path.unlink()
    assert "is missing" in store.problem_with(digest)


def test_damage_to_a_steps_temporary_files_is_an_error_that_a_retry_can_mend(tmp_path):
    scratch = ScratchStore(tmp_path)
    name = scratch.put({"x": np.arange(1000)})
    flip(scratch.path_of(name), 20_000)
    with pytest.raises(OSError, match="is damaged"):
        scratch.get(name)
    blocks = BlockStore(Budget(0, tmp_path))
    blocks.append((np.arange(1000), np.ones(3)))
    assert next(iter(blocks))[0][-1] == 999
    os.pwrite(blocks._file.fileno(), b"\xff", 4001)
    with pytest.raises(OSError, match="is damaged"):
        list(blocks)


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: ArrayStore(folder).put({"x": np.arange(3)}),
        lambda folder: write_table(TABLE, folder / "table.parquet"),
        lambda folder: write_privately(folder / "password", "secret"),
    ],
)
def test_a_file_is_synced_before_it_gets_its_name_and_its_folder_after(tmp_path, monkeypatch, write):
    synced, fsync = [], os.fsync

    def noting(descriptor):
        visible = [path for path in tmp_path.iterdir() if path.is_file() and path.suffix != ".new"]
        synced.append((os.fstat(descriptor).st_ino, len(visible)))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    write(tmp_path)
    (path,) = tmp_path.iterdir()
    assert synced == [(path.stat().st_ino, 0), (tmp_path.stat().st_ino, 1)]
