"""The basic angle's corrections, the effects that DR2 left out, and the realistic simulator."""

import numpy as np
import pytest

import agis
from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, MAS_PER_RAD
from agis.instrument.mission import InstrumentSolution
from agis.kinds.centroids.pointing import pointing
from agis.kinds.registry import open_delivery
from agis.numerics import intervals
from agis.settings.file import load_settings
from agis.simulation.simulate import true_mission
from agis.sky.coordinates import PARALLAX, astrometry_of, directions
from agis.sky.source_model import Motions
from agis.solver.equations.linearising import linearise

from ..support import read_columns, simulated_run

BEYOND_DR2 = {
    "simulation": {"sources": 4000, "acceleration_mas_per_year": 0.1, "table_3_corrections": True},
    "calibration": {"extra_effects": ["al_ac_rate", "al_pixel_column"], "column_bins": 8},
    "quasars": {"acceleration": True},
}


def true_parts(config):
    settings = load_settings(config)
    true = true_mission(settings.simulation, settings)
    return true.mission.parts(true.instrument.parameters_mas)


def test_the_corrections_of_table_3_are_recovered_within_their_errors(beyond):
    mission = beyond.mission
    basic_angle = np.array([term.fov == 0 for term in mission.spin.terms])
    true_mas = true_parts(BEYOND_DR2).spin
    chi = (mission.parts(beyond.instrument.parameters_mas).spin - true_mas) / beyond.state.global_error_mas
    assert basic_angle.sum() == 31
    assert true_mas[basic_angle][:3] == pytest.approx([-0.02542, -0.02338, 0.03446])
    assert np.mean(chi[basic_angle] ** 2) < 2
    assert 0.7 < np.mean(chi[~basic_angle] ** 2) < 2


def test_an_unmonitored_cosine_becomes_a_zero_point(tmp_path):
    run = simulated_run(tmp_path, {"simulation": {"sources": 3000, "unmonitored_cos_mas": -0.033}})
    bright = (run.solutions["astrometric_params_solved"] == 31) & (run.sources["phot_g_mean_mag"] < 16)
    assert np.median(run.errors_mas()[bright, PARALLAX]) == pytest.approx(-0.029, abs=0.003)


@pytest.fixture(scope="module")
def beyond(tmp_path_factory):
    return simulated_run(tmp_path_factory.mktemp("beyond"), BEYOND_DR2)


def effect_values(run, values, name):
    model = run.mission.calibration
    return values.reshape(model.n_ccds, -1)[:, model.terms["effect"] == [e.name for e in model.effects].index(name)]


def test_the_effects_that_dr2_left_out_are_recovered(beyond):
    both = true_parts(BEYOND_DR2).calibration, beyond.mission.parts(beyond.instrument.parameters_mas).calibration
    true, found = (effect_values(beyond, each, "al_ac_rate") for each in both)
    assert found.mean() == pytest.approx(true.mean(), abs=0.01)
    assert np.corrcoef(true[:, 0], found[:, 0])[0, 1] > 0.8
    # The smooth part across a CCD belongs to other effects.
    true, found = (np.diff(effect_values(beyond, each, "al_pixel_column"), 3).ravel() for each in both)
    assert np.corrcoef(true, found)[0, 1] > 0.6


def test_the_acceleration_is_measured_and_left_in(beyond):
    spin = beyond.state.alignment.spin
    assert np.all(np.abs(spin.rotation[3:] - 0.1 * np.array(GALACTIC_CENTRE)) < 4 * spin.error[3:])
    assert spin.error[3:].max() < 0.015


def test_the_factor_ac_rate_is_the_rate_of_zeta(beyond):
    mission = beyond.mission
    shard = beyond.shards[0].with_sources(np.arange(len(beyond.shards[0].sources)) < 20)
    shard = shard.with_observations(mission.timeline.is_regular(shard.observations.time_ns))
    astrometry, nominal, unit = astrometry_of(shard.sources), mission.nominal_solution(), np.zeros(mission.n_parameters)
    mission.parts(unit).calibration[:] = mission.calibration.per_parameter(
        [e.name == "al_ac_rate" for e in mission.calibration.effects]
    )
    before, after = (
        linearise(mission, each, shard, astrometry, np.full(20, 1.6)).along.residual_mas
        for each in (nominal, InstrumentSolution(unit, nominal.frame))
    )
    motions, time_ns = Motions.of(astrometry, np.zeros(20), mission.manifest.epoch_ns), shard.observations.time_ns
    early, late = (
        pointing(mission, nominal, motions, shard.observations._replace(time_ns=time_ns + lag)).zeta_rad
        for lag in (0, 10**8)
    )
    assert after - before == pytest.approx(MAS_PER_RAD * (late - early) / 0.1 / 173, abs=0.01)
    assert 0.95 < np.abs(after - before).max() < 1.1


def test_an_unknown_effect_is_refused_by_name():
    with pytest.raises(
        agis.InputError, match="there is no effect 'al_rate'; declare it, or name one of al_large_scale"
    ):
        load_settings({"calibration": {"extra_effects": ["al_rate"]}})
    with pytest.raises(agis.InputError, match="same name"):
        load_settings({"calibration": {"extra_effects": ["al_gate"]}})


def test_the_simulator_takes_the_real_orbit_and_gaps_and_crowds_the_galactic_plane(real_data, tmp_path):
    (tmp_path / "files").symlink_to(real_data / "scanning")
    (tmp_path / "real.toml").write_text(
        '[simulation]\nsources = 600\nsky = "galaxy"\ndead_time_share = 0.05\n'
        'orbit_file = "files/gaia.eph"\ngap_file = "files/astrometric_gaps_gaiadr2_08252020.csv"'
    )
    delivery = open_delivery(agis.simulate(tmp_path, config=tmp_path / "real.toml"))
    timeline, orbit = delivery.manifest.timeline, delivery.orbit()
    assert len(timeline.gaps) > 200
    assert 0.12 < intervals.duration_ns(timeline.gaps_ns) / (timeline.fine[-1] - timeline.fine[0]) < 0.2
    assert not timeline.is_in_gap(read_columns(delivery.observation_files[0])["obs_time_tcb"]).any()
    assert np.isin(orbit.values[:, 0], np.loadtxt(real_data / "scanning" / "gaia.eph")[:, 1]).all()
    assert np.mean(np.abs(directions(next(delivery.source_batches())) @ GALACTIC_POLE) < 0.2) > 0.4
