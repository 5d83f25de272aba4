"""The functions of a column of the delivery, as factors of calibration effects."""

import math
from collections.abc import Mapping

import numpy as np

from agis.settings.effects import ColumnFactor

# Beyond this a float32 could not hold the normal equations.
_LARGEST_FACTOR = 1e9


@np.errstate(all="ignore")
def column_functions(factors: list[ColumnFactor], columns: Mapping[str, np.ndarray], n_rows: int) -> np.ndarray:
    """Return the functions of every factor, one per row. They are zero where the column has no sane value."""
    values = np.empty((sum(factor.n_functions for factor in factors), n_rows), np.float32)
    rows = iter(values)
    for factor in factors:
        x = (columns[factor.column] - factor.origin).astype(np.float32)
        for term in factor.terms:
            if factor.form == "phase":
                for function in (np.cos, np.sin):
                    function(x * (math.tau * term), out=next(rows))
            elif factor.form == "power":
                next(rows)[:] = x ** int(term)
            else:
                # The floor keeps a long-decayed term clear of denormal numbers, which are slow.
                np.exp(np.maximum(x / -term, -20), out=next(rows))
    for row in values:
        if not -_LARGEST_FACTOR < row.min(initial=0) <= row.max(initial=0) < _LARGEST_FACTOR:
            row[~(np.abs(row) < _LARGEST_FACTOR)] = 0
    return values
