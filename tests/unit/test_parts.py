"""Work that is cut into parts, or sent to workers, gives what it would have given whole."""

import itertools
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agis.delivery.shard_plan import ShardPlan
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.kinds.registry import open_delivery
from agis.parallel.tree_sum import joined, leaves, summed, total_of
from agis.services.cluster.parcels import Box

from ..support import copy_of

TERMS = np.random.default_rng(0).normal(size=(23, 50)).astype(np.float32)


def terms(first, stop):
    return [(each.copy(),) for each in TERMS[first:stop]]


@given(st.sets(st.integers(1, len(TERMS) - 1)))
def test_a_sum_has_the_same_bits_however_its_terms_are_dealt_to_workers(cuts):
    edges = [0, *sorted(cuts), len(TERMS)]
    of_workers = [joined(leaves(terms(first, stop), first)) for first, stop in itertools.pairwise(edges)]
    (total,), (at_once,) = total_of(branch for own in of_workers for branch in own), summed(terms(0, len(TERMS)))
    assert np.array_equal(total, at_once)
    assert total == pytest.approx(TERMS.sum(axis=0, dtype=np.float64), abs=1e-5)
    # These terms do tell one order from another.
    assert not np.array_equal(total, sum(TERMS))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pages_of_zeros_do_not_travel_and_no_bit_is_lost(dtype):
    array = np.zeros((3, 100_003), dtype)
    array[0, 7], array[1, 5000], array[2, 9000:9500], array[2, -1] = -0.0, np.nan, 1.5, 2.5
    for each in (array, array.T, array[:, ::2]):
        arrived = pickle.loads(sent := pickle.dumps(Box(each), 5)).value
        assert (arrived.shape, arrived.tobytes()) == (each.shape, each.tobytes())
        assert len(sent) < each.nbytes / 2


@pytest.fixture
def crowded(small_delivery, tmp_path):
    """Returns a function that gives the delivery more sources than one sorted run holds."""
    folder, rng = copy_of(small_delivery, tmp_path), np.random.default_rng(0)

    def with_sources(source_id):
        table = pq.read_table(folder / "sources.parquet")
        table = table.take(rng.integers(len(table), size=len(source_id)))
        table = table.set_column(table.column_names.index("source_id"), "source_id", pa.array(source_id))
        pq.write_table(table, folder / "sources.parquet")
        return open_delivery(folder)

    return with_sources


def test_every_source_of_a_large_delivery_has_one_place(crowded, tmp_path):
    source_id = 2**60 + 3 * np.random.default_rng(1).permutation(400_001)
    plan = ShardPlan.of(delivery := crowded(source_id), 1500, tmp_path)
    shards = [plan.sources_in(shard)["source_id"] for shard in range(plan.n_shards)]
    assert {len(each) for each in shards} == {1492, 1493}
    place = plan.locate(Columns("rows", pa.table({"source_id": source_id})), delivery)
    assert np.array_equal(np.concatenate(shards)[place], source_id)
    for stranger in (0, 2**60 + 1, 2**62):
        with pytest.raises(InputError, match=f"{stranger} in row 2 is not in sources"):
            plan.locate(Columns("rows", pa.table({"source_id": [source_id[0], stranger]})), delivery)


def test_a_source_that_is_repeated_far_down_the_table_is_named(crowded, tmp_path):
    with pytest.raises(InputError, match="the value 7 in row 400001 is repeated from row 8"):
        ShardPlan.of(crowded(np.r_[np.arange(400_000), 7]), 1500, tmp_path)
