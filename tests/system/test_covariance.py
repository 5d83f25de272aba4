"""The covariance between sources, through the commands, against the inverse of the whole normal matrix."""

import json
import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import tomli_w
from scipy import linalg, sparse

from agis import InputError, simulate, source_covariance
from agis.instrument.observations import Observations, Shard
from agis.settings.file import load_settings
from agis.sky.coordinates import PARALLAX, astrometry_of, directions
from agis.sky.frame import rotation_design
from agis.solver.equations.linearising import linearise
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.sources.solutions import ERRORS
from benchmarks.matrices import matrices_of

from ..support import ingest, read_columns

SHARED_MAS = 0.1
SOUND = dict.fromkeys(("outlier_share", "binary_share", "sparse_share", "duplicate_pairs"), 0)
INVERTIBLE = {
    "simulation": {"sources": 800, "quasar_share": 0.2, "transit_noise_mas": SHARED_MAS, **SOUND},
    "attitude": {"knot_interval_s": 45},
    "spin": {"harmonics": 2},
    "storage": {"sources_per_shard": 300},
    "calibration": {
        "effects": [
            {"name": "al", "direction": "al", "time_axis": "fine", "basis": [[0, 0], [1, 0]]},
            {"name": "ac", "direction": "ac", "time_axis": "mission", "basis": [[0, 0]]},
            {"name": "colour", "direction": "al", "time_axis": "mission", "basis": [[0, 0]], "factor": "colour"},
        ]
    },
}


@pytest.fixture(autouse=True)
def in_the_home(agis):
    with patch.dict(os.environ, agis.variables):
        yield


@pytest.fixture(scope="module")
def drawn(agis, first_run, tmp_path_factory):
    """The catalogue of the run "drawn": the first run once more, withheld so that it displaces nothing."""
    folder = tmp_path_factory.mktemp("covariance")
    (folder / "strict.toml").write_text("gate.max_residual_scatter = 0.5")
    agis("resume", first_run["id"], "--from", "7", "--config", folder / "strict.toml", "--name", "drawn", status=1)
    agis("covariance", "drawn", "--draws", 3)
    agis.here("export", "drawn", folder / "catalogue.parquet")
    return read_columns(folder / "catalogue.parquet")


def _normal_matrix(design, weight, transit):
    """Each transit's shared error is one more unknown with a prior, which is then eliminated."""
    (along,) = np.nonzero(transit >= 0)
    member = sparse.csr_array((weight[along], (np.unique(transit[along], return_inverse=True)[1], along)))
    member.resize(member.shape[0], len(weight))
    coupling = member @ design
    return (design.T * weight) @ design - (coupling.T / (member.sum(axis=1) + SHARED_MAS**-2)) @ coupling


