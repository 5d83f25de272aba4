"""Compiled kernels are kept on disk, also under a numba whose private parts differ from those that we know."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
from numba.core.caching import Cache
{change}
import numpy as np
from agis.numerics.search import _fill_counts, count_edges_up_to
counts = count_edges_up_to(np.array([2, 4]), np.array([1, 3, 5]))
print(counts.tolist(), sum(_fill_counts.stats.cache_hits.values()))
"""
RENAMED = """
Cache._read = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, sig, context: context.refresh() or self._read(sig, context)
"""
ANOTHER_SIGNATURE = """
read = Cache._load_overload
Cache._load_overload = lambda self, sig, context, more: read(self, sig, context)
Cache.load_overload = lambda self, sig, context: context.refresh() or self._load_overload(sig, context, None)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture(scope="module")
def in_a_new_process(folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}

    def run(change):
        command = [sys.executable, "-c", PROGRAM.format(change=change)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    assert run("") == "[0, 1, 2] 0\n"
    return run


@pytest.mark.parametrize("change", ["", RENAMED, ANOTHER_SIGNATURE], ids=["as it is", "renamed", "another signature"])
def test_a_second_process_loads_the_kernel(in_a_new_process, change):
    assert in_a_new_process(change) == "[0, 1, 2] 1\n"


@pytest.mark.parametrize(("pattern", "kept_bytes"), [("*.nbi", 0), ("*.nbc", 200)], ids=["empty index", "short code"])
def test_a_file_of_the_cache_that_was_cut_short_is_made_again(in_a_new_process, folder, pattern, kept_bytes):
    (path,) = folder.rglob(pattern)
    os.truncate(path, kept_bytes)
    assert [in_a_new_process("") for _ in range(2)] == ["[0, 1, 2] 0\n", "[0, 1, 2] 1\n"]
