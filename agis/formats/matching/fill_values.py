"""Numbers that stand for "unknown", such as −9999, in the columns in which no measurement looks like them."""

import re
from functools import cache

import numpy as np

# NumPy fills masked cells with these.
_OF_NUMPY = (999_999.0, 1e20, float(np.float32(1e20)))
# By column, the fewest nines before the point that make a fill value.
_FEWEST_NINES = {
    r"(phot_(g|bp|rp)_mean|g)_mag|bp_rp|dec0": 2,
    r"ra0|radial_velocity|ref_epoch|(parallax|pmra|pmdec)(_error)?|(ra|dec)_error|agis_source_excess_noise": 3,
}
# Among millions of these a true value may equal a fill value, which is then no reason to refuse a table.
OF_ONE_CCD = ("centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al", "colour_factor_al")


@cache
def fill_values_of(name: str) -> np.ndarray:
    """Return a column's fill values in rising order: ±99, ±99.9, ±999 and so on, in both precisions."""
    fewest = next((count for pattern, count in _FEWEST_NINES.items() if re.fullmatch(pattern, name)), None)
    if name in OF_ONE_CCD:
        fewest = 4 if name == "centroid_pos_al" else 3
    if fewest is None:
        return np.empty(0)
    nines = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(fewest, 10) for decimals in range(5)]
    # Single precision would turn the longer ones into round numbers.
    singles = [np.float32(each) for each in nines if float(str(np.float32(each))) == each]
    sizes = np.r_[nines, singles, _OF_NUMPY]
    return np.unique(np.r_[-sizes, sizes])
