"""Source solutions from Gaia's epoch astrometry, on the kernel of the secondary solutions."""

from typing import Literal

import numpy as np

from agis.constants import NS_PER_YEAR
from agis.numerics.groups import offsets_of, run_starts
from agis.options import AcceptanceOptions
from agis.sky.coordinates import DEC, PARALLAX, PMDEC, PMRA, RA, corrected
from agis.solver.acceptance import visibility_periods
from agis.solver.solutions import FIVE_PARAMETERS, fit_columns
from agis.solver.source_update import OUTLIER_DOWNWEIGHT, Prior, SourceRows, Weighting, update_sources

Model = Literal["dr4", "robust"]

CCD_OBSERVATION = np.dtype(
    [("source_id", np.int64), ("used", bool)]
    + [(name, np.float64) for name in ("years", "scan_angle_rad", "parallax_factor", "colour_factor")]
    + [(name, np.float64) for name in ("position_mas", "error_mas", "agis_excess_noise_mas", "ra0", "dec0")]
)

_COLOUR_PRIOR_PER_UM = 0.085


def fit_sources(records: np.ndarray, model: Model) -> dict[str, np.ndarray]:
    """Fit CCD_OBSERVATION records, sorted by source with the used ones first and in order of time.

    `dr4` repeats the archive's solution: AGIS's own excess noise, no downweighting, and a sixth
    parameter for the colour. `robust` has five parameters, and finds outliers and excess noise itself.
    """
    is_first = run_starts(records["source_id"])
    sources, source = records[is_first], (np.cumsum(is_first) - 1)[records["used"]]
    used = records[records["used"]]
    sin, cos, years = np.sin(used["scan_angle_rad"]), np.cos(used["scan_angle_rad"]), used["years"]
    rows = SourceRows(
        offsets=offsets_of(source, len(sources)),
        design=np.array([sin, cos, used["parallax_factor"], years * sin, years * cos]),
        residual_mas=used["position_mas"].copy(),
        variance_mas2=used["error_mas"] ** 2,
    )
    if model == "dr4":
        prior = Prior.none(len(sources), 6)
        prior.weight[:, 5] = _COLOUR_PRIOR_PER_UM**-2
        rows = rows.with_parameter(-np.nan_to_num(used["colour_factor"]))
        update = update_sources(rows, rows.without_rows(), prior, Weighting.GIVEN, sources["agis_excess_noise_mas"])
    else:
        update = update_sources(rows, rows.without_rows(), Prior.none(len(sources), 5), Weighting.ROBUST)

    correction = update.correction[:, :5]
    position = corrected(np.c_[sources["ra0"], sources["dec0"], np.zeros((len(sources), 3))], correction)
    good = update.along.downweight >= OUTLIER_DOWNWEIGHT
    gap_days = AcceptanceOptions().visibility_gap_days
    columns = fit_columns(update, rows.offsets) | {
        "ra": position[:, RA],
        "dec": position[:, DEC],
        "ra_offset": correction[:, RA],
        "dec_offset": correction[:, DEC],
        "parallax": correction[:, PARALLAX],
        "parallax_over_error": correction[:, PARALLAX] / update.errors[:, PARALLAX],
        "pmra": correction[:, PMRA],
        "pmdec": correction[:, PMDEC],
        "visibility_periods_used": visibility_periods(source[good], years[good] * NS_PER_YEAR, len(sources), gap_days),
    }
    columns = {
        name: np.where(update.solved, values, np.nan) if values.dtype.kind == "f" else values
        for name, values in columns.items()
    }
    return columns | {"source_id": sources["source_id"], "astrometric_params_solved": update.solved * FIVE_PARAMETERS}
