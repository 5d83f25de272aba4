"""The stored form of centroids loses no bit, whatever the transits look like."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agis.delivery.needs import Needs
from agis.delivery.spool import taken
from agis.errors import InputError
from agis.instrument.gaia.design import ungated_focal_plane
from agis.instrument.observations import OBSERVATION, Observations
from agis.kinds.centroids.transit_table import observations_in, transit_table

PLANE = ungated_focal_plane()


def observations_of(seed, n, most_step_ns):
    rng = np.random.default_rng(seed)
    source, transit_id = np.sort(rng.integers(0, 6, n)), rng.integers(0, 2, n)
    time_ns = 2**57 + np.cumsum(rng.integers(1, most_step_ns, n))
    others = (np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)) for _ in range(3))
    columns = source, transit_id, time_ns, rng.integers(0, len(PLANE.lines), n), rng.integers(0, 3, n), *others
    return Observations(
        *(each.astype(OBSERVATION[name]) for name, each in zip(Observations._fields, columns, strict=True))
    )


def bits(observations):
    return [(each.dtype, each.tobytes()) for each in observations]


@settings(deadline=None)
@given(st.integers(0, 99), st.integers(0, 60), st.sampled_from([10, 2**31, 2**50]), st.sets(st.integers(0, 7)))
def test_observations_come_back_from_any_layers_and_for_any_sources(seed, n, most_step_ns, places):
    whole, places = observations_of(seed, n, most_step_ns), np.array(sorted(places), int)
    is_late = np.random.default_rng(seed).random(n) < 0.3
    layers = [transit_table(whole.take(rows), PLANE) for rows in (is_late, ~is_late)]
    assert bits(observations_in(layers)) == bits(observations_in([transit_table(whole, PLANE)])) == bits(whole)
    wanted = whole.take(np.isin(whole.source, places))
    wanted = wanted._replace(source=np.searchsorted(places, wanted.source).astype(np.int32))
    assert bits(observations_in(layers, places)) == bits(wanted)


def test_a_run_that_the_disk_cannot_hold_is_refused_with_both_sizes(tmp_path):
    with (huge := tmp_path / "observations.parquet").open("wb") as file:
        file.truncate(8 * 10**12)
    Needs.of([huge], [], 1000, 0, 2**30).require_room(tmp_path, holds_catalogue=True)
    with pytest.raises(InputError, match=r"needs about [\d,.]{6,} GB of disk in the store.* has .* free"):
        Needs.of([huge], [huge], 1000, 0, 2**30).require_room(tmp_path, holds_catalogue=True)


@pytest.mark.parametrize("run_length", [1, 63, 64, 500])
def test_rows_taken_in_runs_are_those_that_arrow_takes(run_length):
    numbers = range(2000)
    columns = {
        "n": np.arange(2000, dtype=np.int16),
        "x": np.where(np.arange(2000) % 5, 0.5, np.nan),
        "name": [str(n) for n in numbers],
        "with nulls": [[None, n] if n % 7 else None for n in numbers],
        "ccds": [[{"mu": n / 3, "line": k, "flag": k > 1} for k in range(n % 4)] for n in numbers],
    }
    table = pa.table(columns)
    table = pa.concat_tables([table[:777], table[777:]])
    starts = run_length * np.random.default_rng(0).permutation(2000 // run_length)[:-1]
    rows = (starts[:, None] + np.arange(run_length)).ravel()
    for part, own in ((table, rows), (table[900:], rows[rows < 1100]), (table, rows[:0])):
        ours, arrows = taken(part, own), part.take(own)
        assert ours.schema == part.schema
        assert ours.drop_columns("x").equals(arrows.drop_columns("x"))
        assert ours["x"].null_count == 0
        np.testing.assert_array_equal(ours["x"].to_numpy(), arrows["x"].to_numpy())
