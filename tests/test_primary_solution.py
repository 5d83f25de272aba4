"""The global solution: against a direct solve, against the truth, and step 6."""

import numpy as np
import pytest
from scipy import linalg, sparse

import agis
from agis.formats.mission_tables import MissionTables
from agis.models.settings import load_settings
from agis.numerics.statistics import robust_scatter
from agis.sky.coordinates import astrometry_of, difference
from agis.solver.carry_over import carried_over
from agis.solver.conjugate_gradients import descend
from agis.solver.equations import linearise
from agis.solver.normal_equations import Lane, NormalEquations, ParameterPrior, weighted_block
from agis.solver.regeneration import FixedSources, Regenerator
from agis.solver.solutions import ERRORS
from agis.solver.source_update import Prior, Weighting, update_sources
from agis.solver.workers import Threads

from .direct import instrument_matrix, source_matrix
from .support import SMALL, InMemoryRun, converge, ingest, quietly

TINY = {
    "simulation": {"sources": 200, "scale": 0.0005},
    "attitude": {"knot_interval_s": 300, "prior_mas": 5},
    "spin": {"harmonics": 2, "field_degree": 1},
    "calibration": {
        "effects": [
            {"name": "al", "direction": "al", "time_axis": "fine", "basis": [[0, 0], [1, 0]]},
            {"name": "colour", "direction": "al", "time_axis": "coarse", "basis": [[0, 0]], "factor": "colour"},
            {"name": "ac", "direction": "ac", "time_axis": "coarse", "basis": [[0, 0]], "per": ["window_class"]},
        ]
    },
}


