"""The global solution of epoch astrometry, on the science alone: its equations, and what it keeps and drops."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

from agis.constants import NS_PER_DAY, NS_PER_S
from agis.formats.reading import read_table
from agis.instrument.gaia import nominal_scan
from agis.instrument.gaia.density import TransitCounts
from agis.instrument.gaia.design import Placement, pixel_column
from agis.instrument.gaia.releases import DR4
from agis.kinds.epochs.corrections.halves import in_second_half
from agis.kinds.epochs.corrections.shrinkage import smoothness_band
from agis.kinds.epochs.corrections.significance import significance
from agis.kinds.epochs.equations import corrections
from agis.kinds.epochs.layout import ARCHIVE, numbers_of
from agis.kinds.epochs.tidying import tidied
from agis.numerics.spline import Knots, band_times
from agis.sky.coordinates import astrometry_of, difference, triad
from agis.sky.frame import Frame
from agis.solver.equations.linearising import linearise
from agis.solver.equations.weighing import ByThePaper
from agis.solver.global_solution.normal_kernels import NO_VALUES, reduce_block
from agis.solver.primary import primary_equations
from agis.solver.sources.source_update import Weighting

from ..epoch_support import EpochRun, changed_copy, with_column

OWN_EFFECTS = [
    {"name": "by_detector_mode", "direction": "al", "time_axis": "mission", "basis": [[0, 0]], "per": ["mode"]},
    {
        "name": "by_background",
        "direction": "al",
        "time_axis": "mission",
        "basis": [[0, 0]],
        "factor": {"column": "background", "origin": 50.0},
    },
]


@pytest.fixture(scope="module")
def flawed(flawed_epochs, tmp_path_factory):
    return EpochRun(flawed_epochs, tmp_path_factory.mktemp("flawed"))


@pytest.fixture(scope="module")
def pre_release(real_data):
    table = read_table(real_data / "epoch-astrometry" / "dr4-prerelease.xml", ARCHIVE)
    rows = tidied(table)
    return rows.filter(~np.isnan(numbers_of(rows, "parallax_factor_al")))


def test_real_transit_ids_give_the_field_row_and_time(pre_release):
    placed = Placement.of(pre_release["transit_id"].to_numpy())
    first_ccd_ns = numbers_of(pre_release, "obs_time_tcb").reshape(-1, 10)[:, 1]
    assert np.nanmax(np.abs(first_ccd_ns - placed.time_ns)) < 3 * NS_PER_S
    mu = numbers_of(pre_release, "mu").reshape(-1, 10)[:, 5]
    assert np.nanmax(np.abs(pixel_column(placed.fov, placed.row, numbers_of(pre_release, "zeta")) - mu)) < 60
    assert np.array_equal(placed.transit_id(0) >> 12 & 15, pre_release["transit_id"].to_numpy() >> 12 & 15)


def test_the_spin_phase_and_axis_are_those_that_real_rows_show(pre_release):
    placed = Placement.of(pre_release["transit_id"].to_numpy())
    sun = nominal_scan.sun_geometry(placed.time_ns)
    expected = np.sin(np.pi / 4) * np.sin(sun.phase_rad + placed.fov * np.radians(106.5 / 2)) / np.sqrt(sun.irradiance)
    # The parallax factor counts from the barycentre, which lies up to 0.01 au from the Sun.
    assert np.abs(np.abs(expected) - np.abs(numbers_of(pre_release, "parallax_factor_al"))).max() < 0.02
    east, north, outward = triad(numbers_of(pre_release, "ra0"), numbers_of(pre_release, "dec0"))
    angle = np.radians(numbers_of(pre_release, "scan_pos_angle").reshape(-1, 10)[:, 5:6])
    along = np.cross(nominal_scan.spin_axis(placed.time_ns).T, outward)
    assert np.nanmax(np.abs(along - (np.sin(angle) * east + np.cos(angle) * north))) < 1e-3


def test_the_rows_are_the_derivatives_of_the_residuals(flawed):
    """The kernels' product with a step must be what two sets of exact residuals give, after a plain source fit."""
    mission, shard, rng = flawed.mission, flawed.shards[0], np.random.default_rng(1)
    nominal, astrometry = mission.nominal_solution(), astrometry_of(shard.sources)
    step = rng.normal(0, 0.1, mission.n_parameters)
    before, after = (
        linearise(mission, nominal._replace(parameters_mas=each), shard, astrometry, None).along
        for each in (0 * step, step)
    )
    block = primary_equations((lambda _: shard, astrometry), mission, nominal, ByThePaper(Weighting.GIVEN)).block
    reduced = reduce_block(block, mission.layout, mission.tables(step), NO_VALUES, mission.empty_sums())
    for source in range(10):
        own = slice(*before.offsets[source : source + 2])
        root = before.variance_mas2[own] ** -0.5
        change, design = root * (before.residual_mas - after.residual_mas)[own], (root * before.design[:, own]).T
        correction, (square,), *_ = np.linalg.lstsq(design, change)
        assert reduced.correction[source] == pytest.approx(correction, abs=2e-5)
        assert reduced.square[source] == pytest.approx(square, rel=1e-4)


