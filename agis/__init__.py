"""Gaia's astrometric global iterative solution.

The names below are the public API, described in docs/commands.md. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agis.errors import AgisError, InputError, ServiceError, SolutionError

if TYPE_CHECKING:
    from agis.fitting import fit_epoch_astrometry
    from agis.flows.api import read_run, run_delivery, simulate

__all__ = [
    "AgisError",
    "InputError",
    "ServiceError",
    "SolutionError",
    "fit_epoch_astrometry",
    "read_run",
    "run_delivery",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command starts quickly and the science imports no services.
    if name not in __all__:
        raise AttributeError(f"module 'agis' has no attribute {name!r}")
    return getattr(import_module("agis.fitting" if name == "fit_epoch_astrometry" else "agis.flows.api"), name)
