"""One solver serves threads and a Dask cluster."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
import pytest

from agis.errors import ServiceError
from agis.parallel.block_store import BlockStore, Budget
from agis.parallel.tree_sum import summed
from agis.services.cluster.workers import DaskWorkers

from ..commands import dask_cluster, wait_for
from ..support import quietly

MIB = 2**20
ROOT = Path(__file__).parents[2]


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


def test_sums_that_workers_add_among_themselves_have_the_bits_of_one_thread(tmp_path):
    terms = [(each,) for each in np.random.default_rng(0).normal(size=(13, 50)).astype(np.float32)]
    with dask_cluster(tmp_path, "--nthreads=3") as (address, _), DaskWorkers(address) as workers:
        assert workers.count == 6
        kept = workers.keep(tuple, terms)
        for _ in range(2):
            assert np.array_equal(workers.total(deepcopy, kept), summed(deepcopy(terms)))


def warmed_up(address):
    """The scheduler imports agis for its first task, which on a busy host outlasts a short patience."""
    with DaskWorkers(address) as workers:
        assert list(workers.fetch(list, workers.keep(BlockStore, [Budget()] * 2))) == [[], []]
    return address


@pytest.fixture(scope="module")
def small_cluster(tmp_path_factory):
    # The path lets the cluster find this module's functions.
    with (
        patch.dict(os.environ, PYTHONPATH=str(ROOT)),
        dask_cluster(tmp_path_factory.mktemp("dask"), "--memory-limit=900MiB") as (address, _),
    ):
        yield warmed_up(address)


def fill(value, budget):
    store = BlockStore(budget)
    for _ in range(50):
        store.append(np.full(20 * MIB, value, np.uint8))
    return store


def read(store):
    return sum(int(block[-1]) for block in store), psutil.Process().memory_info().rss


@pytest.mark.faults
def test_equations_beyond_a_workers_memory_limit_go_to_disk_and_stay_there(small_cluster, tmp_path):
    with DaskWorkers(small_cluster) as workers:
        assert workers.memory_limit_bytes == 900 * MIB
        kept = workers.keep(fill, [1, 2], Budget(9 * 2**30, tmp_path, workers.memory_limit_bytes))
        totals, used_bytes = zip(*workers.fetch(read, kept), strict=True)
        assert totals == (50, 100)
        assert max(used_bytes) < 0.6 * 900 * MIB
        assert 0 < max(workers._connected().nbytes(summary=False).values()) < 450 * MIB


@contextmanager
def paused(client, addresses):
    """Dask reads a worker's memory through its monitor, which here reports 90% of the limit."""

    def overstate(dask_worker):
        dask_worker.monitor.get_process_memory = lambda: 810 * 2**20

    def n_paused():
        return [each["status"] for each in client.scheduler_info()["workers"].values()].count("paused")

    client.run(overstate, workers=addresses)
    try:
        wait_for(lambda: n_paused() == len(addresses))
        yield
    finally:
        client.run(lambda dask_worker: delattr(dask_worker.monitor, "get_process_memory"), workers=addresses)
        wait_for(lambda: n_paused() == 0)


def test_paused_workers_do_not_count_and_are_not_waited_for_for_ever(small_cluster):
    with DaskWorkers(small_cluster, patience_s=1) as workers:
        client, kept = workers._connected(), workers.keep(BlockStore, [Budget(), Budget()])
        assert list(workers.fetch(list, kept)) == [[], []]
        with paused(client, [kept[0].address]):
            assert workers.count == 1
            assert list(workers.fetch(abs, workers.keep(int, "123"))) == [1, 2, 3]
            with pytest.raises(ConnectionError, match=f"{kept[0].address} stays paused"):
                list(workers.fetch(list, kept))
        with paused(client, [each.address for each in kept]), pytest.raises(ConnectionError, match="only workers that"):
            list(workers.fetch(abs, [-1]))
        assert list(workers.fetch(list, kept)) == [[], []]


def test_a_worker_with_other_code_is_refused_by_name(tmp_path):
    shutil.copytree(ROOT / "agis", tmp_path / "agis", ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "agis" / "errors.py").open("a") as file:
        file.write("CHANGED = True\n")
    with (
        patch.dict(os.environ, PYTHONPATH=str(tmp_path)),
        dask_cluster(tmp_path, n_workers=1) as (address, _),
        DaskWorkers(address) as workers,
        pytest.raises(ServiceError, match=r"worker at tcp://127.0.0.1:\d+ does not run this agis.*answers agis "),
    ):
        list(workers.fetch(abs, [-1]))


def test_workers_that_differ_are_noted_and_one_that_retires_hands_over(tmp_path):
    with (
        patch.dict(os.environ, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=""),
        dask_cluster(tmp_path) as (address, processes),
        DaskWorkers(address, patience_s=20) as workers,
        ThreadPoolExecutor() as meanwhile,
    ):
        client, kept = workers._connected(), workers.keep(BlockStore, [Budget(), Budget()])
        assert list(workers.fetch(list, kept)) == [[], []]
        assert workers.other_versions["workers' processor"] == "generic"
        leaving = kept[0].address
        retired = meanwhile.submit(client.retire_workers, [leaving])
        wait_for(lambda: workers.count == 1)
        assert list(workers.fetch(list, kept)) == [[], []]
        assert leaving not in {each.address for each in kept}
        assert list(retired.result(60)) == [leaving]
        wait_for(lambda: any(each.poll() is not None for each in processes), timeout_s=60)


def test_a_scheduler_that_hangs_is_given_up(small_cluster):
    with DaskWorkers(small_cluster, patience_s=2) as workers:
        pid = workers._connected().run_on_scheduler(os.getpid)
        os.kill(pid, signal.SIGSTOP)
        try:
            with pytest.raises(ConnectionError, match="has not answered"):
                list(workers.fetch(abs, [-1]))
        finally:
            os.kill(pid, signal.SIGCONT)


@pytest.mark.faults
@pytest.mark.parametrize(("restarts", "message"), [([], "has no workers"), (["--nanny"], "4 Dask workers were lost")])
def test_work_that_ends_every_worker_it_meets_is_given_up(tmp_path, restarts, message):
    with (
        dask_cluster(tmp_path, *restarts) as (address, _),
        DaskWorkers(warmed_up(address), patience_s=30 if restarts else 3) as workers,
        pytest.raises(ConnectionError, match=message),
    ):
        list(workers.fetch(abs, workers.keep(os._exit, [1])))
