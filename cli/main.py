"""The entry point: parse, run one command, and turn its failure into a message and an exit status."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from types import ModuleType

from agis.errors import AgisError

from .arguments import parser
from .platforms import check_platform

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    arguments = parser().parse_args(words)
    # The cores belong to the workers, so BLAS need not start threads of its own.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # SIGINT too: a shell starts background jobs with it ignored, and the worker's runs would inherit that.
    for request in (signal.SIGINT, signal.SIGTERM):
        signal.signal(request, signal.default_int_handler)
    module, function = arguments.handler.split(":")
    try:
        check_platform(arguments, next(word for word in words if not word.startswith("-")))
        # Imported only now, so that --help does not wait for numba and Prefect.
        getattr(_imported(module), function)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (AgisError, OSError) as error:
        return _fail(str(error), getattr(error, "exit_status", 1))
    except KeyboardInterrupt as interruption:
        return _fail(f"interrupted. {interruption}".strip(), _INTERRUPTED)
    return 0


@cache
def _imported(module: str) -> ModuleType:
    """Import a command's module, and exempt what it loads from garbage collection."""
    # Modules last as long as the process, and searching them takes a quarter of a short command.
    gc.disable()
    try:
        return import_module(f".{module}", __package__)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _fail(message: str, status: int) -> int:
    from .terminal import plain

    print(f"agis: {plain(message)}", file=sys.stderr)
    return status
