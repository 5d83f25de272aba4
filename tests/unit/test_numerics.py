"""Interpolation and matrix tools, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from agis.constants import MAS_PER_RAD, NS_PER_S
from agis.instrument.attitude import start_attitude
from agis.numerics import intervals
from agis.numerics.cholesky import invert_in_place
from agis.numerics.envelope import Envelope, factorise, solve_in_place
from agis.numerics.groups import sums_of
from agis.numerics.runs import Runs
from agis.numerics.search import count_edges_up_to
from agis.numerics.spline import Knots, evaluate
from agis.numerics.statistics import quantile_in_place
from agis.solver.global_solution import attitude_inverse

START_NS = 150_000_000_000_000_000
STEP_NS = 15 * NS_PER_S
NO_GAPS = intervals.merged([])


def spinning(time_ns, turn_ns=21_600 * NS_PER_S):
    phase = 2 * np.pi * ((time_ns - START_NS) % turn_ns / turn_ns)
    return Rotation.from_euler("x", 0.7) * Rotation.from_euler("z", phase[:, None])


def miss_uas(track, true, time_ns):
    return 1000 * MAS_PER_RAD * (Rotation.from_quat(track.at(time_ns)) * true(time_ns).inv()).magnitude()


def test_the_attitude_is_interpolated_to_a_hundredth_of_a_microarcsecond_whatever_the_signs():
    rng = np.random.default_rng(0)
    sample_ns = START_NS + STEP_NS * np.arange(40_000) + rng.integers(0, 1000, 40_000)
    quaternion = spinning(sample_ns).as_quat() * rng.choice([-1, 1], (len(sample_ns), 1))
    track = start_attitude(sample_ns, quaternion, NO_GAPS)
    time_ns = np.r_[sample_ns[[0, -1]], rng.integers(sample_ns[0], sample_ns[-1], 50_000)]
    assert miss_uas(track, spinning, time_ns).max() < 0.01


@pytest.mark.parametrize("jump_after_steps", [0.1, 1, 5, 9.9])
def test_a_jump_anywhere_inside_a_gap_does_not_leak_out(jump_after_steps):
    gap_ns = np.array([[START_NS + 1003 * STEP_NS // 10, START_NS + 1103 * STEP_NS // 10]])

    def jumping(time_ns):
        return spinning(time_ns + 3000 * NS_PER_S * (time_ns > gap_ns[0, 0] + int(jump_after_steps * STEP_NS)))

    sample_ns = START_NS + STEP_NS * np.arange(200)
    track = start_attitude(sample_ns, jumping(sample_ns).as_quat(), gap_ns)
    assert track.spans_ns.ravel().tolist() == [sample_ns[0], *gap_ns[0], sample_ns[-1]]
    near_ns = np.r_[gap_ns[0, 0] - NS_PER_S * np.arange(60), gap_ns[0, 1] + NS_PER_S * np.arange(1, 60)]
    assert miss_uas(track, jumping, near_ns).max() < 0.01


@pytest.mark.parametrize("samples", range(8))
def test_a_short_stretch_between_two_gaps_borrows_their_samples(samples):
    sample_ns = START_NS + STEP_NS * np.arange(200)
    start_ns, end_ns = START_NS + 1003 * STEP_NS // 10, START_NS + (1007 + 10 * samples) * STEP_NS // 10
    gaps_ns = np.array([[sample_ns[90], start_ns], [end_ns, sample_ns[120]]])
    track = start_attitude(sample_ns, spinning(sample_ns).as_quat(), gaps_ns)
    assert track.spans_ns[1].tolist() == [start_ns, end_ns]
    assert miss_uas(track, spinning, np.arange(start_ns + 1, end_ns, NS_PER_S)).max() < 0.01


def test_a_step_of_over_three_sample_intervals_starts_a_segment():
    sample_ns = START_NS + STEP_NS * np.r_[0:20, 22:40, 44:60]
    track = start_attitude(sample_ns, spinning(sample_ns).as_quat(), NO_GAPS)
    assert ((track.spans_ns - START_NS) // STEP_NS).tolist() == [[0, 39], [44, 59]]


def test_splines_are_scipys_b_splines_in_each_segment():
    rng = np.random.default_rng(1)
    knots = Knots.spaced(np.array([[0, 1000], [1000, 1700]]), 300)
    assert knots.n_intervals.tolist() == [4, 3]
    coefficients = rng.normal(size=(knots.size, 2))
    for (start, end), n, own in zip(knots.segments_ns, knots.n_intervals, knots.split(coefficients), strict=True):
        time_ns = np.arange(start, end)
        expected = BSpline(start + (end - start) / n * np.arange(-3, n + 4), own, 3)(time_ns)
        assert evaluate(knots.locate(time_ns), coefficients) == pytest.approx(expected, abs=1e-12)
        assert knots.basis(time_ns) @ coefficients == pytest.approx(expected, abs=1e-12)


def test_an_envelope_matrix_solves_like_a_dense_one():
    rng, n = np.random.default_rng(2), 60
    first = np.maximum(np.arange(n) - rng.integers(0, 25, n), 0)
    stored = (np.arange(n) >= first[:, None]) & np.tri(n, dtype=bool)
    lower = rng.normal(size=(n, n)) * stored + 30 * np.eye(n)
    matrix, right_side = Envelope.zeros(first)._replace(values=lower[stored]), rng.normal(size=n)
    expected = np.linalg.solve(lower + np.tril(lower, -1).T, right_side)
    factorise(matrix)
    solve_in_place(matrix, right_side)
    assert right_side == pytest.approx(expected, rel=1e-10)


def test_small_matrices_are_inverted_unless_singular():
    design = np.random.default_rng(3).normal(size=(20, 6))
    matrix = np.tril(design.T @ design)
    assert invert_in_place(matrix)
    assert matrix == pytest.approx(np.linalg.inv(design.T @ design), rel=1e-10)
    assert not invert_in_place(design[:4].T @ design[:4])


@pytest.mark.parametrize("size", [1, 2, 3, 7, 250])
def test_quantiles_are_numpys(size):
    values = np.random.default_rng(size).integers(0, 50, size).astype(float)
    for share in (1 / 6, 0.5, 5 / 6):
        assert quantile_in_place(values.copy(), share) == pytest.approx(np.quantile(values, share))


def test_interval_algebra():
    union = intervals.merged([(5, 9), (0, 3), (2, 4)])
    assert union.tolist() == [[0, 4], [5, 9]]
    assert intervals.without(np.array([[-10, 20]]), union * 2).tolist() == [[-10, 0], [8, 10], [18, 20]]
    assert intervals.contains(union * 2, np.array([-1, 0, 8, 9, 19])).tolist() == [False, True, True, False, False]


def test_nine_envelope_matrices_side_by_side_solve_like_each_alone():
    rng, n = np.random.default_rng(4), 40
    shape = Envelope.zeros(np.maximum(np.arange(n) - rng.integers(0, 15, n), 0))
    values, right_sides = rng.normal(size=(len(shape.values), 9)), rng.normal(size=(n, 9))
    values[shape.diagonal] += 30
    together, solved = shape._replace(values=values.copy()), right_sides.copy()
    factorise(together)
    solve_in_place(together, solved)
    for k in range(9):
        alone, x = shape._replace(values=values[:, k].copy()), right_sides[:, k].copy()
        factorise(alone)
        solve_in_place(alone, x)
        assert solved[:, k] == pytest.approx(x, rel=1e-10)


@pytest.mark.parametrize("n_edges", [0, 1, 2, 7, 100])
def test_counting_edges_is_numpys_search(n_edges):
    rng = np.random.default_rng(n_edges)
    edges, values = np.sort(rng.integers(0, 50, n_edges)), np.repeat(rng.integers(-3, 54, 300), 2)
    assert np.array_equal(count_edges_up_to(edges, values), np.searchsorted(edges, values, side="right"))


def test_intervals_hold_their_ends_even_where_they_touch():
    inside = intervals.contains(np.array([[2, 4], [4, 6], [7, 7], [9, 10]]), np.arange(12))
    assert np.flatnonzero(inside).tolist() == [2, 3, 4, 5, 6, 7, 9, 10]


def test_groups_are_summed_in_float64_and_an_empty_one_to_zero():
    values = np.array([2**24, 1, 1, 5, 7], np.float32)
    assert sums_of(np.array([0, 0, 3, 3, 4, 4]), values).tolist() == [0, 2**24 + 2, 0, 5, 0]
    with pytest.raises(IndexError, match="own 6 rows, and there are 5"):
        sums_of(np.array([0, 6]), values)


@pytest.mark.parametrize("n_axes", [1, 3])
def test_the_attitudes_segments_are_solved_as_one_matrix_on_any_number_of_threads(monkeypatch, n_axes):
    monkeypatch.setattr(attitude_inverse, "_FEWEST_COEFFICIENTS_PER_THREAD", 1)
    knots, rng = (
        Knots(np.array([[0, 10], [20, 30], [30, 90], [95, 99]]), np.array([5, 1, 12, 2])),
        np.random.default_rng(0),
    )
    rows, place = np.zeros((600, knots.size, n_axes)), knots.locate(rng.choice(np.r_[0:10, 20:90, 95:99], 600))
    for row, first in zip(rows, place.first, strict=True):
        row[first : first + 4] = np.outer(rng.random(4), rng.normal(size=n_axes))
    normal = np.einsum("oia,ojb->iajb", rows, rows)
    band = np.zeros((knots.size, 4, n_axes * (n_axes + 1) // 2))
    for i, distance in np.ndindex(knots.size, 4):
        band[i, distance] = normal[i, :, i - distance][np.tril_indices(n_axes)] * (i >= distance)
    weight, right_side = rng.uniform(1, 2, (2, knots.size, n_axes))
    matrix = normal.reshape(n_axes * knots.size, -1) + np.diag(weight.ravel())
    solutions = [right_side.copy() for _ in range(3)]
    for threads, solution in enumerate(solutions, 1):
        attitude_inverse.AttitudeInverse(knots, band, weight, threads).solve_in_place(solution)
    assert solutions[0].ravel() == pytest.approx(np.linalg.solve(matrix, right_side.ravel()), abs=1e-12)
    assert np.array_equal(solutions[0], solutions[1]) and np.array_equal(solutions[0], solutions[2])


@pytest.mark.parametrize("share", [0.0, 0.1, 0.9, 1.0])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, np.int64])
def test_runs_give_the_rows_that_a_mask_marks(share, dtype):
    rng = np.random.default_rng(0)
    values, keep = rng.integers(0, 100, 1000).astype(dtype)[::2], rng.random(500) < share
    taken = Runs.marked(keep).taken_from(values)
    assert taken.dtype == dtype
    assert np.array_equal(taken, values[keep])


def test_runs_beyond_a_column_are_refused():
    with pytest.raises(IndexError, match="beyond the 3 rows"):
        Runs.marked(np.ones(4, bool)).taken_from(np.arange(3))


def test_intervals_are_cut_only_at_times_strictly_inside_them():
    spans = np.array([[0, 10], [10, 20], [25, 25], [30, 40]])
    pieces = intervals.cut(spans, np.array([35, -5, 0, 5, 10, 5, 22, 25, 40, 50]))
    assert pieces.tolist() == [[0, 5], [5, 10], [10, 20], [30, 35], [35, 40]]
    assert intervals.cut(spans[:0], np.array([5])).shape == (0, 2)
