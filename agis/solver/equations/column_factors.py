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
    rows = []
    for factor in factors:
        x = (columns[factor.column] - factor.origin).astype(np.float32)
        for term in factor.terms:
            if factor.form == "phase":
                rows += [np.cos(x * (math.tau * term)), np.sin(x * (math.tau * term))]
            else:
                # The floor keeps a long-decayed term clear of denormal numbers, which are slow.
                rows += [x ** int(term) if factor.form == "power" else np.exp(np.maximum(x / -term, -20))]
    values = np.array(rows, np.float32).reshape(len(rows), n_rows)
    values[~(np.abs(values) < _LARGEST_FACTOR)] = 0
    return values
