"""The factor F by which DR2's archive made up for its "DOF bug" (Lindegren et al. 2018, Appendix A)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from agis.formats.reading import read_any
from agis.solver.solutions import ERRORS

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = ("astrometric_n_obs_al", "astrometric_n_obs_ac", "parallax_error")
_ACROSS_SCAN_GAIN, _FLOOR_MAS = 0.8, 0.025


def apply_dof_correction(rows: "Table") -> "Table":
    """Return a copy of `gaia_source` rows with their formal errors multiplied by F, as DR2's archive has them."""
    return _rescaled(rows, lambda gain, error_mas: gain / np.hypot(1, _FLOOR_MAS / error_mas))


def undo_dof_correction(rows: "Table") -> "Table":
    """Return a copy of DR2's `gaia_source` rows with the formal errors that its solution gave."""
    return _rescaled(
        rows, lambda gain, error_mas: np.sqrt((1 + np.hypot(1, 2 * gain * _FLOOR_MAS / error_mas)) / 2) / gain
    )


def _rescaled(rows: "Table", factor_of: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Table":
    """Rows without a parallax were not corrected, and stay as they are."""
    table = read_any(rows, _COLUMNS)
    n_along, error_mas = table.floats("astrometric_n_obs_al"), table.floats("parallax_error", "mas", nullable=True)
    table.require("astrometric_n_obs_al", n_along > 0, "must be positive")
    table.require("parallax_error", ~(error_mas <= 0), "must be positive")
    factor = np.nan_to_num(
        factor_of(1 + _ACROSS_SCAN_GAIN * table.floats("astrometric_n_obs_ac") / n_along, error_mas), nan=1.0
    )
    result = rows.copy()
    for name in rows.colnames if hasattr(rows, "colnames") else rows.columns:
        if name.lower() in (*ERRORS, "parallax_over_error"):
            result[name] = rows[name] * factor ** (1 if name.lower() in ERRORS else -1)
    return result
