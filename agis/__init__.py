"""Gaia's astrometric global iterative solution.

The names below are the public API, described in docs/commands.md. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agis.errors import AgisError, InputError, ServiceError, SolutionError

if TYPE_CHECKING:
    from agis.flows.api import mean_astrometry, read_run, run_delivery, simulate, source_covariance
    from agis.flows.fit_api import epoch_residuals, fit_epoch_astrometry, fit_orbits, plot_epoch_fit, plot_orbit
    from agis.flows.validation import validate
    from agis.forecast.prediction import predict
    from agis.kinds.epochs.api import import_epoch_astrometry
    from agis.published.dof_bug import apply_dof_correction, undo_dof_correction
    from agis.validation.inputs import select_sources

__all__ = [
    "AgisError",
    "InputError",
    "ServiceError",
    "SolutionError",
    "apply_dof_correction",
    "epoch_residuals",
    "fit_epoch_astrometry",
    "fit_orbits",
    "import_epoch_astrometry",
    "mean_astrometry",
    "plot_epoch_fit",
    "plot_orbit",
    "predict",
    "read_run",
    "run_delivery",
    "select_sources",
    "simulate",
    "source_covariance",
    "undo_dof_correction",
    "validate",
]
_MODULES = {
    "apply_dof_correction": "published.dof_bug",
    "epoch_residuals": "flows.fit_api",
    "fit_epoch_astrometry": "flows.fit_api",
    "fit_orbits": "flows.fit_api",
    "import_epoch_astrometry": "kinds.epochs.api",
    "plot_epoch_fit": "flows.fit_api",
    "plot_orbit": "flows.fit_api",
    "predict": "forecast.prediction",
    "select_sources": "validation.inputs",
    "undo_dof_correction": "published.dof_bug",
    "validate": "flows.validation",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command starts quickly and the science imports no services.
    if name not in __all__:
        raise AttributeError(f"module 'agis' has no attribute {name!r}")
    return getattr(import_module(f"agis.{_MODULES.get(name, 'flows.api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__} - {"TYPE_CHECKING", "Any", "import_module"})
