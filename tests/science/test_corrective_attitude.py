"""Clanks, hits, jitter and noisy spells: put into a simulated mission, and found again."""

import numpy as np
import pytest

import agis
from agis.instrument.corrective import CLANK, HIT, CorrectiveAttitude
from agis.kinds.centroids.corrective.rates import RATE
from agis.kinds.centroids.corrective.series import binned_medians
from agis.numerics import intervals
from agis.numerics.statistics import robust_scatter
from agis.settings.file import load_settings
from agis.simulation.simulate import true_mission
from agis.sky.coordinates import astrometry_of
from agis.solver.equations.linearising import linearise

from ..support import PAPERS_WEIGHTS, Ingestion, InMemoryRun, simulated_run

SHAKEN = {"simulation": {"sources": 4000, "clanks": 800, "hits": 6, "noisy_intervals": 4}}


def truth_of(config):
    settings = load_settings(config)
    return true_mission(settings.simulation, settings)


@pytest.fixture(scope="module")
def shaken(tmp_path_factory):
    return simulated_run(tmp_path_factory.mktemp("shaken"), SHAKEN)


def test_a_clank_is_averaged_over_the_exposure():
    clanks = np.array([(10**12, 2.0, 0), (10**12 + 10**9, -3.0, 0)], CLANK)
    corrective, time_ns = (
        CorrectiveAttitude.of(clanks, np.empty(0, HIT), None, 1.0),
        10**12 + 10**8 * np.arange(-40, 40),
    )
    instants_ns = time_ns[:, None] + np.linspace(-2.2e9, 2.2e9, 4000).astype(np.int64)
    instant_mas = corrective.angle_mas(instants_ns.ravel(), np.zeros(instants_ns.size)).reshape(instants_ns.shape)
    assert corrective.angle_mas(time_ns, np.full(80, 4.4e9)) == pytest.approx(instant_mas.mean(axis=1), abs=2e-3)
    assert np.diff(corrective.angle_mas(10**12 + np.array([-1, 1]), np.zeros(2))) == pytest.approx(2)


def test_only_crowded_bins_are_replaced_by_their_weighted_median():
    rates = np.zeros(10, RATE)
    rates["time_ns"], rates["variance_mas2"] = [0, 1, 2, 3, 4, 5, 6, 20, 21, 40], 1
    rates["turn_mas"], rates["exposure_s"][6] = [9, 1, 2, 3, 4, -50, 7, 5, 6, 8], 4.4
    rates["variance_mas2"][3] = 0.5
    binned = binned_medians(rates, bin_ns=10)
    assert binned["turn_mas"].tolist() == [3, 7, 5, 6, 8]
    assert binned["variance_mas2"][0] == pytest.approx(np.pi / 2 / 7)


