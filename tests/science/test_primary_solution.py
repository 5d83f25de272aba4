"""The global solution: against a direct solve, against the truth, and step 6."""

import numpy as np
import pytest
from scipy import linalg, sparse

import agis
from agis.formats.store import ScratchStore
from agis.instrument.observations import Shard
from agis.kinds.centroids.carry_over import carried_over
from agis.kinds.centroids.tables import MissionTables
from agis.numerics.statistics import robust_scatter
from agis.parallel.block_store import Budget
from agis.parallel.division import Division
from agis.parallel.workers import Threads
from agis.settings.file import load_settings
from agis.sky.coordinates import astrometry_of, difference
from agis.solver.equations.linearising import linearise
from agis.solver.gathering import loaded
from agis.solver.global_solution.conjugate_gradients import descend
from agis.solver.global_solution.global_errors import global_errors_mas
from agis.solver.global_solution.normal_equations import NormalEquations, weighted
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.precompiling import compile_fits
from agis.solver.sources import source_update, transit_update
from agis.solver.sources.solutions import ERRORS
from agis.solver.sources.source_update import Prior, Weighting, update_sources
from benchmarks.matrices import matrices_of

from ..support import SMALL, converge, ingest, quietly, simulated_run

TINY = {
    "simulation": {"sources": 200, "scale": 0.0005},
    "attitude": {"knot_interval_s": 300, "prior_mas": 5},
    "spin": {"harmonics": 2},
    "calibration": {
        "effects": [
            {"name": "al", "direction": "al", "time_axis": "fine", "basis": [[0, 0], [3, 2]]},
            {"name": "colour", "direction": "al", "time_axis": "coarse", "basis": [[0, 0]], "factor": "colour"},
            {"name": "ac", "direction": "ac", "time_axis": "mission", "basis": [[0, 0]], "per": ["column_bin"]},
        ],
        "column_bins": 3,
    },
}


