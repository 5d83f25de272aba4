"""Telling the C library to keep freed memory, which the next shard's arrays will want at once."""

import ctypes
from contextlib import suppress
from functools import cache

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_SETTINGS = {-1: 128 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}


@cache
def keep_freed_memory() -> None:
    """Fresh pages cost as much as the arithmetic on them. Dask's workers start with every large array on such."""
    with suppress(OSError, AttributeError):
        for parameter, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)