def test_the_medians_of_a_dense_sky_are_numpys():
    rates, rng = np.zeros(4000, RATE), np.random.default_rng(0)
    rates["time_ns"], rates["half"] = rng.permutation(4000), rng.integers(2, size=4000)
    rates["exposure_s"], rates["variance_mas2"] = rng.choice([1.0, 4.4], 4000), rng.uniform(0.01, 1, 4000)
    rates["turn_mas"] = rng.normal(size=4000).round(1)
    binned, expected = binned_medians(rates, bin_ns=200), []
    for each in binned:
        own = rates[(rates["time_ns"] // 200 == each["time_ns"] // 200) & (rates["half"] == each["half"])]
        own = own[own["exposure_s"] == each["exposure_s"]]
        expected.append(np.quantile(own["turn_mas"], 0.5, weights=1 / own["variance_mas2"], method="inverted_cdf"))
    assert len(binned) == 20 * 4
    assert binned["turn_mas"].tolist() == expected


def test_the_clanks_are_found(shaken):
    true, found = truth_of(SHAKEN), shaken.mission.corrective.clanks
    spoilt_ns = intervals.merged([*shaken.mission.corrective.hit_spans_ns, *true.noisy_spells_ns])
    real, found = (
        each[~intervals.contains(spoilt_ns, each["time_tcb"])] for each in (true.mission.corrective.clanks, found)
    )
    apart_s = np.abs(found["time_tcb"][:, None] - real["time_tcb"]) * (shaken.mission.manifest.instrument.scale / 1e9)
    assert np.mean(apart_s.min(axis=0) < 0.5) > 0.95
    assert np.mean(apart_s.min(axis=1) > 0.5) < 0.02
    assert robust_scatter(found["amplitude"][apart_s.argmin(axis=0)] - real["amplitude"]) < 0.08


def test_hits_become_gaps(shaken):
    real, timeline = truth_of(SHAKEN).mission.corrective.hits, shaken.mission.timeline
    assert timeline.is_in_gap(real["start_tcb"] + (real["end_tcb"] - real["start_tcb"]) // 20).all()
    assert intervals.duration_ns(shaken.mission.corrective.hit_spans_ns) < 0.04 * intervals.duration_ns(
        shaken.mission.span_ns
    )


def test_the_corrective_attitude_restores_the_bright_stars(shaken):
    settings = load_settings({"corrective": {"enabled": False}, "solver": {"tolerance_uas": 10}})
    without = InMemoryRun(shaken.delivery.folder, settings)
    bright = shaken.sources["phot_g_mean_mag"] < 13
    assert shaken.scatter_over_photon_noise(bright) < 1.35
    assert without.scatter_over_photon_noise(bright) > 1.8


def test_noisy_spells_are_left_out_and_step_6_recovers_them(shaken):
    mission, spells_ns = shaken.mission, truth_of(SHAKEN).noisy_spells_ns
    assert not mission.timeline.is_regular(intervals.midpoints(spells_ns)).any()
    assert intervals.duration_ns(mission.noise.left_out_ns) < 3 * intervals.duration_ns(spells_ns)

    _, regenerated, (bins,), _ = shaken.regenerated()
    inside = intervals.contains(spells_ns, bins["start_tcb"]) & intervals.contains(spells_ns, bins["end_tcb"])
    assert np.median(bins["noise_al"][inside]) == pytest.approx(5, rel=0.15)
    beside = ~intervals.contains(spells_ns, bins["start_tcb"]) & ~intervals.contains(spells_ns, bins["end_tcb"])
    assert bins["noise_al"][beside].max() < 1

    shard = shaken.shards[0].with_observations(mission.timeline.is_regular(shaken.shards[0].observations.time_ns))
    only_attitude = shaken.instrument._replace(parameters_mas=shaken.instrument.parameters_mas.copy())
    mission.parts(only_attitude.parameters_mas).attitude[:] = mission.parts(regenerated.parameters_mas).attitude
    before, after = (
        linearise(
            mission, each, shard, astrometry_of(shard.sources), np.full(len(shard.sources), 1.6)
        ).along.residual_mas
        for each in (shaken.instrument, only_attitude)
    )
    assert after == pytest.approx(before, abs=1e-6)
    assert not np.array_equal(only_attitude.parameters_mas, shaken.instrument.parameters_mas)


def test_the_spline_takes_out_jitter(tmp_path):
    # A noise model would take up what is the same at all times, and leave no attitude noise to measure by.
    config = {"simulation": {"sources": 2000, "attitude_noise_mas": 0.3}, **PAPERS_WEIGHTS}
    run = simulated_run(tmp_path / "with", config)
    without = InMemoryRun(
        run.delivery.folder, load_settings(config | {"corrective": {"enabled": False}, "solver": {"tolerance_uas": 10}})
    )
    noise_mas, full_noise_mas = (np.median(each.mission.noise.bins["noise_al"]) for each in (run, without))
    bright = run.sources["phot_g_mean_mag"] < 13
    assert len(run.mission.corrective.clanks) < 10
    # The 30 s spline follows a little of it.
    assert 0.22 < full_noise_mas < 0.3
    assert noise_mas < full_noise_mas / 2
    assert run.scatter_over_photon_noise(bright) < without.scatter_over_photon_noise(bright)


def test_the_bright_stars_own_noise_is_not_taken_for_the_attitudes(tmp_path):
    run = simulated_run(tmp_path, {"simulation": {"sources": 3000, "unmodelled_noise": True}, **PAPERS_WEIGHTS})
    assert np.median(run.mission.noise.bins["noise_al"]) == pytest.approx(0.15, abs=0.03)
    at_15 = np.abs(run.sources["phot_g_mean_mag"] - 15) < 0.5
    assert np.nanmedian(run.solutions["parallax_error"][at_15]) == pytest.approx(0.038, rel=0.15)  # Table B.1


def test_a_quiet_mission_gets_no_correction_and_no_noise(small_run):
    assert small_run.mission.corrective.is_zero
    assert len(small_run.mission.corrective.hits) == 0
    assert np.mean(small_run.mission.noise.bins["noise_al"] > 0) < 0.02


@pytest.mark.parametrize(
    "simulation",
    [
        {"sources": 100, "scale": 0.01},
        {"sources": 1000, "unmodelled_noise": True, "outlier_share": 0.05},
        {"sources": 1000, "attitude_error_mas": 300, "calibration": 20},
    ],
    ids=["thin", "noisy", "far off"],
)
def test_poor_data_are_not_taken_for_clanks_or_hits(tmp_path, simulation):
    settings = load_settings({"simulation": simulation})
    corrective = Ingestion(agis.simulate(tmp_path, config={"simulation": simulation}), settings).mission.corrective
    assert len(corrective.clanks) <= 3
    assert len(corrective.hits) == 0
    assert corrective.rest is None