def direct_covariance(delivery, primary_ids):
    """Return the primaries' identifiers and covariance, from the simulation's true noise."""
    settings = load_settings(INVERTIBLE)
    _, mission, (first, second) = ingest(delivery, settings)
    later = second.observations._replace(source=second.observations.source + len(first.sources))
    joined = Observations(*map(np.concatenate, zip(first.observations, later, strict=True)))
    shard = Shard(np.concatenate([first.sources, second.sources]), joined)
    regular = mission.timeline.is_regular(shard.observations.time_ns)
    shard = shard.with_sources(np.isin(shard.sources["source_id"], primary_ids), regular)
    both = linearise(mission, mission.nominal_solution(), shard, astrometry_of(shard.sources), shard.sources["nu_eff"])
    by_source, by_instrument = matrices_of(mission, both)
    spin_tables = np.column_stack([mission.spin.table(unit).ravel() for unit in np.eye(mission.spin.size)])
    to_tables = sparse.block_diag([sparse.eye_array(mission.calibration_range.stop), spin_tables], format="csr")
    design, n = sparse.hstack([by_source, by_instrument @ to_tables], format="csr"), by_source.shape[1]
    weight = 1 / np.r_[both.along.variance_mas2, both.across.variance_mas2]
    transit = np.r_[shard.observations.transit_id, np.full(len(both.measured), -1)]
    normal = _normal_matrix(design, weight, transit).toarray()
    normal[n:, n:] += np.diag(ParameterPrior.weak(mission, settings).weight)

    # The frame is held by the sources as a whole, and the calibration by its basic constraints.
    constraints = np.zeros((6 + mission.calibration.constraints().shape[0], len(normal)))
    constraints[6:, n:][:, mission.calibration_range] = mission.calibration.constraints().toarray()
    precision = 1 / (SHARED_MAS**2 + both.along.variance_mas2[both.along.offsets[:-1]] / 9)
    turns = rotation_design(astrometry_of(shard.sources)) * precision[:, None, None]
    for rows, columns in ((slice(0, 3), slice(0, 2)), (slice(3, 6), slice(3, 5))):
        own = np.zeros((3, n // 5, 5))
        own[:, :, columns] = turns.transpose(2, 0, 1)
        constraints[rows, :n] = own.reshape(3, n)
    bordered = np.block([[normal, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    return shard.sources, linalg.solve(bordered, np.eye(len(bordered), n), assume_a="sym")[:n]


@pytest.mark.errors
def test_the_joint_covariance_is_that_of_a_direct_inverse(agis, tmp_path):
    delivery = simulate(tmp_path, config=INVERTIBLE)
    (tmp_path / "settings.toml").write_text(tomli_w.dumps(INVERTIBLE))
    agis("run", delivery, "--name", "invertible", "--config", tmp_path / "settings.toml")
    agis("covariance", "invertible", "--draws", 64)
    agis.here("export", "invertible", tmp_path / "catalogue.parquet")
    catalogue = read_columns(tmp_path / "catalogue.parquet")
    is_wanted = catalogue["astrometric_primary_flag"] & (catalogue["astrometric_params_solved"] == 31)
    sources, direct = direct_covariance(delivery, catalogue["source_id"][is_wanted])
    found = source_covariance("invertible", sources["source_id"])
    misses = np.sqrt(np.diag(found) / np.diag(direct)) - 1
    assert np.median(np.abs(misses)) < 0.03

    order = np.argsort(catalogue["source_id"])
    rows = order[np.searchsorted(catalogue["source_id"], sources["source_id"], sorter=order)]
    stated = np.column_stack([catalogue[name][rows] for name in ERRORS]).ravel()
    assert np.median(np.abs(stated / np.sqrt(np.diag(direct)) - 1)) < 0.03

    found, direct, sky = found[PARALLAX::5, PARALLAX::5], direct[PARALLAX::5, PARALLAX::5], directions(sources)
    for centre in np.r_[np.eye(3), -np.eye(3)]:
        weight = np.zeros(len(sky))
        neighbours = np.argsort(-sky @ centre)[:100]
        weight[neighbours] = 1 / np.diag(direct)[neighbours]
        error, true_error, alone = np.sqrt([weight @ x @ weight for x in (found, direct, np.diag(np.diag(direct)))])
        assert alone < 0.8 * true_error  # or else this would not test the shared part
        assert error == pytest.approx(true_error, rel=0.2)


def test_sources_and_parameters_come_in_the_order_asked_for(drawn):
    ids = drawn["source_id"][drawn["astrometric_params_solved"] == 31][[700, 3, 350]]
    whole = source_covariance("drawn", ids)
    chosen = [5 * source + parameter for source in (2, 0) for parameter in (4, 2)]
    assert source_covariance("drawn", ids[[2, 0]], ["pmdec", "parallax"]) == pytest.approx(whole[chosen][:, chosen])
    assert np.linalg.eigvalsh(whole).min() > 0
    assert np.ptp(source_covariance("drawn", ids[[1, 1]], "parallax")) == pytest.approx(0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(([12345],), "no five-parameter source 12345"), (([1.0],), "whole numbers"), (([1], "colour"), "must be among")],
)
def test_a_request_that_cannot_be_met_names_the_cause(drawn, arguments, cause):
    with pytest.raises(InputError, match=cause):
        source_covariance("drawn", *arguments)


def test_the_report_gains_the_predicted_angular_covariance(agis, drawn):
    report = agis.json("show", "drawn")["report"]
    figures = json.loads(Path(report).with_suffix(".json").read_text())
    assert "predicted" in json.dumps(figures)
    assert "from 2 to 1,024" in agis("covariance", "drawn", "--draws", 1, status=2)


def test_the_stated_errors_exceed_the_formal_ones_and_agree_with_the_draws(agis, drawn, tmp_path):
    agis.here("export", "drawn", tmp_path / "formal.parquet", "--table", "formal_errors")
    formal, bright = read_columns(tmp_path / "formal.parquet"), drawn["phot_g_mean_mag"] < 13
    bright &= drawn["astrometric_params_solved"] == 31
    assert np.array_equal(formal["source_id"], drawn["source_id"])
    assert np.median((drawn["parallax_error"] / formal["parallax_error"])[bright]) > 1.1
    variance = np.diag(source_covariance("drawn", drawn["source_id"][bright], "parallax"))
    ratio = variance / drawn["parallax_error"][bright] ** 2
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


def test_a_run_without_draws_says_how_to_get_them(first_run):
    with pytest.raises(InputError, match=f"`agis covariance {first_run['id']}` makes them"):
        source_covariance(first_run["id"], [1])
