"""The diagonal blocks of BᵀWB, summed over shards: the attitude's band, a block per CCD, and the spin's moments."""

import math
from typing import NamedTuple

import numpy as np

from agis.instrument.bundles import values_of
from agis.instrument.calibration import EARLY, LATE, BasisFunction, CalibrationModel
from agis.instrument.focal_plane import SLOTS
from agis.instrument.mission import Mission
from agis.instrument.rows import (
    BUNDLE_COEFFICIENTS,
    SPARE_COEFFICIENTS,
    BundleCells,
    Layout,
    across_cells,
    along_cells,
    by_attitude,
    column_of,
    fill_spin_rows,
    is_off,
    knot_weights,
    setting_of,
    spin_row,
    spin_scratch,
    value_of,
)
from agis.numerics.compile_time import for_each_row, rows_in
from agis.numerics.envelope import diagonal_places
from agis.numerics.kernel import inlined, kernel, signed, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    double,
    element,
    fused,
    lane,
    lane_numbers,
    load_first,
    narrowed,
    prefetch,
    store_first,
    total,
    where,
)
from agis.numerics.spline import ORDER
from agis.numerics.vectors import Vector
from agis.solver.global_solution.normal_kernels import Block, shared_of

AXIS_PAIRS = 6  # xx, xy, yy, xz, yz, zz; the band of an attitude with one axis has only the last
ALONG_SCAN_PAIR = -1
# 319 parameters need no more than a sample of a shard's bundles.
_SPIN_STRIDE, _SPIN_SAMPLED_FROM = 10, 50_000
_LEAST_LEFT = 0.01
_BUNDLES_AHEAD, _LAST_SLOT = 3, SLOTS - 1
_SORTED_TIMES = 1024


class DiagonalBlocks(NamedTuple):
    attitude: np.ndarray  # (coefficient c, distance d to coefficient c − d, pair of axes)
    calibration: np.ndarray  # (row, element of its envelope, slot)
    spin_moments: np.ndarray  # (node, feature, feature)
    total_weight: np.ndarray

    @classmethod
    def zeros(cls, mission: Mission) -> "DiagonalBlocks":
        nodes, width = mission.spin.table_shape
        n_pairs = AXIS_PAIRS if mission.attitude_axes > 1 else 1
        attitude = np.zeros((mission.knots.size + SPARE_COEFFICIENTS, ORDER, n_pairs))
        moments = np.zeros((nodes, mission.spin.n_features, width))
        return cls(attitude, empty_envelopes(mission.calibration), moments, np.zeros(1))

    def add(self, block: Block, mission: Mission) -> None:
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
    years = bundles["years"] - bundles["years"].min(initial=0)
    when = (years * ((_SORTED_TIMES - 1) / years.max(initial=1))).astype(np.uint16)
    order = np.argsort(bundles["row"] * np.uint16(_SORTED_TIMES) + when, kind="stable")
    origins = diagonal_places(model.first_coupled) - np.arange(len(model.terms))
    work = _Envelopes(envelopes, origins, aligned_zeros(WIDTH * most, np.float64), *np.empty((2, most), np.int64))
    _add_calibration(block, layout, order, source[order], work)


class _Envelopes(NamedTuple):
    values: np.ndarray
    origins: np.ndarray  # per column: where its row of the envelope would have column 0
    basis_values: np.ndarray
    columns: np.ndarray
    sides: np.ndarray


@inlined
def _axis_products(by_angle: Vector, slot: int) -> Lanes:
    """Return one observation's xx, xy, yy, xz, yz and zz in the first lanes."""
    x, y, z, pair = lane(by_angle[0], slot), lane(by_angle[1], slot), lane(by_angle[2], slot), lane_numbers()
    first = where(pair > 4, z, where(pair > 3, y, where(pair > 2, x, where(pair > 1, y, x))))
    return first * where(pair > 2, z, where(pair > 0, y, x))


@inlined
def _for_attitude(weight: Lanes, shared: float) -> Lanes:
    """A shared error hides slow turns from a transit, but not fast ones. The band can hold only a weight between."""
    return weight * np.float32(math.sqrt(max(1 - shared * total(weight), _LEAST_LEFT))) if shared > 0 else weight


@inlined
def _add_overlaps(knots: tuple, weight: Lanes, axes: Lanes, knot: int, band: np.ndarray) -> None:
    for j in range(BUNDLE_COEFFICIENTS):
        weighted = double(weight) * knots[j]
        for distance in range(min(j + 1, ORDER)):
            overlaps, start = weighted * knots[j - distance], band.shape[2] * (ORDER * (knot + j) + distance)
            overlap = total(narrowed(overlaps, 0, _LAST_SLOT)) + lane(overlaps, _LAST_SLOT)
            if band.shape[2] == 1:
                band.flat[unsigned(start)] += overlap
            else:
                store_first(band, start, AXIS_PAIRS, fused(axes, overlap, load_first(band, start, AXIS_PAIRS)))


