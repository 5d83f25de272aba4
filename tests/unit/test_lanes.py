"""The vector type of the kernels, and the bundles that fill it, against NumPy and plain loops."""

import numpy as np
import pytest
from scipy.special import cosdg, sindg

from agis.instrument.bundles import Breaks, bundle_bounds
from agis.instrument.focal_plane import LINE, SLOTS, FocalPlane
from agis.instrument.observations import Observations
from agis.numerics.kernel import kernel
from agis.numerics.lanes import WIDTH, load, store, totals
from agis.numerics.trigonometry import sin_cos


def test_sines_and_cosines_in_lanes_are_scipys_to_the_last_digit():
    @kernel
    def fill(angle_deg, sines, cosines):
        for start in range(0, len(angle_deg), WIDTH):
            sin, cos = sin_cos(load(angle_deg, start, 0, WIDTH))
            store(sines, start, 0, WIDTH, sin)
            store(cosines, start, 0, WIDTH, cos)

    angle_deg = np.r_[45.0 * np.arange(-16, 16), np.random.default_rng(5).uniform(-1000, 1000, 16_000)]
    fill(angle_deg, *(found := np.empty((2, len(angle_deg)))))
    assert np.abs(found - [sindg(angle_deg), cosdg(angle_deg)]).max() < 3e-16


def test_totals_are_the_sums_of_each_vector_in_order_and_then_zeros():
    @kernel
    def fill(values, sums):
        def four(first):
            return (
                load(values, WIDTH * first, 0, WIDTH),
                load(values, WIDTH * (first + 1), 0, WIDTH),
                load(values, WIDTH * (first + 2), 0, WIDTH),
                load(values, WIDTH * (first + 3), 0, WIDTH),
            )

        vectors = four(0) + four(4) + four(8) + four(12)
        store(sums, 0, 0, WIDTH, totals(vectors[:1]))
        store(sums, WIDTH, 0, WIDTH, totals(vectors[:2]))
        store(sums, 2 * WIDTH, 0, WIDTH, totals(vectors[:5]))
        store(sums, 3 * WIDTH, 0, WIDTH, totals(vectors[:9]))
        store(sums, 4 * WIDTH, 0, WIDTH, totals(vectors))

    values = np.random.default_rng(0).integers(-1000, 1000, (WIDTH, WIDTH)).astype(np.float32)
    fill(values, sums := np.empty((5, WIDTH), np.float32))
    assert np.array_equal(sums, values.sum(axis=1) * (np.arange(WIDTH) < np.c_[[1, 2, 5, 9, 16]]))


def test_only_the_lanes_between_two_ends_are_read_and_written():
    @kernel
    def copy(values, first, stop, read, written):
        store(read, 0, 0, WIDTH, load(values, 0, first, stop))
        store(written, 0, first, stop, load(values, 0, 0, WIDTH))

    values, lanes = 1.0 + np.arange(WIDTH), np.arange(WIDTH)
    for first in range(-2, WIDTH + 3):
        for stop in range(-2, WIDTH + 3):
            copy(values, first, stop, *(found := np.zeros((2, WIDTH))))
            assert (found == values * ((first <= lanes) & (lanes < stop))).all(), (first, stop)


def may_share_a_bundle(observations, plane, breaks, rows):
    def is_constant(values):
        return len(set(values)) == 1

    own = Observations(*(column[rows] for column in observations))
    lines = plane.lines[own.line]
    return (
        all(map(is_constant, (own.source, own.transit_id, own.window_class, np.isnan(own.error_ac_mas))))
        and all(is_constant(lines[name]) for name in ("fov", "ccd_row", "gate"))
        and (np.diff(lines["ccd_strip"]) == 1).all()
        and is_constant(np.searchsorted(breaks.time_ns, own.time_ns, side="right"))
        and np.count_nonzero(np.diff(np.searchsorted(breaks.mu, own.mu, side="right"))) <= 1
        and np.ptp(own.time_ns) <= breaks.longest_ns
    )


@pytest.mark.parametrize("mu_edges", [[], [2.0], [1.0, 2.0, 3.0]])
def test_a_bundle_is_as_long_as_its_rules_allow(mu_edges):
    rng, n = np.random.default_rng(len(mu_edges)), 300 * SLOTS
    lines = np.zeros(2 * SLOTS, LINE)
    lines["fov"], lines["ccd_row"], lines["ccd_strip"], lines["gate"] = 1, 1, *np.divmod(np.arange(2, 2 * SLOTS + 2), 2)
    plane = FocalPlane.of(lines)

    def changing(share=0.03):
        return np.cumsum(rng.random(n) < share)

    line = plane.line_of(np.ones(n), 1, np.arange(n) % SLOTS + 1, changing() % 2)
    observations = Observations.at(changing(), np.cumsum(rng.integers(0, 4, n)), line)
    observations.transit_id[:], observations.window_class[:] = changing(), changing() % 3
    observations.mu[:], observations.error_ac_mas[changing() % 2 == 0] = changing(0.2) % 5, 1
    breaks = Breaks(np.unique(rng.choice(observations.time_ns, 80)), np.array(mu_edges), 10)

    expected = [0]
    for row in range(1, n):
        if not may_share_a_bundle(observations, plane, breaks, slice(expected[-1], row + 1)):
            expected.append(row)
    offsets, n_early = bundle_bounds(observations, plane, breaks)
    assert offsets.tolist() == [*expected, n]
    columns = np.split(np.searchsorted(breaks.mu, observations.mu, side="right"), expected[1:])
    assert n_early.tolist() == [np.count_nonzero(each == each[0]) for each in columns]
