"""The observation equations: against the delivery format written out plainly, and against finite differences."""

import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from agis import simulate
from agis.constants import MAS_PER_RAD, NS_PER_YEAR, RAD_PER_MAS
from agis.forecast import satellite
from agis.instrument.calibration import CalibrationModel
from agis.instrument.spin import SpinModel
from agis.settings.effects import TABLE_2, CalibrationOptions
from agis.settings.file import load_settings
from agis.settings.solution import SpinOptions
from agis.sky import ephemeris
from agis.sky.coordinates import astrometry_of, corrected
from agis.solver.equations.linearising import colour_partials, linearise
from benchmarks.matrices import matrices_of, tabulated

from ..support import ingest
from ..unit.test_source_model import erfa_proper_direction


class Case:
    """Some sources of the small mission, with the two fast stars and the one at the pole."""

    def __init__(self, run):
        self.run, self.mission, self.instrument = run, run.mission, run.instrument
        solved = (run.solutions["astrometric_params_solved"] == 31) & np.isfinite(run.sources["nu_eff"])
        special = (run.true("kind") == "fast") | (run.sources["dec"] > 89.99)
        keep = run.by_shard(special | (solved & (np.arange(len(solved)) % 25 == 0)))
        self.parts = [
            (shard.with_sources(own), astrometry_of(solutions[own]), solutions["nu_eff_used"][own])
            for shard, solutions, own in zip(run.shards, run.by_shard(run.solutions), keep, strict=True)
        ]

    def equations(self, correction=0.0, colour=0.0, step=0.0):
        instrument = self.instrument._replace(parameters_mas=self.instrument.parameters_mas + step)
        return [
            linearise(
                self.mission, instrument, shard, corrected(astrometry, 0 * astrometry + correction), nu_eff + colour
            )
            for shard, astrometry, nu_eff in self.parts
        ]

    def fall_of_residuals(self, **change):
        ahead, behind = (
            np.concatenate(
                [
                    rows.residual_mas
                    for each in self.equations(**{name: sign * by for name, by in change.items()})
                    for rows in each[:2]
                ]
            )
            for sign in (1, -1)
        )
        return (behind - ahead) / 2


@pytest.fixture(scope="module")
def case(small_run):
    return Case(small_run)


@pytest.mark.parametrize("parameter", range(5), ids=["ra", "dec", "parallax", "pmra", "pmdec"])
def test_source_partials_agree_with_finite_differences(case, parameter):
    partial = np.concatenate([rows.design[parameter] for each in case.equations() for rows in each[:2]])
    difference = case.fall_of_residuals(correction=100 * np.eye(5)[parameter]) / 100
    assert np.abs(partial).max() > 0.5
    assert partial == pytest.approx(difference, abs=5e-7)
    rounded = [matrices_of(case.mission, each, rounded_sources=True).source for each in case.equations()]
    assert np.concatenate([each.data[parameter::5] for each in rounded]) == pytest.approx(partial, abs=2e-4)


def test_the_colour_partial_agrees_with_finite_differences(case):
    partial = [slope for each in case.equations() for slope in colour_partials(case.mission, case.instrument, each)]
    assert np.concatenate(partial) == pytest.approx(case.fall_of_residuals(colour=0.1) / 0.1, abs=1e-4)


@pytest.mark.parametrize("group", ["x", "y", "z", "spin", *(effect.name for effect in TABLE_2)])
def test_instrument_partials_agree_with_finite_differences(case, group):
    mission = case.mission
    chosen = np.zeros(mission.n_parameters, dtype=bool)
    parts = mission.parts(chosen)
    parts.attitude[:] = np.array(["x", "y", "z"]) == group
    parts.calibration[:] = mission.calibration.per_parameter([effect.name == group for effect in TABLE_2])
    parts.spin[:] = group == "spin"
    step = 10 * np.random.default_rng(0).normal(size=len(chosen)) * chosen
    predicted = np.concatenate(
        [matrices_of(mission, each).instrument @ tabulated(mission, step) for each in case.equations()]
    )
    assert np.abs(predicted).max() > 1
    assert predicted == pytest.approx(case.fall_of_residuals(step=step), abs=2e-4 * np.abs(predicted).max())


def legendre(degree, fraction):
    return Legendre.basis(degree, domain=[0, 1])(fraction)


def plain_calibration_mas(mission, parameters, direction, line, observation, nu_eff, g_mag):
    """Eq. 7 of the paper for one observation, by searching the labelled parameters."""
    model, instrument = mission.calibration, mission.manifest.instrument
    ccd = np.flatnonzero(
        mission.focal_plane.ccds[["fov", "ccd_row", "ccd_strip"]] == line[["fov", "ccd_row", "ccd_strip"]]
    )
    own = {"gate": line["gate"], "window_class": observation.window_class}
    own["stitch_block"] = sum(edge <= observation.mu for edge in instrument.stitch_edges)
    total = 0.0
    for term, value in zip(model.terms, parameters.reshape(model.n_ccds, -1)[ccd[0]], strict=True):
        effect = model.effects[term["effect"]]
        in_granule = term["start_ns"] <= observation.time_ns < term["end_ns"]
        if effect.direction == direction and in_granule and all(term[name] == own[name] for name in effect.per):
            time_fraction = (observation.time_ns - term["start_ns"]) / (term["end_ns"] - term["start_ns"])
            basis = legendre(term["mu_degree"], (observation.mu - 13.5) / 1966) * legendre(
                term["time_degree"], time_fraction
            )
            total += value * basis * {None: 1, "colour": nu_eff - 1.6, "magnitude": g_mag - 13}[effect.factor]
    return total


