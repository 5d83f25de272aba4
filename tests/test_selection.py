"""Which sources become primaries or quasars, which solution they get, and which duplicate stays."""

import numpy as np
import pytest

import agis
from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, NS_PER_DAY
from agis.errors import SolutionError
from agis.instrument.observations import SOURCE
from agis.settings.file import load_settings
from agis.settings.solution import AcceptanceOptions, QuasarOptions
from agis.sky.coordinates import directions, ra_dec_deg
from agis.sky.frame import Frame, fit_rotation
from agis.solver.decisions import acceptance
from agis.solver.decisions.duplicates import resolve_duplicates
from agis.solver.decisions.selection import balanced_choice, select_primaries
from agis.solver.global_solution.quasars import AGN, VLBI, find_quasars
from agis.solver.sources.solutions import CORRELATIONS, ERRORS, SOLUTION


def solutions_with(n, **columns):
    solutions = np.zeros(n, dtype=SOLUTION)
    for name, values in columns.items():
        solutions[name] = values
    return solutions


def test_primaries_are_balanced_in_window_class_sky_magnitude_and_colour_and_prefer_weight():
    rng, n = np.random.default_rng(0), 60_000
    sources = np.zeros(n, dtype=SOURCE)
    window_class = rng.choice(3, n, p=[0.1, 0.2, 0.7])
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
    assert np.mean(quality[chosen]) > 0.8
    assert balanced_choice(sources, solutions, n + 1).all()


def test_primaries_have_colours_and_five_parameters_and_quasars_are_real(small_run):
    is_primary, anchors = small_run.selection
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
    run = small_run
    with pytest.raises(SolutionError, match=message):
        select_primaries(
            run.mission,
            run.sources,
            run.solutions,
            run.delivery.vlbi(),
            run.delivery.agn(),
            load_settings(config),
            False,
        )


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
    anchors = find_quasars(
        solutions, np.ones(11, bool), vlbi, agn, QuasarOptions(min_vlbi=3, min_quasars=3), filtered=True
    )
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
        ra=np.array(arcsec) / 3600,
        matched_observations=9,
        astrometric_params_solved=[31, 3, 3, 31, 31, 31, 31, 31, 31, 31, 31, 0, 3],
        astrometric_sigma5d_max=[0.1, 9, 0.1, 0.9, 0.2, 0.1, 1, 1, 0.1, 0.2, 0.3, 1, 2],
    )
    keep, duplicated = resolve_duplicates(solutions, np.arange(13) == 1, 0.4)
    assert np.flatnonzero(keep).tolist() == [1, 3, 5, 6, 7, 8, 10, 12]
    assert np.flatnonzero(duplicated).tolist() == [1, 3, 5, 8, 12]


def test_fall_back_positions_have_honest_errors(small_run):
    fall_back = (small_run.solutions["astrometric_params_solved"] == 3) & (small_run.true("kind") != "binary")
    stated = np.column_stack([small_run.solutions[name] for name in ERRORS[:2]])
    assert fall_back.sum() > 10
    assert np.abs(small_run.errors_mas()[:, :2] / stated)[fall_back].max() < 6
    assert np.isnan(small_run.solutions["astrometric_pseudo_colour"][fall_back]).all()
    assert np.isfinite(directions(small_run.solutions)).all()
