"""The diagonal blocks of BᵀWB, summed over shards: the attitude's band, a block per CCD, and the spin's moments."""

from typing import NamedTuple

import numpy as np

from agis.instrument.base_mission import BaseMission
from agis.instrument.bundles import values_of
from agis.instrument.calibration import EARLY, LATE, BasisFunction, CalibrationModel
from agis.instrument.focal_plane import SLOTS
from agis.instrument.rows import (
    BUNDLE_COEFFICIENTS,
    SPARE_COEFFICIENTS,
    Cells,
    Layout,
    across_cells,
    along_cells,
    by_attitude,
    column_of,
    fill_spin_rows,
    is_off,
    knot_weight,
    setting_of,
    spin_row,
    spin_scratch,
    value_of,
)
from agis.numerics.compile_time import for_each_row, rows_in
from agis.numerics.envelope import diagonal_places
from agis.numerics.kernel import inlined, kernel, signed, unsigned
from agis.numerics.lanes import WIDTH, Lanes, double, fused, lane, load_first, store_first, total, totals
from agis.numerics.spline import ORDER
from agis.numerics.vectors import Vector, moved, scaled
from agis.solver.global_solution.normal_kernels import Block, shared_of

AXIS_PAIRS = 6  # xx, xy, yy, xz, yz, zz
ALONG_SCAN_PAIR = 5
# 319 parameters need no more than a sample of a shard's bundles.
_SPIN_STRIDE, _SPIN_SAMPLED_FROM = 10, 50_000
_SHARED_POWER, _LEAST_LEFT = 0.5, 0.01


class DiagonalBlocks(NamedTuple):
    attitude: np.ndarray  # (coefficient c, distance d to coefficient c − d, pair of axes)
    calibration: np.ndarray  # (row, element of its envelope, slot)
    spin_moments: np.ndarray  # (node, feature, feature)
    total_weight: np.ndarray

    @classmethod
    def zeros(cls, mission: BaseMission) -> "DiagonalBlocks":
        nodes, width = mission.spin.table_shape
        attitude = np.zeros((mission.knots.size + SPARE_COEFFICIENTS, ORDER, AXIS_PAIRS))
        moments = np.zeros((nodes, mission.spin.n_features, width))
        return cls(attitude, empty_envelopes(mission.calibration), moments, np.zeros(1))

    def add(self, block: Block, mission: BaseMission) -> None:
        _add_attitude(block, mission.layout, self.attitude)
        add_calibration(block, mission.layout, mission.calibration, self.calibration)
        stride = _SPIN_STRIDE if len(block.weight.along) > _SPIN_SAMPLED_FROM else 1
        _add_spin_moments(block, mission.layout, stride, self.spin_moments, spin_scratch(mission.layout))
        self.total_weight[0] += sum(each.sum(dtype=np.float64) for each in block.weight)


def empty_envelopes(model: CalibrationModel) -> np.ndarray:
    return np.zeros((model.table_shape[0], diagonal_places(model.first_coupled).max(initial=-1) + 1, SLOTS))


def add_calibration(block: Block, layout: Layout, model: CalibrationModel, envelopes: np.ndarray) -> None:
    bundles, most = block.rows.bundles, max(len(rows_in(basis.functions)) for basis in (layout.along, layout.across))
    source = np.repeat(np.arange(len(block.rows.factors)), np.diff(block.rows.offsets))
    # Row by row and in order of time, so that the same few elements stay in the cache.
    order = np.argsort(bundles["years"] + 1000.0 * bundles["row"], kind="stable")
    origins = diagonal_places(model.first_coupled) - np.arange(len(model.terms))
    work = _Envelopes(envelopes, origins, np.empty(WIDTH * most, np.float32), *np.empty((2, most), np.int64))
    _add_calibration(block, layout, order, source, work)


class _Envelopes(NamedTuple):
    values: np.ndarray
    origins: np.ndarray  # per column: where its row of the envelope would have column 0
    basis_values: np.ndarray
    columns: np.ndarray
    sides: np.ndarray


@inlined
def _axis_products(weight: Lanes, by_angle: Vector) -> tuple[Vector, Vector]:
    x, y, z = double(by_angle[0]), double(by_angle[1]), double(by_angle[2])
    return scaled(weight, (x * x, x * y, y * y)), scaled(weight * z, (x, y, z))


@inlined
def _for_attitude(weight: Lanes, shared: float) -> Lanes:
    """A shared error hides slow turns from a transit, but not fast ones. The band can hold only a weight between."""
    return weight * np.float32(max(1 - shared * total(weight), _LEAST_LEFT) ** _SHARED_POWER) if shared > 0 else weight