@kernel
def _add_attitude(block: Block, layout: Layout, band: np.ndarray) -> None:
    """The axes barely turn during a transit, so a preconditioner can take those of its middle CCD."""
    rows, per_knot = block.rows, ORDER * band.shape[2]
    for index in range(len(rows.bundles)):
        later = per_knot * rows.bundles[min(index + _BUNDLES_AHEAD, len(rows.bundles) - 1)]["knot"]
        for start in range(later, later + per_knot * BUNDLE_COEFFICIENTS, 8):
            prefetch(band, start)
        at = setting_of(rows, 0, index)
        bundle, knots, (by_phi, by_zeta) = at.bundle, knot_weights(at), by_attitude(layout, at)
        middle = (signed(bundle["first_slot"]) + signed(bundle["stop_slot"])) // 2
        weight = values_of(bundle, block.weight.along, bundle["start"])
        weight = _for_attitude(weight, shared_of(block.shared.along, index))
        _add_overlaps(knots, weight, _axis_products(by_phi, middle), bundle["knot"], band)
        if bundle["across"] >= 0:
            weight = values_of(bundle, block.weight.across, rows.across[bundle["across"]]["start"])
            weight = _for_attitude(weight, shared_of(block.shared.across, bundle["across"]))
            _add_overlaps(knots, weight, _axis_products(by_zeta, middle), bundle["knot"], band)


@for_each_row
def _list_functions(count: int, function: BasisFunction, context: tuple[BundleCells, _Envelopes]) -> int:
    cells, work = context
    if is_off(function, cells):
        return count
    store_first(work.basis_values, WIDTH * count, SLOTS, value_of(function, cells))
    work.columns[unsigned(count)], work.sides[unsigned(count)] = column_of(function, cells), function.side
    return count + 1


@inlined
def _add_products(row: int, count: int, weight: Lanes, work: _Envelopes) -> None:
    values, columns, sides, row_start = work.values, work.columns, work.sides, row * work.values.shape[1]
    for j in range(unsigned(count)):
        weighted = double(weight) * load_first(work.basis_values, WIDTH * signed(j), SLOTS)
        early, last, column, side = narrowed(weighted, 0, _LAST_SLOT), lane(weighted, _LAST_SLOT), columns[j], sides[j]
        for k in range(j + unsigned(1)):
            # Opposite sides share no observation, and may have no place in the envelope.
            if side + sides[k] != EARLY + LATE:
                low, high = min(column, columns[k]), max(column, columns[k])
                start, own = SLOTS * (row_start + work.origins[unsigned(high)] + low), WIDTH * signed(k)
                store_first(
                    values, start, _LAST_SLOT, fused(early, _eight(work.basis_values, own), _eight(values, start))
                )
                values.flat[unsigned(start + _LAST_SLOT)] += last * element(work.basis_values, own + _LAST_SLOT)


@inlined
def _eight(array: np.ndarray, start: int) -> Lanes:
    return narrowed(load_first(array, start, _LAST_SLOT), 0, _LAST_SLOT)


@inlined
def _prefetch_bundles(block: Block, order: np.ndarray, turn: int) -> None:
    """A bundle's records are fetched first, as they say where the rest lies."""
    rows, last = block.rows, len(order) - 1
    prefetch(rows.bundles, order[min(turn + 3 * _BUNDLES_AHEAD, last)])
    index = order[min(turn + 2 * _BUNDLES_AHEAD, last)]
    bundle = rows.bundles[index]
    prefetch(rows.along_cells, index * rows.along_cells.shape[1])
    for values in (rows.place, rows.mu, block.weight.along):
        _prefetch_lanes(values, bundle["start"])
    prefetch(rows.across, bundle["across"])
    prefetch(rows.across_cells, bundle["across"] * rows.across_cells.shape[1])
    across = rows.bundles[order[min(turn + _BUNDLES_AHEAD, last)]]["across"]
    if across >= 0:
        _prefetch_lanes(block.weight.across, rows.across[across]["start"])


@inlined
def _prefetch_lanes(values: np.ndarray, start: int) -> None:
    """A load waits even for the lanes that its mask leaves out."""
    prefetch(values, start)
    prefetch(values, start + WIDTH - 1)


@kernel
def _add_calibration(block: Block, layout: Layout, order: np.ndarray, source: np.ndarray, work: _Envelopes) -> None:
    rows = block.rows
    for turn, index in enumerate(order):
        _prefetch_bundles(block, order, turn)
        at = setting_of(rows, source[turn], index)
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
