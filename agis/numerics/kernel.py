"""The decorators that compile hot loops.

Kernels are serial and release the GIL: parallel work comes from running shards side by side. They
allocate nothing, which lets numba drop reference counting, the main cost of passing tuples of arrays.
"""

import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])
Unrolled = tuple[int, ...]

# For indices in kernels. An unsigned one spares numba its check for a negative value.
signed, unsigned = cast(Callable[[Any], int], np.int64), cast(Callable[[Any], int], np.uint64)

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # With fast maths, a kernel fresh from the compiler and one loaded from the cache round differently.
    "fastmath": False,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


@cache
def cache_folder() -> Path | None:
    """Return a folder keyed on all kernel sources: numba misses a change to a callee in another file."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256((package / "constants.py").read_bytes())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in (b"@kernel", b"@inlined", b"@intrinsic")):
            digest.update(source)
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("agis")
    folder = Path(root) / f"kernels-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder


def _load_without_compiler(compiled: Any) -> None:
    """Numba sets up its compiler before it looks in its cache, which takes a third of a short command.

    This goes round that by numba's private methods. Where they are not as expected, its own loading stays.
    """
    disk = getattr(compiled, "_cache", None)
    load, guard = getattr(disk, "_load_overload", None), getattr(disk, "_guard_against_spurious_io_errors", None)
    if disk is None or load is None or guard is None or not hasattr(disk, "load_overload"):
        return
    usual = disk.load_overload

    def load_overload(*arguments: Any) -> Any:
        try:
            with guard():
                return load(*arguments)
        except (TypeError, AttributeError):
            return usual(*arguments)

    disk.load_overload = load_overload


def _recompile_if_damaged(compiled: Any) -> None:
    """A power cut can leave a file of the cache empty or cut short, and numba would then fail at every start."""
    disk = getattr(compiled, "_cache", None)
    if disk is None or not (hasattr(disk, "load_overload") and hasattr(disk, "flush")):
        return
    load = disk.load_overload

    def load_overload(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except (EOFError, pickle.UnpicklingError):
            disk.flush()
            return None

    disk.load_overload = load_overload


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk where possible."""
    if (folder := cache_folder()) is None:
        return cast(Function, numba.njit(**_OPTIONS)(function))
    with _caching_in(folder):
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    _load_without_compiler(compiled)
    _recompile_if_damaged(compiled)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile a building block of kernels. Python cannot call it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def expanded(function: Function) -> Function:
    """Like `inlined`, for a function whose result holds a record, which numba cannot return from a call."""
    return cast(Function, numba.njit(inline="always", no_cpython_wrapper=True, **_OPTIONS)(function))


def unrolled(length: int) -> Unrolled:
    """Return a length that the compiler knows, as it is part of a tuple's type: short loops then unroll."""
    return (0,) * length


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view like that of a memory-mapped column, so that one compiled kernel serves both kinds."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
