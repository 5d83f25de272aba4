"""Which sources become primaries or quasars, which solution they get, and which duplicate stays."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import agis
from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, NS_PER_DAY
from agis.errors import SolutionError
from agis.formats.sorted_runs import SortedRuns
from agis.instrument.observations import SOURCE
from agis.numerics.statistics import shuffled
from agis.settings.file import load_settings
from agis.settings.solution import AcceptanceOptions, QuasarOptions
from agis.sky.coordinates import directions, ra_dec_deg
from agis.sky.frame import Frame, fit_rotation
from agis.solver.decisions import acceptance
from agis.solver.decisions.duplicates import RIVAL, find_duplicates, rivals
from agis.solver.decisions.selection import balanced_choice, is_held_out, select_primaries
from agis.solver.global_solution.quasars import AGN, VLBI, find_quasars
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import CORRELATIONS, ERRORS, SOLUTION


def solutions_with(n, **columns):
    solutions = np.zeros(n, dtype=SOLUTION)
    for name, values in columns.items():
        solutions[name] = values
    return solutions


def test_primaries_are_balanced_in_window_class_sky_magnitude_and_colour_and_prefer_weight():
    rng, n = np.random.default_rng(0), 60_000
    sources = np.zeros(n, dtype=SOURCE)
    sources["source_id"], window_class = np.arange(n), rng.choice(3, n, p=[0.1, 0.2, 0.7])
    sources["phot_g_mean_mag"], sources["nu_eff"] = 10 + 3 * (window_class + rng.random(n)), rng.normal(1.5, 0.1, n)
    crowded, quality = rng.random(n) < 0.5, rng.random(n)
    solutions = solutions_with(
        n,
        ra=rng.uniform(0, np.where(crowded, 60, 360)),
        dec=np.degrees(np.arcsin(rng.uniform(-1, 1, n))),
        window_class=window_class,
        astrometric_weight_al=quality * 10 ** (-0.1 * sources["phot_g_mean_mag"]),
        astrometric_n_good_obs_al=200,
    )
    chosen = balanced_choice(sources, solutions, 3000)
    assert np.bincount(window_class[chosen]).tolist() == [1000, 1000, 1000]
    assert np.mean(solutions["ra"][chosen] < 60) == pytest.approx(1 / 6, abs=0.05)
    assert np.mean(sources["phot_g_mean_mag"][chosen] % 3) == pytest.approx(1.5, abs=0.15)
    # Chances in proportion to an even spread of qualities give a mean of 2/3.
    assert np.mean(quality[chosen]) == pytest.approx(2 / 3, abs=0.03)
    assert balanced_choice(sources, solutions, n + 1).all()


@pytest.mark.parametrize("n", [30_000, 300_000])
def test_primaries_do_not_crowd_where_the_scans_are_densest_however_many_sources_there_are(n):
    rng, sources = np.random.default_rng(1), np.zeros(n, dtype=SOURCE)
    sources["source_id"] = np.arange(n)
    sources["phot_g_mean_mag"], sources["nu_eff"] = rng.uniform(10, 13, n), rng.normal(1.5, 0.1, n)
    ra, dec = ra_dec_deg(rng.normal(size=(n, 3)))
    is_dense = ra % 10 < 1
    solutions = solutions_with(
        n, ra=ra, dec=dec, astrometric_weight_al=1, astrometric_n_good_obs_al=np.where(is_dense, 400, 200)
    )
    chosen = balanced_choice(sources, solutions, 3000)
    assert np.mean(is_dense[chosen]) == pytest.approx(0.2 / (0.2 + 0.9), abs=0.025)
    assert np.mean(is_held_out(sources["source_id"][chosen], 0.5)) == pytest.approx(0.5, abs=0.03)


def test_primaries_have_colours_and_five_parameters_and_quasars_are_real(small_run):
    is_primary, anchors = small_run.is_primary, small_run.anchors
    assert np.isfinite(small_run.sources["nu_eff"][is_primary]).all()
    assert (small_run.solutions["visibility_periods_used"][is_primary] >= 6).all()
    assert np.mean(small_run.true("kind")[anchors.object_type > 0] == "quasar") > 0.98
    assert is_primary[anchors.object_type > 0].all()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"selection": {"min_primaries": 5000}}, "Too few sources for a primary solution"),
        ({"selection": {"min_transits_per_knot": 100}}, "Too few sources to solve the attitude"),
        ({"quasars": {"vlbi_radius_arcsec": 1e-7}}, "Too few quasars"),
    ],
)
def test_too_few_sources_or_quasars_is_said(small_run, config, message):
    with pytest.raises(SolutionError, match=message):
        select_primaries(small_run.mission, [placed(small_run)], lists_of(small_run), load_settings(config), 900, False)


def placed(run, solutions=None):
    return Placed.of_shards(run.sources, run.solutions if solutions is None else solutions, {0: len(run.sources)})


def lists_of(run):
    return run.delivery.vlbi(), run.delivery.agn()


def test_rough_start_positions_still_find_the_provisional_quasars(small_run):
    run, rough = small_run, small_run.solutions.copy()
    rough["dec"] -= np.sign(rough["dec"]) * 3 / 3600
    found = [
        select_primaries(run.mission, [placed(run, each)], lists_of(run), run.settings, 900, True).anchors.counts
        for each in (run.solutions, rough)
    ]
    assert found[0] == found[1] > (10, 20)
    with pytest.raises(SolutionError, match="Too few quasars"):
        select_primaries(run.mission, [placed(run, rough)], lists_of(run), run.settings, 900, False)


def test_the_choice_by_regions_is_that_of_the_whole_sky_in_a_fraction_of_the_memory(small_run):
    rng, n, wanted, n_shards = np.random.default_rng(0), 400_000, 6000, 100
    sources = np.zeros(n, SOURCE)
    sources["source_id"], sources["nu_eff"] = rng.permutation(n), rng.normal(1.5, 0.1, n)
    sources["phot_g_mean_mag"] = rng.uniform(10, 19, n)
    solutions = solutions_with(
        n,
        source_id=sources["source_id"],
        ra=rng.uniform(0, 360, n),
        dec=np.sort(np.degrees(np.arcsin(rng.uniform(-1, 1, n)))),
        window_class=(sources["phot_g_mean_mag"] - 10) // 3,
        astrometric_weight_al=rng.random(n),
        astrometric_n_good_obs_al=200,
        astrometric_matched_observations=30,
        astrometric_params_solved=31,
        **dict.fromkeys(ERRORS, 0.1),
    )
    # Each quasar has a decoy at a greater distance, in the region that comes first.
    quasars, vlbi = np.arange(5, 100, 2) * (n // n_shards), np.zeros(48, VLBI)
    for name in ("ra", "dec"):
        vlbi[name] = solutions[name][:48] = solutions[name][quasars]
    solutions["dec"][:48] += 0.05 / 3600
    whole = Placed.of_shards(sources, solutions, dict.fromkeys(range(n_shards), n // n_shards))
    given = (vlbi, np.empty(0, AGN)), load_settings({"selection": {"held_out_share": 0.0}}), wanted, False

    tracemalloc.start()
    regions = (whole.take(whole.shard % 20 == k) for k in range(20))
    primaries, anchors = select_primaries(small_run.mission, regions, *given)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 0.9 * (sources.nbytes + solutions.nbytes)
    assert primaries.sources["source_id"][anchors.object_type > 0].tolist() == sources["source_id"][quasars].tolist()
    assert wanted <= len(primaries.place) <= wanted + 48
    assert np.array_equal(primaries.sources, sources[primaries.shard * (n // n_shards) + primaries.place])
    # They differ only as the bins' edges come from the first regions.
    best = sources["source_id"][balanced_choice(sources, solutions, wanted)]
    assert np.isin(best, primaries.sources["source_id"]).mean() > 0.95


def test_each_condition_on_a_quasar_counts():
    ra, dec = ra_dec_deg(np.array([GALACTIC_POLE] * 9 + [GALACTIC_CENTRE] * 2))
    solutions = solutions_with(11, ra=ra, dec=dec + np.arange(11) / 10, astrometric_matched_observations=8)
    for name in ERRORS:
        solutions[name] = 0.5
    vlbi, agn = np.zeros(5, dtype=VLBI), np.zeros(11, dtype=AGN)
    for name in ("ra", "dec"):
        vlbi[name], agn[name] = solutions[name][[0, 1, 2, 3, 10]], solutions[name]
    vlbi["dec"][3] += 0.11 / 3600
    agn["dec"][4] += 1.1 / 3600
    solutions["astrometric_matched_observations"][5] = 7
    solutions["parallax_error"][6] = 1.0
    solutions["parallax"][7] = -2.5
    solutions["pmra"][8] = solutions["pmdec"][8] = 1.8
    anchors = find_quasars(solutions, vlbi, agn, QuasarOptions(min_vlbi=3, min_quasars=3), filtered=True)
    assert anchors.object_type.tolist() == [2, 2, 2, 3, 0, 0, 0, 0, 0, 0, 2]


def test_the_spin_is_found_in_spite_of_bright_stars_among_the_quasars():
    rng, n = np.random.default_rng(1), 1000
    still = np.c_[*ra_dec_deg(rng.normal(size=(n, 3))), np.zeros((n, 3))]
    spin = np.array([12.0, -7.0, 3.0])
    is_star = np.arange(n) < 200
    sigma = np.where(is_star, 0.01, 0.2)
    motion = (
        Frame(np.zeros(3), spin).turn(still)[:, 3:] + rng.normal(size=(n, 2)) * np.where(is_star, 8, sigma)[:, None]
    )
    fit = fit_rotation(still, motion, sigma[:, None, None] ** 2 * np.eye(2), clip=3.5)
    assert np.all(np.abs(fit.rotation - spin) < 3 * fit.error)
    assert fit.error == pytest.approx(0.2 * np.sqrt(1.5 / 800), rel=0.35)
    assert not fit.used[is_star].any()
    # A positive turn about z raises right ascension.
    assert Frame(np.array([0, 0, 3600.0]), np.zeros(3)).turn(still)[:, 0] == pytest.approx((still[:, 0] + 0.001) % 360)


def test_the_fall_back_prior_has_its_published_values():
    sigma = acceptance.galactic_parallax_mas(np.array([GALACTIC_CENTRE, GALACTIC_POLE]), np.full(2, 15.0))
    assert sigma == pytest.approx([0.5501, 2.633], rel=2e-4)


def test_the_five_parameter_criteria_at_their_limits():
    g_mag = np.array([21.0, 21.01, 15, 18, 18, 21, 21])
    solutions = solutions_with(
        7, visibility_periods_used=[6, 6, 5, 6, 6, 6, 6], astrometric_sigma5d_max=[1, 1, 1, 1.2, 1.21, 4.77, 4.79]
    )
    assert acceptance.accepts_five_parameters(solutions, g_mag, AcceptanceOptions()).tolist() == [1, 0, 0, 1, 0, 1, 0]


def test_the_position_criteria_at_their_limits():
    solutions = solutions_with(
        4,
        astrometric_matched_observations=[5, 4, 5, 5],
        astrometric_excess_noise=[19.9, 0, 20, 0],
        ra_error=80,
        dec_error=80,
        ra_dec_corr=[0.55, 0, 0, 0.57],
    )
    assert acceptance.accepts_position(solutions, AcceptanceOptions()).tolist() == [1, 0, 0, 0]


def test_visibility_periods_part_at_four_days():
    time_ns = (np.array([0, 3.9, 7.8, 11.8, 0]) * 10).round().astype(int) * (NS_PER_DAY // 10)
    assert acceptance.visibility_periods(np.array([0, 0, 0, 0, 2]), time_ns, 3, 4.0).tolist() == [2, 0, 1]


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_sigma5d_max_is_the_archives_once_its_dof_correction_is_undone(real_data):
    from astropy.table import Table

    published = Table.read(real_data / "catalogues" / "gdr2_sm.fits")
    formal = agis.undo_dof_correction(published)
    assert np.array(agis.apply_dof_correction(formal)["pmra_error"]) == pytest.approx(
        np.array(published["pmra_error"]), rel=1e-12
    )
    assert np.array(formal["parallax_over_error"]) == pytest.approx(
        np.array(formal["parallax"] / formal["parallax_error"]), rel=1e-6
    )
    archive = formal.as_array()
    errors = np.column_stack([archive[name] for name in ERRORS])
    covariance = np.array(errors[:, :, None] * errors[:, None, :])
    for name, (i, j) in CORRELATIONS.items():
        covariance[:, i, j] = covariance[:, j, i] = covariance[:, i, j] * archive[name]
    ours = acceptance.sigma5d_max_mas(covariance, 45.0, 1.75115)
    assert ours == pytest.approx(np.array(archive["astrometric_sigma5d_max"]), rel=1e-6)


def test_duplicates_keep_the_quasar_then_five_parameters_then_the_better_one():
    arcsec = [0, 0.3, 10, 10.3, 20, 20.3, 30, 30.41, 40, 40.3, 40.6, 50, 50.1]
    solutions = solutions_with(
        13,
        source_id=np.arange(13),
        ra=np.array(arcsec) / 3600,
        matched_observations=9,
        astrometric_params_solved=[31, 3, 3, 31, 31, 31, 31, 31, 31, 31, 31, 0, 3],
        astrometric_sigma5d_max=[0.1, 9, 0.1, 0.9, 0.2, 0.1, 1, 1, 0.1, 0.2, 0.3, 1, 2],
    )
    dropped, flagged = find_duplicates([rivals(solutions, np.arange(13) == 1, 0)], 0.4)
    assert dropped["source_id"].tolist() == [0, 2, 4, 9]
    assert flagged.tolist() == [1, 3, 5, 8, 12]


@pytest.mark.parametrize("dec_deg", [-30.0, 89.99])
def test_duplicates_are_found_across_the_edges_of_bands(dec_deg):
    """A patch so crowded that chains of twins reach over many bands, against a plain search of all pairs."""
    rng, n = np.random.default_rng(0), 3000
    solutions = solutions_with(
        n,
        source_id=np.arange(n),
        ra=rng.uniform(-15, 15, n) / 3600 / np.cos(np.radians(dec_deg)) % 360,
        dec=dec_deg + rng.uniform(0, 20, n) / 3600,
        matched_observations=9,
        astrometric_params_solved=31,
        astrometric_sigma5d_max=rng.random(n),
    )
    are_twins = cdist(directions(solutions), directions(solutions)) < np.radians(0.4 / 3600)
    np.fill_diagonal(are_twins, False)
    keep, sigma = np.ones(n, bool), solutions["astrometric_sigma5d_max"]
    for best in np.argsort(sigma):
        keep[are_twins[best] & keep[best]] = False
    with SortedRuns(RIVAL, key="dec_mas") as runs:
        runs.add(rivals(solutions, np.zeros(n, bool), 0))
        bands = list(runs.chunks(1))
    dropped, flagged = find_duplicates(bands, 0.4)
    assert len(bands) > 10 and 1000 < keep.sum() < 2000
    assert dropped["source_id"].tolist() == np.flatnonzero(~keep).tolist()
    assert flagged.tolist() == np.flatnonzero(keep & (are_twins & (sigma > sigma[:, None])).any(axis=1)).tolist()


@pytest.mark.parametrize("count", [1, 2, 17, 10_000, 54_321])
def test_the_random_index_is_one_shuffle_however_it_is_cut_into_parts(count):
    index = np.concatenate([shuffled(part, count) for part in np.array_split(np.arange(count), 7)])
    assert np.array_equal(index, shuffled(np.arange(count), count))
    assert np.array_equal(np.sort(index), np.arange(count))
    if count > 1000:
        assert abs(np.corrcoef(index, np.arange(count))[0, 1]) < 4 / np.sqrt(count)
        assert abs(np.corrcoef(index[1:], index[:-1])[0, 1]) < 4 / np.sqrt(count)


def test_fall_back_positions_have_honest_errors(small_run):
    fall_back = (small_run.solutions["astrometric_params_solved"] == 3) & (small_run.true("kind") != "binary")
    stated = np.column_stack([small_run.solutions[name] for name in ERRORS[:2]])
    assert fall_back.sum() > 10
    assert np.abs(small_run.errors_mas()[:, :2] / stated)[fall_back].max() < 6
    assert np.isnan(small_run.solutions["astrometric_pseudo_colour"][fall_back]).all()
    assert np.isfinite(directions(small_run.solutions)).all()
