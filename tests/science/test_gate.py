"""Each check of the publication gate passes a sound solution, and refuses the fault that it is there for."""

from dataclasses import replace

import numpy as np
import pytest

from agis.instrument.noise_model import STRETCH, NoiseModel
from agis.kinds.summaries import PrimarySolved
from agis.settings.solution import GateOptions, SolutionOptions
from agis.sky.coordinates import PARAMETERS, astrometry_of
from agis.sky.frame import Frame, rotation_design
from agis.solver.decisions import data_checks
from agis.solver.decisions.frame_checks import bright_frame_check, frame_checks
from agis.solver.decisions.gate import quasar_checks
from agis.solver.decisions.selection import is_held_out
from agis.solver.equations.linearising import linearise
from agis.solver.global_solution.quasars import VLBI_QUASAR
from agis.solver.primary import PrimaryState
from agis.solver.scrutiny.bright_frame import BrightFrame
from agis.solver.scrutiny.remedies import missing_effect
from agis.solver.scrutiny.search import Pattern
from agis.solver.surveying import find_faults, predict_held_out

LIMITS = GateOptions()


def failing(checks):
    assert all("(gate." in each.finding or "cannot be tested" in each.finding for each in checks if not each.passed)
    return [each.name for each in checks if not each.passed]


@pytest.fixture
def quasars(small_run):
    anchors = small_run.anchors
    rows = (anchors.object_type > 0) & (small_run.solutions["astrometric_params_solved"] == 31)
    return small_run.published[rows], anchors.take(rows)


def test_the_gate_sees_a_zero_point_and_a_spin(quasars):
    sound, shifted, spinning = (quasars[0].copy() for _ in range(3))
    shifted["parallax"] += 0.2
    turned = Frame(np.zeros(3), np.array([0, -0.15, 0])).turn(astrometry_of(sound))
    for name, values in zip(PARAMETERS, turned.T, strict=True):
        spinning[name] = values
    found = [failing(quasar_checks(each, LIMITS)) for each in (sound, shifted, spinning)]
    assert found == [[], ["quasar parallax"], ["quasar spin"]]


def test_held_out_quasars_show_a_frame_that_its_own_fit_cannot(quasars):
    (sound, anchors), rng, options = quasars, np.random.default_rng(0), SolutionOptions()
    assert not failing(frame_checks(sound, anchors, options))
    off, restless = sound.copy(), sound.copy()
    off["dec"] += rng.normal(0, 1.5, len(off)) / 3.6e6
    restless["pmra"] += rng.normal(0, 2, len(off))
    assert failing(frame_checks(off, anchors, options)) == ["frame orientation"]
    assert failing(frame_checks(restless, anchors, options)) == ["frame spin"]
    few = np.cumsum(anchors.object_type == VLBI_QUASAR) * (anchors.object_type == VLBI_QUASAR) < 4
    assert failing(frame_checks(sound[few], anchors.take(few), options)) == ["frame orientation"]


def test_a_spin_of_the_bright_window_class_is_measured(small_run):
    """The bright windows' observations are moved as if their stars spun, which no quasar can show."""
    spin, solver, state = np.array([0, 0.3, 0]), small_run.solver, small_run.state

    def turned(load, astrometry):
        shard = load(small_run.mission)
        seen, nu_eff = shard.observations, shard.sources["nu_eff"]
        design = linearise(small_run.mission, state.instrument, shard, astrometry, nu_eff).along.design
        motion = (rotation_design(astrometry) @ spin)[seen.source]
        shift_mas = np.sum(design[3:].T * motion, axis=1) * (seen.window_class == 0)
        later_ns = np.round(shift_mas / (60e-6 * small_run.mission.manifest.instrument.scale**0.5)).astype(np.int64)
        return lambda _: shard._replace(observations=seen._replace(time_ns=seen.time_ns + later_ns))

    sound = small_run.faults.bright_frame
    spun = find_faults(replace(solver, shards=[turned(*each) for each in solver.items(state)]), state).bright_frame
    change = np.subtract(spun.spin_mas_per_year, sound.spin_mas_per_year)
    assert np.abs(change) == pytest.approx(spin, abs=0.05)
    assert [bright_frame_check(each, [], LIMITS).passed for each in (sound, spun)] == [True, False]


def test_an_untied_bright_frame_is_said_to_be_so_and_judged_by_the_draws():
    loose, firm = (bright_frame_check(BrightFrame(500, 0, [], []), [drawn] * 6, LIMITS) for drawn in (0.14, 0.01))
    assert "Nothing ties" in firm.finding and firm.passed and not loose.passed


def test_held_out_stars_show_an_instrument_that_does_not_predict_them(small_run):
    solver, state = small_run.solver, small_run.state
    held_out = is_held_out(small_run.sources["source_id"], small_run.settings.selection.held_out_share)
    assert held_out.any() and not (held_out & small_run.is_primary & (small_run.true("kind") == "star")).any()
    noise_mas = np.random.default_rng(0).normal(0, 0.03, small_run.mission.n_parameters)
    overfitted = state.instrument._replace(parameters_mas=state.instrument.parameters_mas + noise_mas)
    bands = (predict_held_out(solver, PrimaryState(each, state.astrometry)) for each in (state.instrument, overfitted))
    assert [data_checks.held_out_stars_check(each, LIMITS).passed for each in bands] == [True, False]


def test_the_shares_of_outliers_parallaxes_time_and_monitor_have_limits(small_run):
    mission, g_mag, thinned = small_run.mission, small_run.sources["phot_g_mean_mag"], small_run.solutions.copy()
    thinned["astrometric_params_solved"][::4] = 3
    lost = np.zeros(len(mission.focal_plane.ccds) // 3, STRETCH)
    lost["start_tcb"], lost["end_tcb"] = mission.span_ns[0]

    def checks(outliers, coverage, solutions, set_aside, missing_share):
        return [
            data_checks.outlier_check(outliers, LIMITS),
            data_checks.monitor_check(coverage, LIMITS),
            data_checks.five_parameter_check(
                data_checks.count_well_observed(solutions, g_mag, SolutionOptions()), SolutionOptions()
            ),
            data_checks.lost_time_check(mission.with_noise_model(NoiseModel(set_aside=set_aside)), LIMITS),
            data_checks.missing_effect_check(
                found := [Pattern("colour", 900, 28, True, 0.02, missing_share)],
                missing_effect(found, PrimarySolved.effect_columns),
                LIMITS,
            ),
        ]

    assert not failing(checks(0.004, 0.99, small_run.solutions, lost[:1], 0.001))
    assert len(failing(checks(0.3, 0.1, thinned, lost, 0.2))) == 5


def test_a_large_change_from_the_published_run_is_refused(small_run):
    before = small_run.published[small_run.solutions["astrometric_params_solved"] == 31]
    now = before.copy()
    now["pmdec"] += 4 * now["pmdec_error"]
    assert data_checks.change_check(before, before[::2], 7, LIMITS).passed
    refused = data_checks.change_check(now, before, 7, LIMITS)
    assert not refused.passed and "run 7, `pmdec`" in refused.finding
