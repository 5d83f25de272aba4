"""The plain twin of the solver's kernels: the same equations as SciPy matrices."""

import numpy as np
from scipy import sparse


def source_matrix(rows):
    offsets, design = rows.source.offsets, rows.source.design
    columns = 5 * np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))[:, None] + np.arange(5)
    return _matrix(design, columns, 5 * (len(offsets) - 1))


def instrument_matrix(mission, rows):
    """Return the derivatives of the calculated minus the observed angle by the instrument's parameters."""
    basis = mission.knots.basis(rows.conditions.time_ns)
    values = basis.data.reshape(-1, 4, 1) * rows.attitude.by_angle[:, None, :]
    columns = 3 * basis.indices.reshape(-1, 4, 1) + np.arange(3)
    attitude = _matrix(values.reshape(-1, 12), columns.reshape(-1, 12), 3 * mission.knots.size)

    cal = rows.calibration
    calibration = _matrix(cal.value, cal.block[:, None].astype(int) + cal.column, mission.calibration.size)
    spin = np.zeros((attitude.shape[0], mission.spin.size))
    if len(rows.spin.node):
        spin = np.column_stack([rows.spin.offsets_mas(mission.spin.table(unit)) for unit in np.eye(mission.spin.size)])
    return sparse.hstack([attitude, -calibration, -sparse.csr_array(spin)], format="csr")


def _matrix(values, columns, n_columns):
    rows = np.repeat(np.arange(len(values)), values.shape[1])
    return sparse.csr_array((values.ravel().astype(float), (rows, columns.ravel())), shape=(len(values), n_columns))