def test_the_iterative_solution_equals_a_direct_least_squares_one(tmp_path):
    settings = load_settings(TINY)
    _, mission, shards = ingest(agis.simulate(tmp_path, config=TINY), settings)
    items, matrices, residuals, weights = [], [], [], []
    for shard in shards:
        well_observed = np.bincount(shard.observations.source, minlength=len(shard.sources)) > 150
        shard = shard.with_sources(well_observed & np.isfinite(shard.sources["nu_eff"]))
        both = linearise(
            mission, mission.nominal_solution(), shard, astrometry_of(shard.sources), shard.sources["nu_eff"]
        )
        update = update_sources(both.along, both.across, Prior.none(len(shard.sources), 5), Weighting.GIVEN)
        items.append(weighted(both, update.along, update.across, fixed_sources=False))
        matrices.append(matrices_of(mission, both, rounded_sources=True))
        residuals += [update.along.residual_mas, update.across.residual_mas]
        weights += [1 / both.along.variance_mas2, 1 / both.across.variance_mas2]

    prior, start = ParameterPrior.weak(mission, settings), np.zeros(mission.n_parameters)
    equations = NormalEquations(mission, Division(Threads(2)), prior, start, lambda item, _: item, items)
    descent = descend(equations, lambda product: product.parallax_rms_uas, 1e-5, 2000, quietly)

    # All unknowns at once, with the constraints as Lagrange multipliers.
    spin_tables = np.column_stack([mission.spin.table(unit).ravel() for unit in np.eye(mission.spin.size)])
    to_tables = sparse.block_diag([sparse.eye_array(mission.calibration_range.stop), spin_tables], format="csr")
    by_source = sparse.block_diag([each.source for each in matrices])
    design = sparse.hstack([by_source, sparse.vstack([each.instrument for each in matrices]) @ to_tables], format="csr")
    transposed, n = design.T * np.concatenate(weights), by_source.shape[1]
    normal = (transposed @ design).toarray() + np.diag(np.r_[np.zeros(n), prior.weight])
    constraints = np.zeros((mission.calibration.constraints().shape[0], len(normal)))
    constraints[:, n:][:, mission.calibration_range] = mission.calibration.constraints().toarray()
    gauge = np.zeros((6, len(normal)))
    gauge[:, n + 2 : n + mission.calibration_range.start : 3] = equations.preconditioner.gauge.constraints
    constraints = np.vstack([constraints, gauge])
    bordered = np.block([[normal, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    direct = linalg.solve(bordered, np.r_[transposed @ np.concatenate(residuals), np.zeros(len(constraints))])

    assert descent.settled
    response = equations.source_response(descent.step_mas)
    assert np.abs(response).max() > 3
    assert response.ravel() == pytest.approx(direct[:n], abs=1e-4)
    assert descent.step_mas == pytest.approx(direct[n : len(normal)], abs=5e-3)
    true_error_mas = np.sqrt(np.diag(linalg.inv(bordered))[len(normal) - mission.spin.size : len(normal)])
    assert global_errors_mas(mission, equations) == pytest.approx(true_error_mas, rel=0.12)


def test_noise_free_data_give_back_the_truth_to_a_microarcsecond(tmp_path):
    # A jump can only be placed between two monitor samples, and interlopers are noise too.
    clean = dict.fromkeys(("noise", "outlier_share", "binary_share", "interloper_share", "basic_angle_jumps"), 0)
    config = {"simulation": {"sources": 2000, **clean}}
    run = simulated_run(tmp_path, config)
    solved = run.solutions["astrometric_params_solved"] == 31
    assert solved.mean() > 0.95
    # A source seen in one short season magnifies the pull of the weak priors, as it would any noise.
    sparse_sources, worst_mas = run.true("kind") == "sparse", np.abs(run.errors_mas()).max(axis=1)
    assert worst_mas[solved & ~sparse_sources].max() < 1e-3
    assert (worst_mas / run.true("parallax_limit"))[solved & sparse_sources].max() < 0.05
    assert run.solutions["astrometric_pseudo_colour"][solved] == pytest.approx(run.true("nu_eff")[solved], abs=1e-3)


def test_noisy_data_give_honest_errors_and_find_the_binaries(small_run):
    solutions, kind = small_run.published, small_run.true("kind")
    single = (solutions["astrometric_params_solved"] == 31) & np.isin(kind, ["star", "quasar"])
    assert small_run.scatter_over_stated_error() == pytest.approx(1, abs=0.08)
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
    is_single = small_run.true("kind")[small_run.is_primary] != "binary"
    assert np.sqrt(np.mean(change_uas[is_single, 2] ** 2)) < 1


def test_the_number_of_workers_changes_no_bit(small_run):
    one, three = (
        small_run.primary_solver(small_run.settings, Threads(n)).run_pass(small_run.state, 2, quietly)[0]
        for n in (1, 3)
    )
    assert np.array_equal(one.astrometry, three.astrometry)
    assert np.array_equal(one.instrument.parameters_mas, three.instrument.parameters_mas)


def test_equations_that_stream_from_disk_give_the_same_bits(small_run, tmp_path):
    in_memory, half, on_disk = (
        small_run.primary_solver(small_run.settings, Threads(2), budget=Budget(size, tmp_path)).run_pass(
            small_run.state, 2, quietly
        )[0]
        for size in (np.inf, 6e6, 0)
    )
    assert np.array_equal(in_memory.astrometry, half.astrometry)
    assert np.array_equal(in_memory.astrometry, on_disk.astrometry)
    assert list(tmp_path.iterdir()) == []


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
        linearise(*each, *sources).along.residual_mas for each in ((run.mission, run.instrument), (mission, start))
    )
    assert np.median(np.abs(now - before)) < 0.01
    assert mission.calibration.constraints() @ mission.parts(start.parameters_mas).calibration == pytest.approx(
        0, abs=1e-6
    )


def test_step_6_brings_the_excluded_interval_down_to_the_noise(tmp_path):
    config = {"simulation": SMALL["simulation"] | {"sources": 2000, "binary_share": 0}}
    run = simulated_run(tmp_path, config)
    mission, (solver, regenerated, *_) = run.mission, run.regenerated()
    fixed = [(load(mission), own) for load, own in solver.shards]

    def scatter(instrument, direction):
        rows = [
            linearise(mission, instrument, shard, astrometry_of(own), own["nu_eff_used"])[direction]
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


def test_what_is_compiled_beside_a_first_run_is_what_the_run_uses(small_run):
    kernels = transit_update._update_all, source_update._update_all
    used = [set(each.signatures) for each in kernels]
    compile_fits(by_transit=True)
    assert [set(each.signatures) for each in kernels] == used


@pytest.mark.parametrize(("stride", "is_copied"), [(1, False), (3, True)])
def test_primaries_are_copied_only_if_they_are_few_and_have_their_regular_observations(
    small_run, tmp_path, stride, is_copied
):
    chosen, mission = small_run.placed.take(slice(1, None, stride)), small_run.mission
    parts = small_run.bench.gatherer._replace(scratch=ScratchStore(tmp_path)).regular(
        chosen, small_run.settings.storage
    )
    assert any(tmp_path.iterdir()) == is_copied
    whole = Shard.joined(small_run.shards)
    is_chosen = np.isin(whole.sources["source_id"], chosen.sources["source_id"])
    expected = whole.with_sources(is_chosen, mission.timeline.is_regular(whole.observations.time_ns))
    np.testing.assert_equal(Shard.joined([each.load(mission) for each in parts]).observations, expected.observations)
    assert sum(each.n_observations for each in parts) == pytest.approx(len(expected.observations.mu), rel=0.06)


def test_an_extract_stands_in_for_the_store_only_for_its_own_sources(small_run, tmp_path):
    placed, mission, sky = small_run.placed, small_run.mission, small_run.sky
    gatherer = small_run.bench.gatherer._replace(scratch=ScratchStore(tmp_path))
    assert not gatherer.extract(placed.take(slice(None, None, 5)), 20).parts
    extract = gatherer.extract(placed.take(slice(None, None, 12)), 20)
    assert len(extract.parts) > 2

    def read(sky, stride):
        sources, observations, _ = loaded(sky.loads(placed.take(slice(None, None, stride))), mission)
        return sources["source_id"], observations

    without_store = sky._replace(store=ScratchStore(tmp_path / "absent"), extract=extract)
    np.testing.assert_equal(read(without_store, 36), read(sky, 36))
    np.testing.assert_equal(read(sky._replace(extract=extract), 6), read(sky, 6))
    with pytest.raises(OSError, match="is missing"):
        read(without_store, 6)