def test_the_basic_angle_moves_the_centroids_by_its_fourier_series(flawed):
    mission, shard, solution = flawed.mission, flawed.shards[0], flawed.mission.nominal_solution()
    amplitudes_mas = mission.parts(solution.parameters_mas).spin
    amplitudes_mas[:] = np.random.default_rng(2).normal(0, 0.1, mission.spin.size)
    time_ns, fov = shard.observations.time_ns, mission.focal_plane.lines["fov"][shard.observations.line]
    sun, years = nominal_scan.sun_geometry(time_ns), mission.years(time_ns)
    widening_mas = sum(
        amplitude * years**term.time_degree * getattr(np, term.function)(term.harmonic * sun.phase_rad)
        for term, amplitude in zip(mission.spin.terms, amplitudes_mas, strict=True)
    )
    found_mas = corrections(mission, solution, shard).correction_mas
    assert np.abs(found_mas - fov / 2 * sun.irradiance * widening_mas).max() < 1e-3 < 0.1 < found_mas.std()


def test_a_turn_and_a_shift_move_the_centroids_as_they_move_the_sources(flawed):
    mission, shard = flawed.mission, flawed.shards[0]
    nominal, astrometry = mission.nominal_solution(), astrometry_of(shard.sources)
    frame = Frame(np.array([0.1, -0.05, 0.08]), np.array([-0.03, 0.04, 0.02]))
    moved = frame.turn(astrometry) + np.array([0, 0, 0.03, 0, 0])
    solution = nominal._replace(frame=frame, parallax_shift_mas=np.array(0.03))
    before, after = (
        linearise(mission, nominal, shard, astrometry, None),
        linearise(mission, solution, shard, moved, None),
    )
    assert np.abs(after.along.residual_mas - before.along.residual_mas).max() < 0.003


def test_flaws_are_found_by_name_and_taken_out(flawed):
    assert set(flawed.kept) == {
        *("attitude", "basic_angle", "geometry", "colour", "sub_pixel_phase", "charge_transfer", "window_class")
    }
    # The simulator's 0.05 mas cos(2πφ + 1) has an RMS of 0.035 mas.
    assert flawed.kept["sub_pixel_phase"].size_mas == pytest.approx(0.035, rel=0.1)
    assert flawed.scatter(flawed.initial) > 4
    assert flawed.scatter(flawed.solutions) < 1.2


def test_the_attitudes_correction_stays_small_where_there_are_no_data(flawed):
    coefficients = flawed.mission.parts(flawed.state.instrument.parameters_mas).attitude[:, 0]
    segment = flawed.mission.knots.segment_of_coefficient
    angle_mas = np.convolve(coefficients, [1 / 6, 4 / 6, 1 / 6], "valid")[segment[2:] == segment[:-2]]  # at each knot
    assert np.abs(angle_mas).max() < 0.6  # six times the wander's size
    assert np.abs(angle_mas[[0, -1]]).max() < 0.01  # weeks before the first transit, and after the last


def test_quasars_find_the_zero_point(flawed):
    shown = flawed.state.tie.zero_point_mas
    assert shown.is_taken_out
    assert abs(flawed.median_parallax_error_mas()) < 3 * shown.error[0] < 0.015


def test_without_quasars_the_frame_and_the_zero_point_stay_the_archives(flawed_epochs, tmp_path):
    run = EpochRun(flawed_epochs, tmp_path, quasars=False)
    assert not any(offset.is_taken_out or len(offset.value) for offset in run.state.tie)
    change_mas = difference(astrometry_of(run.solutions), astrometry_of(run.initial))
    assert change_mas[:, 2].std() > 0.02
    assert abs(np.median(change_mas[:, 2])) < 0.003
    assert run.median_parallax_error_mas() == pytest.approx(-0.03, abs=0.008)


def test_flawless_data_are_left_exactly_as_they_are(flawless_epochs, tmp_path):
    run = EpochRun(flawless_epochs, tmp_path)
    assert run.kept == {}
    assert run.findings.headline.startswith("Nothing found")
    assert not run.state.instrument.parameters_mas.any()
    assert np.abs(difference(astrometry_of(run.solutions), astrometry_of(run.initial))).max() < 1e-3


@pytest.mark.parametrize("count", [1, 3])
def test_a_source_or_three_get_their_plain_fits(flawed_epochs, tmp_path, count):
    """Three of the four files are then empty, and so may a shard or a half be."""
    few = np.unique(pq.read_table(flawed_epochs)["source_id"])[:count]
    run = EpochRun(
        changed_copy(flawed_epochs, tmp_path, lambda rows: rows.filter(np.isin(rows["source_id"], few))), tmp_path
    )
    assert {each.outcome for each in run.findings.verdicts} == {"undetermined"}
    assert np.abs(difference(astrometry_of(run.solutions), astrometry_of(run.initial))).max() < 1e-3


