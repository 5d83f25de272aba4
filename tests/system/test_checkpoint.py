"""A checkpoint of any size comes back as it was saved."""

from typing import NamedTuple

import numpy as np
import pytest

from agis.models.records.instrument import load_checkpoint, save_pass
from agis.models.schema.steps import Stage
from agis.solver.global_solution.passes import PassReport


class State(NamedTuple):
    astrometry: np.ndarray


@pytest.mark.parametrize("n_primaries", [1_000_000, pytest.param(16_000_000, marks=pytest.mark.faults)])
def test_a_checkpoint_is_kept_in_pieces(agis, first_run, n_primaries):
    state = State(np.random.default_rng(0).normal(size=(n_primaries, 5)))
    report = PassReport(99, "simple", [1.0], 1.0, 1.0, 0.0, [], False)
    with agis.database() as engine, engine.connect() as db:
        save_pass(db, first_run["id"], Stage.PRIMARY, report, state)
        loaded = load_checkpoint(db, first_run["id"], Stage.PRIMARY, None, like=state)
        assert db.exec_driver_sql("SELECT max(length(arrays)) FROM checkpoint").scalar() == 32 * 2**20
        db.rollback()
    assert np.array_equal(loaded.astrometry, state.astrometry)
