"""The lot that picks, in a large sky, the sources that step 2 solves."""

import numpy as np
import pytest

from agis.instrument.observations import SOURCE
from agis.settings.solution import QuasarOptions
from agis.solver.decisions.candidates import MOST_HELD_OUT, CandidateLot
from agis.solver.decisions.selection import NearQuasars, is_held_out
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION

N, WANTED, SHARE = 200_000, 6000, 0.02


@pytest.fixture(scope="module")
def sky():
    """Nine in ten sources lie in the northern half, and as many are faint."""
    rng, sources = np.random.default_rng(0), np.zeros(N, SOURCE)
    sources["source_id"], sources["ra"] = rng.permutation(N), rng.uniform(0, 360, N)
    sources["dec"] = np.degrees(np.arcsin(rng.random(N))) * np.where(rng.random(N) < 0.9, 1, -1)
    sources["phot_g_mean_mag"] = rng.choice([11.0, 14.0, 19.0], N, p=[0.05, 0.05, 0.9])
    sources["nu_eff"] = np.where(rng.random(N) < 0.3, np.nan, 1.5)
    return Placed.of_shards(sources, np.zeros(N, SOLUTION), {0: N})


def drawn(sky, batches):
    lot = CandidateLot(WANTED, N, NearQuasars((sky.sources[:10], sky.sources[10:50]), QuasarOptions(), True), SHARE)
    return lot.draw(lambda function, *shared: [function(sky.take(rows), *shared) for rows in batches])


def test_the_order_and_the_size_of_the_batches_change_nothing(sky):
    at_once = drawn(sky, [np.arange(N)])
    for order in (np.argsort(sky.sources["dec"]), np.random.default_rng(1).permutation(N)):
        assert np.array_equal(drawn(sky, np.array_split(order, 50)).place, at_once.place)


def test_the_draw_is_even_and_has_the_quasars_and_enough_held_out_stars(sky):
    found = drawn(sky, [np.arange(N)])
    assert set(range(50)) <= set(found.place.tolist())
    is_tested = is_held_out(found.sources["source_id"], SHARE)
    assert MOST_HELD_OUT < is_tested.sum() < 1.3 * MOST_HELD_OUT
    stars = found.sources[~is_tested & (found.place >= 50)]
    assert len(stars) == WANTED and np.isfinite(stars["nu_eff"]).all()
    assert np.mean(stars["dec"] > 0) == pytest.approx(0.5, abs=0.12)
    assert np.mean(stars["phot_g_mean_mag"] > 16) == pytest.approx(1 / 3, abs=0.12)


def test_sources_without_a_colour_fill_up_what_the_others_leave(sky):
    sources = sky.sources.copy()
    sources["nu_eff"][2000:] = np.nan
    few = sky._replace(sources=sources)
    found = drawn(few, np.array_split(np.arange(N), 7))
    stars = found.take(~is_held_out(found.sources["source_id"], SHARE) & (found.place >= 50))
    with_colour = np.isfinite(sources["nu_eff"]) & ~is_held_out(sources["source_id"], SHARE)
    assert len(stars.place) == WANTED and set(np.flatnonzero(with_colour)) <= set(found.place.tolist())