def test_noise_that_a_transits_ccds_share_is_not_taken_for_an_effect(flawless_epochs, tmp_path):
    """It lowers χ² of the fitted sources a great deal, but predicts nothing of any other."""
    rng = np.random.default_rng(2)

    def noisy(rows):
        return with_column(rows, "centroid_pos_al", lambda mas: mas + rng.normal(0, 0.3, (len(rows), 1)))

    assert EpochRun(changed_copy(flawless_epochs, tmp_path, noisy), tmp_path).kept == {}


def test_any_column_can_be_a_class_or_a_factor(flawless_epochs, tmp_path):
    rng = np.random.default_rng(3)

    def with_own_flaws(rows):
        mode, background = rng.choice([3, 17, 40], len(rows)), rng.uniform(0, 100, (len(rows), 10))
        flaw_mas = 0.1 * (mode == 17)[:, None] + 0.002 * (background - 50)
        rows = with_column(rows, "centroid_pos_al", lambda mas: mas + flaw_mas)
        return rows.append_column("mode", pa.array(mode)).append_column("background", pa.array(background.tolist()))

    config = {"calibration": {"effects": OWN_EFFECTS}}
    run = EpochRun(changed_copy(flawless_epochs, tmp_path, with_own_flaws), tmp_path, config=config)
    assert set(run.kept) == {"by_detector_mode", "by_background"}
    model = run.mission.calibration
    values = run.mission.parts(run.state.instrument.parameters_mas).calibration.reshape(model.n_ccds, -1).mean(axis=0)
    by_mode, (slope,) = values[model.terms["effect"] == 0], values[model.terms["effect"] == 1]
    assert by_mode == pytest.approx([0, -0.1, 0, 0], abs=0.01)
    assert slope == pytest.approx(-0.002, rel=0.05)


def test_the_significance_of_chance_agreement_is_a_unit_normal_at_most():
    """Two halves each estimate 50 parameters from noise, whose size differs much between sources."""
    rng, found = np.random.default_rng(4), []
    for _ in range(400):
        weight, noise = rng.lognormal(0, 1, (2, 100, 1)), rng.standard_t(5, (2, 100, 50))
        fits = (np.sqrt(weight) * noise).sum(axis=1) / weight.sum(axis=1)
        agreement = np.sum(np.sqrt(weight) * noise * fits[::-1, None], axis=2)
        size = weight[:, :, 0] * np.sum(fits[::-1] ** 2, axis=1)[:, None]
        found.append(significance(agreement.ravel(), size.ravel()))
    assert 0.8 < np.std(found) < 1.08
    assert significance(np.array([5.0, 5.0, 5.0]), np.array([100.0, 1.0, 1.0])) == 0


@pytest.mark.parametrize("identifiers", [np.arange(1, 20_001), 2 * np.arange(20_000) + 1, np.arange(20_000) << 35])
def test_any_pattern_of_identifiers_is_dealt_evenly(identifiers):
    assert stats.binomtest(int(in_second_half(identifiers).sum()), len(identifiers)).pvalue > 0.001


def test_the_attitudes_prior_has_its_stated_size_and_time_scale():
    knots = Knots(np.array([[0, 400], [400, 1200]]) * NS_PER_S, np.array([400, 200]))
    band = smoothness_band(knots, 0.1, 20.0)
    covariance = np.linalg.inv(np.array([band_times(band, column) for column in np.eye(knots.size)]))
    for middle, lag in ((200, 20), (503, 5)):
        assert covariance[middle, middle] == pytest.approx(0.1**2, rel=0.02)
        assert covariance[middle, middle + lag] == pytest.approx(0.1**2 * 2 / np.e, rel=0.02)
    assert np.abs(covariance[:403, 403:]).max() < 1e-12


def test_knots_and_granules_follow_the_density():
    rng, counts, (start_ns, _) = np.random.default_rng(5), TransitCounts(), DR4.span_ns
    days = np.r_[rng.uniform(0, 1000, 100_000), rng.uniform(500, 510, 100_000)]
    counts.add(start_ns + (days * NS_PER_DAY).astype(np.int64))
    density = counts.density(counts.span_ns)
    knots = density.knots(10, 30)
    segment = np.searchsorted(knots.segments_ns[:, 1], start_ns + np.array([200, 505]) * NS_PER_DAY)
    assert knots.interval_ns[segment] / NS_PER_DAY == pytest.approx([0.1, 0.001], rel=0.15)
    assert density.knots(10, 86_400).interval_ns[segment[1]] >= NS_PER_DAY
    per_granule = np.histogram(days, (np.array(density.granules_ns(50_000, 19)) - start_ns) / NS_PER_DAY)[0]
    assert per_granule == pytest.approx([50_000] * 4, abs=250)
