"""Telling the C library to keep freed memory, which the next shard's arrays will want, until a step ends."""

import ctypes
import gc
from contextlib import suppress
from functools import cache

import pyarrow as pa

from agis.parallel.quota import usable_cores

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_SETTINGS = {-1: 128 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}
# Each arena keeps what was freed in it. By default every passing thread may get one, up to eight for each core.
_ARENA_MAX = -8


@cache
def keep_freed_memory() -> None:
    """Fresh pages cost as much as the arithmetic on them. Dask's workers start with every large array on such."""
    with suppress(OSError, AttributeError):
        for parameter, value in (_SETTINGS | {_ARENA_MAX: usable_cores()}).items():
            ctypes.CDLL(None).mallopt(parameter, value)


def give_back_memory() -> None:
    """Return what a step has freed to the system. The next one needs other sizes, and would take more beside it."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
