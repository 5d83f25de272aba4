"""Reading deliveries: any format and order gives the same shards, and bad input is named."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import agis
from agis.errors import InputError
from agis.formats.writing import write_table
from agis.settings.file import Settings

from ..support import copy_of, ingest, rewrite, with_cell

PART = "observations/part-0000.parquet"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    config = {"simulation": {"sources": 100}, "attitude": {"knot_interval_s": 100}}
    return agis.simulate(tmp_path_factory.mktemp("original"), config=config)


@pytest.fixture
def delivery(original, tmp_path):
    return copy_of(original, tmp_path)


def fingerprint(folder):
    delivery, mission, shards = ingest(folder, Settings())
    arrays = [mission.start_attitude.derivatives, mission.orbit.derivatives, mission.basic_angle.spline_mas]
    arrays += [mission.focal_plane.lines, delivery.vlbi(), delivery.agn()]
    arrays += [shard.sources[name] for shard in shards for name in shard.sources.dtype.names]
    arrays += [column for shard in shards for column in shard.observations]
    return [(np.nan_to_num(array) if array.dtype.kind == "f" else array).tobytes() for array in arrays]


@pytest.mark.parametrize("extension", ["parquet", "csv", "fits", "vot", "ecsv"])
def test_format_row_order_file_split_and_extra_columns_change_nothing(original, delivery, extension):
    rng = np.random.default_rng(0)
    observations = pq.read_table(delivery / "observations")
    observations = observations.take(rng.permutation(len(observations)))
    shutil.rmtree(delivery / "observations")
    (delivery / "observations" / "nested").mkdir(parents=True)
    tables = {path.with_suffix(""): pq.read_table(path) for path in delivery.glob("*.parquet")}
    tables[delivery / "observations" / "a"] = observations[:3000]
    pq.write_table(observations[3000:], delivery / "observations" / "nested" / "b.parquet")
    pq.write_table(observations[:0], delivery / "observations" / "empty.parquet")
    (delivery / "observations" / ".DS_Store").write_text("x")
    for stem, table in tables.items():
        stem.with_suffix(".parquet").unlink(missing_ok=True)
        shuffled = table.take(rng.permutation(len(table))).append_column("note", pa.repeat("a, b", len(table)))
        write_table(shuffled, stem.with_suffix(f".{extension}"))
    assert fingerprint(delivery) == fingerprint(original)


def cast(name, kind):
    return lambda table: table.set_column(table.column_names.index(name), name, table[name].cast(kind, safe=False))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (PART, lambda t: t.drop_columns("error_al"), "`error_al`: the column is missing"),
        (PART, lambda t: pa.concat_tables([t, t[4:5]]), "`transit_id` and `ccd_strip`: row .* repeated .* row 5 of"),
        (PART, with_cell("obs_time_tcb", 7, 10**17), "`obs_time_tcb`: .* row 8 is outside the span of the attitude"),
        (PART, with_cell("error_al", 2, 0.0), "`error_al`: the value 0.0 in row 3 must be positive"),
        (PART, with_cell("error_al", 2, None), "`error_al`: the cell in row 3 is empty"),
        (PART, with_cell("error_ac", 2, -1.0), "`error_ac`: .* must be positive"),
        (PART, with_cell("mu", 0, float("inf")), "`mu`: .* is not finite"),
        (PART, with_cell("mu", 0, 5000.0), "`mu`: .* is outside instrument.mu_range"),
        (PART, with_cell("source_id", 0, 12345), "`source_id`: the value 12345 in row 1 is not in sources.parquet"),
        (PART, with_cell("gate", 0, 3), "`gate`: .* is not in focal_plane.parquet"),
        (PART, with_cell("fov", 0, 0), "`fov`: .* must be \\+1 or -1"),
        (PART, with_cell("window_class", 0, 3), "`window_class`: .* must be from 0 to 2"),
        (PART, cast("obs_time_tcb", pa.float64()), "`obs_time_tcb`: .* has been through a float"),
        ("sources.parquet", cast("source_id", pa.float64()), "`source_id`: .* has been through a float"),
        ("sources.parquet", lambda t: pa.concat_tables([t, t[:1]]), "`source_id`: .* row 101 is repeated"),
        ("sources.parquet", with_cell("dec", 0, 91.0), "`dec`: .* is not a declination"),
        ("sources.parquet", with_cell("phot_g_mean_mag", 0, None), "`phot_g_mean_mag`: .* is empty"),
        ("attitude.parquet", with_cell("qx", 5, 2.0), "`qw`: .* row 6 does not make a unit quaternion"),
        ("attitude.parquet", lambda t: t[:2], "has 2 rows"),
        ("orbit.parquet", with_cell("x", 0, 1.5e8), "`x`: .* position in au"),
        ("focal_plane.parquet", lambda t: pa.concat_tables([t, t[:1]]), "`gate`: .* is repeated"),
        ("vlbi.parquet", with_cell("ra_error", 0, 0.0), "`ra_error`: .* must be positive"),
        ("vlbi.parquet", cast("ra", pa.float32()), "`ra`: it has single precision"),
        ("attitude.parquet", cast("qz", pa.float32()), "`qz`: it has single precision"),
        ("bam.parquet", lambda t: t[:10], "`time_tcb`: 10 samples"),
    ],
)
def test_bad_input_is_named_by_file_and_column(delivery, file, change, message):
    rewrite(delivery / file, change)
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        ingest(delivery, Settings())


@pytest.mark.parametrize("resumes_at", [2060, 9999])
def test_an_observation_beyond_the_orbit_or_in_a_hole_of_it_is_named(delivery, resumes_at):
    rewrite(delivery / "orbit.parquet", lambda table: pa.concat_tables([table[:2000], table[resumes_at:]]))
    with pytest.raises(
        InputError, match=f"{PART}, column `obs_time_tcb`.*outside the span of the orbit in orbit.parquet"
    ):
        ingest(delivery, Settings())


def test_an_observation_in_a_hole_of_the_attitude_is_named(delivery):
    time_ns = pq.read_table(delivery / PART)["obs_time_tcb"][100].as_py()
    rewrite(
        delivery / "attitude.parquet",
        lambda t: t.filter(pc.greater(pc.abs(pc.subtract(t["time_tcb"], time_ns)), 10**14)),
    )
    with pytest.raises(InputError, match="outside the span of the attitude"):
        ingest(delivery, Settings())


def test_a_repeat_in_another_file_names_both(delivery):
    pq.write_table(pq.read_table(delivery / PART)[9:10], delivery / "observations" / "z.parquet")
    with pytest.raises(InputError, match=r"z\.parquet.*row 1 is a repeated.*row 10 of part-0000\.parquet"):
        ingest(delivery, Settings())


def replace_in_manifest(old, new):
    def change(folder):
        manifest = folder / "delivery.toml"
        manifest.write_text(manifest.read_text().replace(old, new))

    return change


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: (d / "orbit.parquet").unlink(), "the table `orbit` is missing"),
        (lambda d: shutil.rmtree(d / "observations"), "the table `observations` is missing"),
        (lambda d: (d / "delivery.toml").unlink(), "delivery.toml is missing"),
        (lambda d: (d / "agn.csv").write_text("ra,dec\n"), "as agn.csv and agn.parquet; keep one"),
        (lambda d: (d / PART).write_bytes((d / PART).read_bytes()[:999]), f"{PART}: cannot be read as parquet"),
        (lambda d: (d / "observations" / "more.xlsx").write_text("x"), "more.xlsx: the extension must be"),
        (replace_in_manifest("format = 1", "format = 2"), "delivery.toml: `format`"),
        (replace_in_manifest("basic_angle", "basic_angel"), "Did you mean `instrument.basic_angle`"),
        (replace_in_manifest("[timeline]", "[timeline"), "delivery.toml: not valid TOML"),
    ],
)
def test_a_broken_delivery_is_named(delivery, damage, message):
    damage(delivery)
    with pytest.raises(InputError, match=message):
        ingest(delivery, Settings())


def test_the_monitor_is_optional(delivery):
    (delivery / "bam.parquet").unlink()
    assert not ingest(delivery, Settings())[1].basic_angle.spline_mas.any()


def test_a_simulation_is_reproducible_and_never_overwrites(original, tmp_path):
    again = agis.simulate(tmp_path, sources=100, config={"attitude": {"knot_interval_s": 100}})
    assert fingerprint(again) == fingerprint(original)
    with pytest.raises(InputError, match="already exists"):
        agis.simulate(tmp_path, sources=100)
