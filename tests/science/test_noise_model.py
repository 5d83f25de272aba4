"""Fits by transit: against generalised least squares, and on deliveries whose stated errors are wrong."""

import numpy as np
import pytest
from scipy import linalg

from agis.numerics.statistics import robust_scatter
from agis.settings.file import Settings, load_settings
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import update_by_transit

from ..spoiling import spoiled
from ..support import SMALL, InMemoryRun

CCDS, SHARED_MAS = 9, 0.15


def made_up(n_sources, n_transits, seed=0):
    """Return the equations of sources whose true corrections are zero, and their transits."""
    rng, n = np.random.default_rng(seed), n_sources * n_transits
    design = np.repeat(rng.normal(size=(5, n)), CCDS, axis=1) + rng.normal(0, 0.01, (5, CCDS * n))
    error_mas = rng.uniform(0.05, 0.1, CCDS * n)
    residual_mas = rng.normal(0, error_mas) + np.repeat(rng.normal(0, SHARED_MAS, n), CCDS)
    rows = SourceRows(CCDS * n_transits * np.arange(n_sources + 1), design, residual_mas, error_mas**2)
    return rows, Transits(n_transits * np.arange(n_sources + 1), CCDS * np.arange(n + 1), np.full(n, SHARED_MAS**2))


def fitted(rows, transits):
    none = Transits(np.zeros_like(transits.offsets), np.zeros(1, np.int64), np.empty(0))
    return update_by_transit((rows, rows.without_rows()), (transits, none), Prior.none(len(rows.offsets) - 1, 5))


def test_the_fit_is_generalised_least_squares():
    rows, transits = made_up(1, 30)
    rows.residual_mas[:] *= 0.6  # so that nothing is an outlier
    noise = np.diag(rows.variance_mas2) + linalg.block_diag(*np.full((30, CCDS, CCDS), SHARED_MAS**2))
    weighted = rows.design @ linalg.inv(noise)
    covariance, update = linalg.inv(weighted @ rows.design.T), fitted(rows, transits).update
    assert update.covariance[0] == pytest.approx(covariance, rel=1e-8)
    assert update.correction[0] == pytest.approx(covariance @ weighted @ rows.residual_mas, abs=1e-9)


@pytest.mark.parametrize("fault", ["none", "neighbours", "single CCDs", "errors too small"])
def test_its_errors_stay_true_where_those_of_the_papers_weights_do_not(fault):
    (rows, transits), rng = made_up(2000, 30), np.random.default_rng(1)
    if fault == "neighbours":
        rows.residual_mas[:] += np.repeat((rng.random(60_000) < 0.15) * rng.normal(0, 100, 60_000), CCDS)
    elif fault == "single CCDs":
        rows.residual_mas[:] += (rng.random(CCDS * 60_000) < 0.15) * rng.normal(0, 30, CCDS * 60_000)
    elif fault == "errors too small":
        rows.variance_mas2[:] /= 9
    update = fitted(rows, transits).update
    assert robust_scatter((update.correction / update.errors).ravel()) == pytest.approx(1, abs=0.04)
    assert robust_scatter(update.correction.ravel()) < 1.2 * SHARED_MAS / np.sqrt(25)
    plain = update_sources(rows, rows.without_rows(), Prior.none(2000, 5), Weighting.ROBUST)
    assert robust_scatter((plain.correction / plain.errors).ravel()) > 1.5


def test_a_run_finds_the_scale_and_the_shared_noise_and_when_that_began(small_delivery, tmp_path):
    def later_half(rows):
        return 0.2 * rows.random_by("transit_id") * (rows.when > 0.5)

    run = InMemoryRun(spoiled(small_delivery, tmp_path, later_half, error_factor=0.5), load_settings(SMALL))
    cells, (start_ns, end_ns) = run.mission.noise_model.cells, run.mission.span_ns[0]
    assert cells["scale_al"] == pytest.approx(2, rel=0.07)
    assert cells["scale_ac"] == pytest.approx(1)
    bright = cells[cells["from_g_mag"] < 13]
    when = (bright["start_tcb"] - start_ns) / (end_ns - start_ns)
    assert np.median(bright["shared_al"][when > 0.5]) == pytest.approx(0.2, rel=0.2)
    assert np.median(bright["shared_al"][when < 0.3]) < 0.07
    assert run.scatter_over_stated_error() == pytest.approx(1, abs=0.08)


def test_sound_data_keep_their_stated_errors(small_run):
    cells = small_run.mission.noise_model.cells
    assert (cells["scale_al"] == 1).all() and not cells["shared_al"].any()
    assert not len(small_run.mission.noise_model.set_aside)


def test_settings_that_were_stored_before_the_noise_model_keep_the_papers_method():
    stored = Settings().model_dump(mode="json")
    del stored["errors"], stored["weights"]["noise_model"], stored["selection"]["held_out_share"]
    del stored["gate"]["held_out_checks"]
    old = Settings.stored(stored)
    assert not any([old.weights.noise_model, old.errors.draws, old.selection.held_out_share, old.gate.held_out_checks])
    assert Settings.stored(Settings().model_dump(mode="json")) == Settings()