@kernel
def _add_attitude(block: Block, layout: Layout, band: np.ndarray) -> None:
    rows = block.rows
    for index in range(len(rows.bundles)):
        at = setting_of(rows, 0, index)
        bundle, (by_phi, by_zeta) = at.bundle, by_attitude(layout, at)
        weight = values_of(bundle, block.weight.along, bundle["start"])
        in_plane, with_z = _axis_products(_for_attitude(weight, shared_of(block.shared.along, index)), by_phi)
        if bundle["across"] >= 0:
            weight = values_of(bundle, block.weight.across, rows.across[bundle["across"]]["start"])
            weight = _for_attitude(weight, shared_of(block.shared.across, bundle["across"]))
            in_plane = moved(in_plane, 1.0, _axis_products(weight, by_zeta)[0])
        last_interval = int(bundle["knot_place"][0] + bundle["knot_place"][1])
        for j in range(min(last_interval + ORDER, BUNDLE_COEFFICIENTS)):
            own = double(knot_weight(at, j))
            for distance in range(min(j + 1, ORDER)):
                overlap = own * knot_weight(at, j - distance)
                start = AXIS_PAIRS * (ORDER * (bundle["knot"] + j) + distance)
                addend = totals(scaled(overlap, in_plane) + scaled(overlap, with_z))
                store_first(band, start, AXIS_PAIRS, load_first(band, start, AXIS_PAIRS) + addend)


@for_each_row
def _list_functions(count: int, function: BasisFunction, context: tuple[Cells, _Envelopes]) -> int:
    cells, work = context
    if is_off(function, cells) or (
        function.side == LATE and cells.at.bundle["late_slot"] == cells.at.bundle["stop_slot"]
    ):
        return count
    store_first(work.basis_values, WIDTH * count, WIDTH, value_of(function, cells))
    work.columns[count] = column_of(function, cells)
    work.sides[count] = function.side
    return count + 1


@inlined
def _add_products(row: int, count: int, weight: Lanes, work: _Envelopes) -> None:
    for j in range(unsigned(count)):
        weighted = double(weight) * load_first(work.basis_values, WIDTH * signed(j), WIDTH)
        for k in range(j + unsigned(1)):
            # Opposite sides share no observation, and may have no place in the envelope.
            if work.sides[j] + work.sides[k] != EARLY + LATE:
                low, high = min(work.columns[j], work.columns[k]), max(work.columns[j], work.columns[k])
                start = SLOTS * (row * work.values.shape[1] + work.origins[unsigned(high)] + low)
                value = load_first(work.basis_values, WIDTH * signed(k), WIDTH)
                store_first(work.values, start, SLOTS, fused(weighted, value, load_first(work.values, start, SLOTS)))


@kernel
def _add_calibration(block: Block, layout: Layout, order: np.ndarray, source: np.ndarray, work: _Envelopes) -> None:
    rows = block.rows
    for index in order:
        at = setting_of(rows, source[index], index)
        bundle, row = at.bundle, signed(at.bundle["row"])
        count = _list_functions(0, layout.along.functions, (along_cells(rows, layout, at, index), work))
        _add_products(row, count, values_of(bundle, block.weight.along, bundle["start"]), work)
        if bundle["across"] >= 0:
            count = _list_functions(0, layout.across.functions, (across_cells(rows, layout, at), work))
            _add_products(
                row, count, values_of(bundle, block.weight.across, rows.across[bundle["across"]]["start"]), work
            )


@kernel
def _add_spin_moments(block: Block, layout: Layout, stride: int, moments: np.ndarray, scratch: np.ndarray) -> None:
    """The nearest node is near enough for a preconditioner."""
    _, n_features, width = moments.shape
    for index in range(0, len(block.rows.bundles), stride):
        at = setting_of(block.rows, 0, index)
        fill_spin_rows(layout.spin, at, scratch, 0)
        weight = values_of(at.bundle, block.weight.along, at.bundle["start"]) * (stride * at.bundle["irradiance"] ** 2)
        for slot in range(at.bundle["first_slot"], at.bundle["stop_slot"]):
            for first in range(0, width, WIDTH):
                place, fraction, features = spin_row(scratch, 0, slot, width, first)
                weighted, node = double(features) * lane(weight, slot), place // width + (fraction > 0.5)
                for j in range(n_features):
                    feature, start = (
                        lane(spin_row(scratch, 0, slot, width, j - j % WIDTH)[2], j % WIDTH),
                        (node * n_features + j) * width + first,
                    )
                    store_first(moments, start, WIDTH, fused(weighted, feature, load_first(moments, start, WIDTH)))
