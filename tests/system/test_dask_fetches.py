"""Threads that wait for large results at once must not cancel each other's transfers."""

from concurrent.futures import ThreadPoolExecutor

from distributed import Client

from agis.services.cluster.workers import _result_within

from ..commands import dask_cluster


def test_results_arrive_although_other_threads_run_out_of_patience(tmp_path):
    def length_of(future):
        wait_s = 0.01
        while not (result := _result_within(future, wait_s)):
            wait_s *= 2
        return len(result)

    sizes = [10**7 + each for each in range(16)]
    with dask_cluster(tmp_path) as (address, _), Client(address, set_as_default=False) as client:
        futures = client.map(bytes, sizes)
        assert [future.exception() for future in futures] == [None] * len(sizes)
        with ThreadPoolExecutor(len(sizes)) as threads:
            assert list(threads.map(length_of, futures)) == sizes
