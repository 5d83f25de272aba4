"""One solver serves threads and a Dask cluster."""

import numpy as np

from agis.services.dask_workers import DaskWorkers

from .commands import dask_cluster
from .support import quietly


def test_dask_workers_give_the_same_bits_as_threads_even_when_one_dies(small_run, tmp_path):
    state = small_run.state._replace(astrometry=small_run.state.astrometry + np.array([0, 0, 0.1, 0, 0]))
    expected, _ = small_run.primary_solver(small_run.settings, small_run.workers).run_pass(state, 2, quietly)
    with dask_cluster(tmp_path) as (address, processes), DaskWorkers(address) as workers:

        def kill_one(iteration, _):
            if iteration == 3:
                holdings = workers._connected().has_what().values()
                assert [any(key.startswith("_call") for key in keys) for keys in holdings] == [True, True]
                processes[0].kill()

        for on_iteration in (quietly, kill_one):
            reached, _ = small_run.primary_solver(small_run.settings, workers).run_pass(state, 2, on_iteration)
            assert np.array_equal(reached.astrometry, expected.astrometry)
            assert np.array_equal(reached.instrument.parameters_mas, expected.instrument.parameters_mas)
        assert processes[0].poll() is not None