def test_the_iterative_solution_equals_a_direct_least_squares_one(tmp_path):
    settings = load_settings(TINY)
    _, mission, shards = ingest(agis.simulate(tmp_path, config=TINY), settings)
    lanes, source_rows, instrument_rows, residuals, weights, first_corrections = [], [], [], [], [], []
    for shard in shards:
        well_observed = np.bincount(shard.observations.source, minlength=len(shard.sources)) > 150
        shard = shard.with_sources(well_observed & np.isfinite(shard.sources["nu_eff"]))
        start = mission.nominal_solution(), shard, astrometry_of(shard.sources), shard.sources["nu_eff"]
        both = linearise(mission, *start)
        update = update_sources(both[0].source, both[1].source, Prior.none(len(shard.sources), 5), Weighting.GIVEN)
        lanes.append(Lane([weighted_block(both, (update.along, update.across), fixed_sources=False)], []))
        first_corrections.append(update.correction)
        source_rows.append(sparse.vstack([source_matrix(rows) for rows in both]))
        instrument_rows += [instrument_matrix(mission, rows) for rows in both]
        residuals += [rows.source.residual_mas for rows in both]
        weights += [1 / rows.source.variance_mas2 for rows in both]

    prior = ParameterPrior.weak(mission, settings)
    equations = NormalEquations(mission, Threads(2), lanes, prior, np.zeros(mission.n_parameters))
    descent = descend(equations, lambda product: 1000 * np.sqrt(product.parallax_square_mas2), 1e-7, 2000, quietly)
    sources_mas = np.concatenate(first_corrections) + equations.source_response(descent.step_mas)

    # All unknowns at once, with the constraints as Lagrange multipliers.
    design = sparse.hstack([sparse.block_diag(source_rows), sparse.vstack(instrument_rows)], format="csr")
    weighted = design.T * np.concatenate(weights)
    normal = (weighted @ design).toarray() + np.diag(np.r_[np.zeros(sources_mas.size), prior.weight])
    constraints = np.zeros((mission.calibration.constraints().shape[0], len(normal)))
    constraints[:, sources_mas.size :][:, mission.calibration_range] = mission.calibration.constraints().toarray()
    bordered = np.block([[normal, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    direct = linalg.solve(bordered, np.r_[weighted @ np.concatenate(residuals), np.zeros(len(constraints))])

    assert descent.settled
    assert np.abs(sources_mas).max() > 3
    assert sources_mas.ravel() == pytest.approx(direct[: sources_mas.size], abs=1e-4)
    assert descent.step_mas == pytest.approx(direct[sources_mas.size : len(normal)], abs=1e-3)


def test_noise_free_data_give_back_the_truth_to_a_microarcsecond(tmp_path):
    # A jump can only be placed between two monitor samples, and interlopers are noise too.
    clean = dict.fromkeys(("noise", "outlier_share", "binary_share", "interloper_share", "basic_angle_jumps"), 0)
    config = {"simulation": {"sources": 2000, **clean}}
    run = InMemoryRun(agis.simulate(tmp_path, config=config), load_settings(config))
    solved = run.solutions["astrometric_params_solved"] == 31
    assert solved.mean() > 0.95
    # A source seen in one short season magnifies the pull of the weak priors, as it would any noise.
    sparse_sources, worst_mas = run.true("kind") == "sparse", np.abs(run.errors_mas()).max(axis=1)
    assert worst_mas[solved & ~sparse_sources].max() < 1e-3
    assert (worst_mas / run.solutions["astrometric_sigma5d_max"])[solved & sparse_sources].max() < 0.05
    assert run.solutions["astrometric_pseudo_colour"][solved] == pytest.approx(run.true("nu_eff")[solved], abs=1e-3)


def test_noisy_data_give_honest_errors_and_find_the_binaries(small_run):
    solutions, kind = small_run.solutions, small_run.true("kind")
    single = (solutions["astrometric_params_solved"] == 31) & np.isin(kind, ["star", "quasar"])
    normalised = small_run.errors_mas()[single, 2] / solutions["parallax_error"][single]
    assert 0.9 < robust_scatter(normalised) < 1.25
    bright = small_run.sources["phot_g_mean_mag"] < 15
    assert solutions["astrometric_excess_noise"][single & bright].max() < 0.2
    assert solutions["astrometric_excess_noise"][(kind == "binary") & bright].min() > 0.2
    fast = kind == "fast"
    assert np.all(
        np.abs(small_run.errors_mas()[fast]) < 8 * np.column_stack([solutions[name][fast] for name in ERRORS])
    )


def test_the_solution_keeps_the_basic_constraints(small_run):
    model = small_run.mission.calibration
    values = small_run.mission.parts(small_run.instrument.parameters_mas).calibration.reshape(model.n_ccds, -1)
    offset = (model.terms["mu_degree"] == 0) & (model.terms["time_degree"] == 0)
    names = np.array([effect.name for effect in model.effects])[model.terms["effect"]]
    along, across = (values[:, offset & (names == name)] for name in ("al_large_scale", "ac_large_scale"))
    assert along.std() > 0.1
    assert along.sum(axis=0) == pytest.approx(0, abs=1e-6)
    for fov in (-1, 1):
        assert across[small_run.mission.focal_plane.ccds["fov"] == fov].sum(axis=0) == pytest.approx(0, abs=1e-6)


def test_the_stopping_rule_leaves_under_a_microarcsecond(small_run):
    strict = load_settings({"solver": {"tolerance_uas": 0.01, "simple_iterations": 0}})
    further, _ = converge(small_run.primary_solver(strict, small_run.workers), small_run.state)
    change_uas = 1000 * difference(further.astrometry, small_run.state.astrometry)
    assert np.sqrt(np.mean(change_uas[:, 2] ** 2)) < 1


def test_the_number_of_workers_changes_no_bit(small_run):
    one, three = (
        small_run.primary_solver(small_run.settings, Threads(n)).run_pass(small_run.state, 2, quietly)[0]
        for n in (1, 3)
    )
    assert np.array_equal(one.astrometry, three.astrometry)
    assert np.array_equal(one.instrument.parameters_mas, three.instrument.parameters_mas)


def test_a_solution_is_carried_over_to_other_knots_and_granules(small_run):
    run, tables = small_run, MissionTables.of(small_run.delivery)
    timeline = tables.manifest.timeline
    longer = timeline.model_copy(update={"precession": (*timeline.precession, timeline.precession[-1] + 10**15)})
    tables = tables._replace(manifest=tables.manifest.model_copy(update={"timeline": longer}))
    mission = tables.mission(load_settings({"attitude": {"knot_interval_s": 25}})).with_basic_angle(
        run.mission.basic_angle
    )
    assert not mission.has_parameters_of(run.mission)
    start = carried_over(run.mission, run.instrument, mission)

    shard = run.shards[0].with_observations(timeline.is_regular(run.shards[0].observations.time_ns))
    sources = shard, astrometry_of(shard.sources), np.full(len(shard.sources), 1.5)
    before, now = (
        linearise(*each, *sources)[0].source.residual_mas for each in ((run.mission, run.instrument), (mission, start))
    )
    assert np.median(np.abs(now - before)) < 0.01
    assert mission.calibration.constraints() @ mission.parts(start.parameters_mas).calibration == pytest.approx(
        0, abs=1e-6
    )


def test_step_6_brings_the_excluded_interval_down_to_the_noise(tmp_path):
    config = {"simulation": SMALL["simulation"] | {"sources": 2000, "binary_share": 0}}
    run = InMemoryRun(agis.simulate(tmp_path, config=config), load_settings(config))
    mission = run.mission
    parts = zip(run.shards, run.by_shard(run.selection.is_primary), run.by_shard(run.solutions), strict=True)
    fixed = [
        FixedSources(
            shard.with_sources(keep, mission.manifest.timeline.is_excluded(shard.observations.time_ns)), own[keep]
        )
        for shard, keep, own in parts
    ]
    solver = Regenerator(mission, run.instrument, [lambda each=each: each for each in fixed], run.settings, run.workers)
    regenerated, _ = converge(solver, run.instrument)

    def scatter(instrument, direction):
        rows = [
            linearise(mission, instrument, shard, astrometry_of(own), own["nu_eff_used"])[direction].source
            for shard, own in fixed
        ]
        return robust_scatter(np.concatenate([each.residual_mas / np.sqrt(each.variance_mas2) for each in rows]))

    assert scatter(run.instrument, 0) > 20
    assert 0.9 < scatter(regenerated, 0) < 1.1
    assert 0.8 < scatter(regenerated, 1) < 1.1
    regular = ~mission.is_excluded_segment[mission.knots.segment_of_coefficient]
    before, after = (mission.parts(each.parameters_mas) for each in (run.instrument, regenerated))
    assert np.array_equal(before.attitude[regular], after.attitude[regular])
    assert np.array_equal(before.spin, after.spin)
    assert not np.array_equal(before.calibration, after.calibration)
