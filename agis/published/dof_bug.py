"""The factor F by which DR2's archive made up for its "DOF bug" (Lindegren et al. 2018, Appendix A)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pyarrow.compute as pc

from agis.formats.columns import Columns
from agis.formats.matching.identifiers import names_in
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import read_any
from agis.solver.sources.solutions import ERRORS

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = ("astrometric_n_obs_al", "astrometric_n_obs_ac", "parallax_error")
# Columns that came with EDR3.
_LATER = ("astrometric_matched_transits", "nu_eff_used_in_astrometry", "pseudocolour", "ipd_frac_multi_peak")
_OF_THE_RELEASE = ("designation", "solution_id", "ref_epoch", "astrometric_params_solved", *_LATER)
_RESCALED = (*ERRORS, "parallax_over_error")
_DR2_SOLUTION_ID, _SIX_PARAMETERS = 1635721458409799680, 95
_ACROSS_SCAN_GAIN, _FLOOR_MAS = 0.8, 0.025


def apply_dof_correction(rows: "Table") -> "Table":
    """Return a copy of `gaia_source` rows with their formal errors multiplied by F, as DR2's archive has them."""
    notice, table = _read(rows)
    result = _rescaled(rows, table, lambda gain, error_mas: gain / np.hypot(1, _FLOOR_MAS / error_mas))
    notice.tell_python()
    return result


def undo_dof_correction(rows: "Table") -> "Table":
    """Return a copy of DR2's `gaia_source` rows with the formal errors that its solution gave."""

    def factor(gain: np.ndarray, error_mas: np.ndarray) -> np.ndarray:
        return np.sqrt((1 + np.hypot(1, 2 * gain * _FLOOR_MAS / error_mas)) / 2) / gain

    notice, table = _read(rows)
    _require_dr2(table)
    result = _rescaled(rows, table, factor)
    notice.tell_python()
    return result


def _read(rows: "Table") -> tuple[Notice, Columns]:
    notice, names = Notice(), dict.fromkeys((*_COLUMNS, *_RESCALED, *_OF_THE_RELEASE, "name"))
    return notice, read_any(rows, Request(tuple(names), notice=notice))


def _require_dr2(table: Columns) -> None:
    """The best evidence decides: DR2's rows may have been moved to another epoch, or joined with DR3's columns."""
    problem = "is not DR2's, and no other release had the correction"
    for name in filter(table.has, ("designation", "name")):
        release = pc.extract_regex(names_in(table, name), r"(?i)^Gaia E?DR(?P<number>\d)").flatten()[0]
        if release.null_count < len(release):
            return table.require(name, pc.equal(release, "2").fill_null(True).to_numpy(zero_copy_only=False), problem)
    # A float keeps enough of its digits, and those of our own runs are hashes.
    solution_id = table.floats("solution_id", nullable=True) if table.has("solution_id") else np.zeros(0)
    if np.any(np.abs(solution_id / _DR2_SOLUTION_ID - 1) < 0.01):
        return table.require("solution_id", ~(np.abs(solution_id / _DR2_SOLUTION_ID - 1) > 1e-5), problem)
    if table.has("ref_epoch"):
        return table.require("ref_epoch", ~(np.abs(table.floats("ref_epoch", nullable=True) - 2015.5) > 0.01), problem)
    for name in filter(table.has, _LATER):
        table.fail(name, f"this column {problem}.")
    if table.has(name := "astrometric_params_solved"):
        table.require(name, table.floats(name, nullable=True) != _SIX_PARAMETERS, problem)
    return table.account.warn("took the rows for DR2's, though no `designation`, `solution_id` or `ref_epoch` says so.")


def _rescaled(rows: "Table", table: Columns, factor_of: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Table":
    """Rows without a parallax were not corrected, and stay as they are."""
    n_along, error_mas = table.floats("astrometric_n_obs_al"), table.floats("parallax_error", "mas", nullable=True)
    table.require("astrometric_n_obs_al", n_along > 0, "must be positive")
    table.require("parallax_error", ~(error_mas <= 0), "must be positive")
    factor = np.nan_to_num(
        factor_of(1 + _ACROSS_SCAN_GAIN * table.floats("astrometric_n_obs_ac") / n_along, error_mas), nan=1.0
    )
    result = rows.copy()
    for name in filter(table.has, _RESCALED):
        result[table.heading(name)] = rows[table.heading(name)] * factor ** (1 if name in ERRORS else -1)
    return result