def plain_spin_mas(mission, parameters, line, zeta_deg, omega, years):
    """Eqs. 9 and 10 and δΓ of the paper for one observation, at 1 au."""
    field = mission.focal_plane.lines[mission.focal_plane.lines["fov"] == line["fov"]]
    eta_fraction = np.interp(line["eta"], [field["eta"].min(), field["eta"].max()], [0, 1])
    zeta_fraction = np.interp(zeta_deg, [field["zeta_at_mu_min"].min(), field["zeta_at_mu_max"].max()], [0, 1])
    total = 0.0
    for term, value in zip(mission.spin.terms, parameters, strict=True):
        wave = value * getattr(np, term.function)(term.harmonic * omega)
        if term.fov == 0:
            total += line["fov"] / 2 * wave * years**term.time_degree
        elif term.fov == line["fov"]:
            total += wave * legendre(term.eta_degree, eta_fraction) * legendre(term.zeta_degree, zeta_fraction)
    return total


def test_residuals_are_what_the_delivery_format_says(case):
    mission, (shard, astrometry, nu_eff) = case.mission, case.parts[0]
    shard = shard.with_observations(
        np.isfinite(shard.observations.error_ac_mas) & (shard.observations.transit_id % 17 == 0)
    )
    shard = shard.with_observations(mission.manifest.timeline.is_regular(shard.observations.time_ns))
    observations, parts = shard.observations, mission.parts(case.instrument.parameters_mas)
    time_ns, source = observations.time_ns, observations.source
    years = (time_ns - mission.manifest.epoch_ns) / NS_PER_YEAR

    orbit = case.run.delivery.orbit()
    observer = make_interp_spline((orbit.time_ns - time_ns[0]) / 1e9, orbit.values, k=5)((time_ns - time_ns[0]) / 1e9)
    direction = erfa_proper_direction(astrometry[source], shard.sources["radial_velocity"][source], time_ns, observer)
    orientation, spin = case.instrument.frame
    attitude = (
        Rotation.from_rotvec(RAD_PER_MAS * (orientation + years[:, None] * spin))
        * Rotation.from_quat(mission.start_attitude.at(time_ns))
        * Rotation.from_rotvec(RAD_PER_MAS * (mission.knots.basis(time_ns) @ parts.attitude))
    )
    v = attitude.inv().apply(direction)
    sun = attitude.inv().apply(ephemeris.body_states(time_ns)[:, ephemeris.SUN, :3] - observer[:, :3])
    omega, irradiance = np.arctan2(-sun[:, 1], sun[:, 0]), 1 / np.sum(sun**2, axis=1)
    widening_mas = mission.basic_angle.offset_mas(time_ns, years, mission.sun_geometry(time_ns))

    along, across, _, _ = linearise(mission, case.instrument, shard, astrometry, nu_eff)
    assert len(time_ns) > 30
    for i, line in enumerate(mission.focal_plane.lines[observations.line]):
        one = line, observations.take(i), nu_eff[source[i]], shard.sources["phot_g_mean_mag"][source[i]]
        zeta_deg = np.interp(observations.mu[i], [13.5, 1979.5], [line["zeta_at_mu_min"], line["zeta_at_mu_max"]])
        eta_rad = np.arctan2(v[i, 1], v[i, 0]) - line["fov"] * np.radians(106.5) / 2
        expected_al = (
            MAS_PER_RAD * (np.radians(line["eta"]) - eta_rad)
            + plain_calibration_mas(mission, parts.calibration, "al", *one)
            + plain_spin_mas(mission, parts.spin, line, zeta_deg, omega[i], years[i]) * irradiance[i]
            + line["fov"] * widening_mas[i] / 2
        )
        expected_ac = MAS_PER_RAD * (np.radians(zeta_deg) - np.arcsin(v[i, 2]))
        expected_ac += plain_calibration_mas(mission, parts.calibration, "ac", *one)
        assert along.residual_mas[i] == pytest.approx(expected_al, abs=1e-4)
        assert across.residual_mas[i] == pytest.approx(expected_ac, abs=1e-4)


def test_the_longest_transits_that_get_a_parabola_lose_nothing_by_it(tmp_path):
    """An observation that is a transit of its own lies on an anchor, where nothing is interpolated."""
    config = {"simulation": {"sources": 200, "scale": 0.0112, "granules": 0.002}}
    _, mission, (shard, _) = ingest(simulate(tmp_path, config=config), load_settings(config))
    alone = shard._replace(observations=shard.observations._replace(transit_id=np.arange(len(shard.observations.mu))))
    together, apart = (
        linearise(mission, mission.nominal_solution(), each, astrometry_of(each.sources), np.full(100, 1.5))
        for each in (shard, alone)
    )
    reach_s = together.instrument.bundles["half_years"] * NS_PER_YEAR / 1e9
    assert 1700 < np.median(reach_s) <= reach_s.max() < 1800
    for own, exact in zip(together[:2], apart[:2], strict=True):
        assert own.residual_mas == pytest.approx(exact.residual_mas, abs=1e-6, rel=0)
        assert own.design == pytest.approx(exact.design, abs=5e-7)


def test_the_declarations_give_the_papers_parameter_counts():
    model = CalibrationModel(CalibrationOptions(), satellite.focal_plane(1.0), satellite.manifest("DR2", 1.0))
    per_effect = model.n_ccds * np.bincount(model.terms["effect"])
    assert per_effect.tolist() == [120_528, 178_560, 10_416, 15_624, 10_416, 6_944, 13_888, 10_416, 15_624, 10_416]
    assert (per_effect[:5].sum(), per_effect[5:].sum()) == (335_544, 57_288)
    assert SpinModel(SpinOptions()).size == 319
