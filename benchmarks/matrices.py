"""The plain twin of the solver's kernels: the same equations as SciPy CSR matrices.

Tests check the kernels against it, and the benchmarks time it. The spin terms are kept as the kernels keep
them, as rows over a table in the spin phase: written out, they would add 175 non-zeros to every row.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from agis.instrument.calibration import EARLY, FACTORS, LATE, Basis
from agis.instrument.spin import PHASE_STEPS
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics.compile_time import rows_in
from agis.solver.equations.linearising import Equations


class Matrices(NamedTuple):
    """The along-scan and then the across-scan equations. `instrument` acts on `tabulated` parameters."""

    source: sparse.csr_array
    instrument: sparse.csr_array


def tabulated(mission: CentroidMission, vector: np.ndarray) -> np.ndarray:
    spin_start = mission.calibration_range.stop
    return np.r_[vector[:spin_start], mission.spin.table(vector[spin_start:]).ravel()]


def untabulated(mission: CentroidMission, sums: np.ndarray) -> np.ndarray:
    """Return the transpose of `tabulated`."""
    spin_start = mission.calibration_range.stop
    return np.r_[sums[:spin_start], mission.spin.gradient(sums[spin_start:].reshape(mission.spin.table_shape))]


def matrices_of(mission: CentroidMission, equations: Equations, rounded_sources: bool = False) -> Matrices:
    """With `rounded_sources`, the source rows are the parabolas that the iterations use, not the exact ones."""
    rows, measured, layout = equations.instrument, equations.measured, mission.layout
    index = np.repeat(np.arange(len(rows.bundles)), rows.bundles["stop_slot"] - rows.bundles["first_slot"])
    bundle, place, mu = rows.bundles[index], rows.place.astype(float), rows.mu.astype(float)
    slot, source = np.arange(len(index)) - bundle["start"], np.searchsorted(rows.offsets, index, side="right") - 1
    years = bundle["years"] + place * bundle["half_years"]

    def parabola(name: str) -> np.ndarray:
        return np.polynomial.polynomial.polyval(place, bundle[name].T, tensor=False)

    def attitude(by_angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interval = np.clip(
            parabola("knot_place").astype(int), 0, np.minimum(2, mission.knots.size - 4 - bundle["knot"])
        )
        x = parabola("knot_place") - interval
        weights = np.c_[(1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (1 - x) ** 3 - 6 * (1 - x) ** 2 + 4, x**3] / 6
        columns = 3 * (bundle["knot"] + interval)[:, None] + np.arange(12)
        return (weights[:, :, None] * by_angle[:, None, :]).reshape(-1, 12), columns

    factors = rows.factors[source].astype(float)
    tan_zeta_slope = bundle["tan_zeta"][:, 1] + 2 * place * bundle["tan_zeta"][:, 2]
    factors[:, FACTORS.index("ac_rate")] *= tan_zeta_slope * bundle["ac_rate_scale"]
    parameter = mission.calibration.table(mission.calibration_range.start + np.arange(mission.calibration.size), int)

    def calibration(basis: Basis, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, offset, side, factor, mu_degree, time_degree, _ = np.array(rows_in(basis.functions), int).reshape(-1, 7).T
        column = cells[:, cell] + offset
        time = (years[:, None] - basis.granule[column, 0]) * basis.granule[column, 1]
        in_time = legvander(time, time_degree.max(initial=0))[:, np.arange(len(cell)), time_degree]
        other_side = np.where(slot < bundle["late_slot"], LATE, EARLY)[:, None]
        values = factors[:, factor] * legvander(mu, 8)[:, mu_degree] * in_time * (side != other_side)
        return -values, parameter[bundle["row"][:, None], column, slot[:, None]]

    def spin() -> tuple[np.ndarray, np.ndarray]:
        features, n, gated_row = layout.spin, mission.spin.n_features, bundle["gated_row"]
        zeta = features.zeta[gated_row, 0, slot] + mu * features.zeta[gated_row, 1, slot]
        values = np.vander(zeta, len(features.by_zeta)) @ features.by_zeta + np.outer(bundle["years"], features.by_year)
        values = (values * features.by_line[gated_row, slot] * bundle["irradiance"][:, None])[:, :n]
        step, fraction = np.divmod(parabola("spin_phase")[:, None], 1)
        node, width = features.first_node[gated_row, None] + step.astype(int) % PHASE_STEPS, len(features.by_year)
        columns = mission.calibration_range.stop + node * width + np.arange(n)
        return -np.c_[values * (1 - fraction), values * fraction], np.c_[columns, columns + width]

    cos, sin = layout.line_axes[bundle["gated_row"], :, slot].T
    tan_zeta, one = parabola("tan_zeta"), np.ones(len(index))
    along = (
        attitude(np.c_[tan_zeta * cos, tan_zeta * sin, -one]),
        calibration(layout.along, rows.along_cells[index]),
        spin(),
    )
    across_cells = np.vstack([rows.across_cells, np.zeros((1, rows.across_cells.shape[1]), int)])[bundle["across"]]
    across = attitude(np.c_[-sin, cos, 0 * one]), calibration(layout.across, across_cells)

    n_columns = mission.calibration_range.stop + int(np.prod(mission.spin.table_shape))
    instrument = sparse.vstack([_matrix(along, n_columns), _matrix(across, n_columns)[measured]], format="csr")
    instrument.eliminate_zeros()
    design = np.c_[equations.along.design, equations.across.design].T
    if rounded_sources:
        partials = np.r_[bundle["partials"], rows.across["partials"][bundle["across"][measured]]]
        design = np.einsum("ijk,ik->ij", partials, np.vander(np.r_[place, place[measured]], 3, increasing=True))
    columns = 5 * np.r_[source, source[measured]][:, None] + np.arange(5)
    return Matrices(_matrix([(design, columns)], 5 * len(rows.factors)), instrument)


def _matrix(parts: list | tuple, n_columns: int) -> sparse.csr_array:
    values, columns = (np.hstack(each) for each in zip(*parts, strict=True))
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel().astype(np.int32), starts), (len(values), n_columns))
