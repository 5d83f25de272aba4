"""The instrument's part of the observation equations, B, kept per bundle and never written out as a matrix.

Each model has a function that reads a vector through a bundle's rows, and its transpose, which spreads
an amount per observation back over the parameters. All of it is float32: residuals are recomputed in
float64 in every pass, so the rounding does not reach the solution.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.instrument.bundles import Bundle, parabola, put_values, values_of
from agis.instrument.calibration import EARLY, FACTORS, LATE, WHOLE, Basis, BasisFunction, CalibrationModel
from agis.instrument.focal_plane import SLOTS
from agis.instrument.spin import PHASE_STEPS, Features
from agis.numerics.compile_time import for_each_row
from agis.numerics.groups import rows_of
from agis.numerics.kernel import Unrolled, expanded, inlined, kernel, signed, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    element,
    fused,
    lane,
    lane_numbers,
    load_first,
    single,
    store_first,
    totals,
    where,
)
from agis.numerics.vectors import Vector, moved, scaled

BUNDLE_COEFFICIENTS = 6  # of the attitude: a bundle touches at most three knot intervals
SPARE_COEFFICIENTS = 2  # so that the last bundle has six too
_AC_RATE = FACTORS.index("ac_rate")
_NO_TABLE = np.empty((0, 0), np.float32)


class Rows(NamedTuple):
    """One shard's rows. Source i owns the bundles from offsets[i] up to offsets[i + 1]."""

    offsets: np.ndarray
    bundles: np.ndarray
    across: np.ndarray
    along_cells: np.ndarray  # (bundle, cell): a column of the calibration's table
    across_cells: np.ndarray
    place: np.ndarray  # per observation
    mu: np.ndarray  # per observation, from −1 to +1 across the CCD
    factors: np.ndarray  # (source, factor); 1 for those that are no property of a source
    column_factors: np.ndarray = _NO_TABLE  # (function of a column, observation)


class Layout(NamedTuple):
    """What the rows of all shards have in common."""

    along: Basis
    across: Basis
    spin: Features
    line_axes: np.ndarray  # (gated row, 2, lane): cos φ and sin φ
    attitude_axes: Unrolled  # three, or only the along-scan one


class Tables(NamedTuple):
    """A vector of the instrument's parameters as the rows read it, or sums for each of them."""

    attitude: np.ndarray
    calibration: np.ndarray
    spin: np.ndarray


class Setting(NamedTuple):
    """One bundle, and what every model needs to know of its observations."""

    bundle: Bundle
    source: int
    place: Lanes
    mu: Lanes


@expanded
def setting_of(rows: Rows, source: int, index: int) -> Setting:
    bundle = rows.bundles[index]
    return Setting(
        bundle, source, values_of(bundle, rows.place, bundle["start"]), values_of(bundle, rows.mu, bundle["start"])
    )


# The attitude


@inlined
def _cube_if_positive(x: Lanes) -> Lanes:
    x = max(x, 0)
    return x * x * x


@inlined
def knot_weights(at: Setting) -> tuple:
    place = at.bundle["knot_place"]
    return knot_weights_at(fused(at.place, place[1], place[0]))


@inlined
def knot_weights_at(x: Lanes) -> tuple:
    """Return the six B-splines from 0 to 3 knot intervals, from the truncated cubes that they share."""
    to_1, to_2, to_3 = _cube_if_positive(1 - x), _cube_if_positive(2 - x), _cube_if_positive(3 - x)
    from_0, from_1, from_2 = _cube_if_positive(x), _cube_if_positive(x - 1), _cube_if_positive(x - 2)
    return (
        to_1 * (1 / 6),
        fused(to_1, -4, to_2) * (1 / 6),
        fused(fused(to_2, -4, to_3), 1 / 6, to_1),
        fused(fused(from_1, -4, from_0), 1 / 6, from_2),
        fused(from_2, -4, from_1) * (1 / 6),
        from_2 * (1 / 6),
    )


@inlined
def _pair_for_row(table: np.ndarray, at: Setting) -> tuple[Lanes, Lanes]:
    start = signed(at.bundle["gated_row"]) * (2 * WIDTH)
    return load_first(table, start, WIDTH), load_first(table, start + WIDTH, WIDTH)


@inlined
def by_attitude(layout: Layout, at: Setting) -> tuple[Vector, Vector]:
    """Return the derivatives of φ and of ζ by the three attitude angles."""
    (cos, sin), tan_zeta = _pair_for_row(layout.line_axes, at), parabola(at.bundle["tan_zeta"], at.place)
    return (tan_zeta * cos, tan_zeta * sin, single(-1)), (-sin, cos, single(0))


@inlined
def _coefficient(table: np.ndarray, at: Setting, j: int) -> Vector:
    start = 3 * (signed(at.bundle["knot"]) + j)
    return element(table, start), element(table, start + 1), element(table, start + 2)


@inlined
def attitude_angles(layout: Layout, at: Setting, weights: tuple, table: np.ndarray) -> Vector:
    if len(layout.attitude_axes) == 1:
        along = single(0)
        for j in range(BUNDLE_COEFFICIENTS):
            along = fused(weights[j], element(table, signed(at.bundle["knot"]) + j), along)
        return single(0), single(0), along
    angles = scaled(weights[0], _coefficient(table, at, 0))
    for j in range(1, BUNDLE_COEFFICIENTS):
        angles = moved(angles, weights[j], _coefficient(table, at, j))
    return angles


@inlined
def spread_over_attitude(layout: Layout, at: Setting, weights: tuple, torque: Vector, sums: np.ndarray) -> None:
    start, w = len(layout.attitude_axes) * signed(at.bundle["knot"]), weights
    if len(layout.attitude_axes) == 1:
        along = totals(scaled(torque[2], w[:3]) + scaled(torque[2], w[3:]))
        store_first(sums, start, BUNDLE_COEFFICIENTS, load_first(sums, start, BUNDLE_COEFFICIENTS) + along)
        return
    last = scaled(w[5], torque)
    first = (
        scaled(w[0], torque) + scaled(w[1], torque) + scaled(w[2], torque) + scaled(w[3], torque) + scaled(w[4], torque)
    )
    store_first(sums, start, WIDTH, load_first(sums, start, WIDTH) + totals(first + last[:1]))
    store_first(sums, start + WIDTH, 2, load_first(sums, start + WIDTH, 2) + totals(last[1:]))


# The calibration


@inlined
def _legendre(degree: int, x: Lanes) -> Lanes:
    before, value = single(1), x
    for n in range(1, degree):
        before, value = value, (x * value * (2 * n + 1) - before * n) * (1 / (n + 1))
    return value if degree else before


@inlined
def ac_rate(at: Setting) -> Lanes:
    tan_zeta = at.bundle["tan_zeta"]
    return fused(at.place, tan_zeta[2] + tan_zeta[2], tan_zeta[1]) * at.bundle["ac_rate_scale"]


class BundleCells(NamedTuple):
    """A bundle's calibration in one direction. Its cells start at flat index `start` of `columns`."""

    at: Setting
    factors: np.ndarray
    column_factors: np.ndarray
    granule: np.ndarray
    columns: np.ndarray
    start: int
    switches: int


@expanded
def along_cells(rows: Rows, layout: Layout, at: Setting, index: int) -> BundleCells:
    start = signed(index) * rows.along_cells.shape[1]
    return BundleCells(
        at, rows.factors, rows.column_factors, layout.along.granule, rows.along_cells, start, layout.along.switches
    )


@expanded
def across_cells(rows: Rows, layout: Layout, at: Setting) -> BundleCells:
    start = signed(at.bundle["across"]) * rows.across_cells.shape[1]
    return BundleCells(
        at, rows.factors, rows.column_factors, layout.across.granule, rows.across_cells, start, layout.across.switches
    )


@inlined
def is_off(function: BasisFunction, cells: BundleCells) -> bool:
    """Only a bundle that crosses an edge between pixel columns has a late side."""
    if function.side == LATE and cells.at.bundle["late_slot"] == cells.at.bundle["stop_slot"]:
        return True
    return function.switch >= 0 and not (cells.switches >> function.switch) & 1


@inlined
def column_of(function: BasisFunction, cells: BundleCells) -> int:
    return signed(cells.columns.flat[unsigned(cells.start + function.cell)]) + function.offset


@inlined
def value_of(function: BasisFunction, cells: BundleCells) -> Lanes:
    at = cells.at
    value = _legendre(function.mu_degree, at.mu)
    if function.factor >= len(FACTORS):
        start = (function.factor - len(FACTORS)) * cells.column_factors.shape[1] + at.bundle["start"]
        value *= values_of(at.bundle, cells.column_factors, start)
    elif function.factor:
        value *= element(cells.factors, len(FACTORS) * at.source + function.factor)
    if function.factor == _AC_RATE:
        value *= ac_rate(at)
    if function.time_degree:
        column = column_of(function, cells)
        middle, scale = element(cells.granule, 2 * column), element(cells.granule, 2 * column + 1)
        time = fused(at.place, at.bundle["half_years"] * scale, (at.bundle["years"] - middle) * scale)
        value *= _legendre(function.time_degree, time)
    if function.side != WHOLE:
        is_early = single(at.bundle["late_slot"]) > single(lane_numbers())
        value = where(is_early, value, 0) if function.side == EARLY else where(is_early, 0, value)
    return value


@inlined
def _place_in_table(function: BasisFunction, cells: BundleCells, last: int) -> int:
    """Within a cell, a function follows the `last` one."""
    if function.offset:
        return last + SLOTS
    return SLOTS * (signed(cells.at.bundle["row"]) * len(cells.granule) + column_of(function, cells))


@for_each_row
def _add_shift(so_far: tuple[Lanes, int], function: BasisFunction, context: tuple[BundleCells, np.ndarray]) -> tuple:
    (shift, last), (cells, table) = so_far, context
    if is_off(function, cells):
        return shift, last
    start = _place_in_table(function, cells, last)
    return fused(value_of(function, cells), load_first(table, start, SLOTS), shift), start


@inlined
def calibration_shift(basis: Basis, cells: BundleCells, table: np.ndarray) -> Lanes:
    return _add_shift((single(0), 0), basis.functions, (cells, table))[0]


@for_each_row
def _spread(last: int, function: BasisFunction, context: tuple[BundleCells, Lanes, np.ndarray]) -> int:
    cells, amount, sums = context
    if is_off(function, cells):
        return last
    start = _place_in_table(function, cells, last)
    store_first(sums, start, SLOTS, load_first(sums, start, SLOTS) + amount * value_of(function, cells))
    return start


@inlined
def spread_over_calibration(basis: Basis, cells: BundleCells, amount: Lanes, sums: np.ndarray) -> None:
    _spread(0, basis.functions, (cells, amount, sums))


# The spin-related distortion. Here the lanes hold one observation's features, sixteen at a time.


def spin_scratch(layout: Layout) -> np.ndarray:
    """Return the space that a bundle needs for its nodes, the fractions beyond them, and its features."""
    return np.empty(WIDTH * (2 + SLOTS * len(layout.spin.chunks)), np.float32)


@inlined
def fill_spin_rows(spin: Features, at: Setting, scratch: np.ndarray, start: int) -> None:
    """Write a bundle's spin features, as they are at 1 au from the Sun, into `scratch` from `start` on."""
    phase, width = parabola(at.bundle["spin_phase"], at.place), WIDTH * len(spin.chunks)
    step = math.floor(phase)
    node = fused(math.floor(step * (1 / PHASE_STEPS)), -PHASE_STEPS, step) + spin.first_node[at.bundle["gated_row"]]
    store_first(scratch, start, WIDTH, node * width)
    store_first(scratch, start + WIDTH, WIDTH, phase - step)
    middle, rise = _pair_for_row(spin.zeta, at)
    zeta, line = fused(at.mu, rise, middle), signed(at.bundle["gated_row"]) * (SLOTS * width)
    for first in range(0, width, WIDTH):
        constant = load_first(spin.by_zeta, len(spin.degree) * width + first, WIDTH)
        constant = fused(load_first(spin.by_year, first, WIDTH), at.bundle["years"], constant)
        for slot in range(SLOTS):
            value = single(0)
            for power in range(len(spin.degree)):
                coefficients = load_first(spin.by_zeta, power * width + first, WIDTH)
                value = fused(value, lane(zeta, slot), coefficients) if power else coefficients
            value = fused(value, lane(zeta, slot), constant) * load_first(
                spin.by_line, line + slot * width + first, WIDTH
            )
            store_first(scratch, start + 2 * WIDTH + slot * width + first, WIDTH, value)


@inlined
def spin_row(scratch: np.ndarray, start: int, slot: int, width: int, first: int) -> tuple[int, float, Lanes]:
    """Return where the table's row before an observation starts, the fraction beyond it, and some features."""
    features = load_first(scratch, start + 2 * WIDTH + slot * width + first, WIDTH)
    return signed(element(scratch, start + slot)) + first, element(scratch, start + WIDTH + slot), features


@inlined
def _spin_terms(spin: Features, scratch: np.ndarray, start: int, slot: int, table: np.ndarray) -> Lanes:
    terms, width = single(-0.0), WIDTH * len(spin.chunks)
    for first in range(0, width, WIDTH):
        node, fraction, features = spin_row(scratch, start, slot, width, first)
        before, after = load_first(table, node, WIDTH), load_first(table, node + width, WIDTH)
        terms = fused(features, fused(after - before, fraction, before), terms)
    return terms


@inlined
def _three_spin_terms(spin: Features, scratch: np.ndarray, start: int, slot: int, table: np.ndarray) -> tuple:
    return (
        _spin_terms(spin, scratch, start, slot, table),
        _spin_terms(spin, scratch, start, slot + 1, table),
        _spin_terms(spin, scratch, start, slot + 2, table),
    )


@inlined
def spin_shift(spin: Features, at: Setting, scratch: np.ndarray, start: int, table: np.ndarray) -> Lanes:
    terms = _three_spin_terms(spin, scratch, start, 0, table) + _three_spin_terms(spin, scratch, start, 3, table)
    return at.bundle["irradiance"] * totals(terms + _three_spin_terms(spin, scratch, start, 6, table))


@inlined
def spread_over_spin(
    spin: Features, at: Setting, scratch: np.ndarray, start: int, amount: Lanes, sums: np.ndarray
) -> None:
    width, amount = WIDTH * len(spin.chunks), amount * at.bundle["irradiance"]
    late = amount * load_first(scratch, start + WIDTH, WIDTH)
    early = amount - late
    for first in range(0, width, WIDTH):
        for slot in range(SLOTS):
            node, _, features = spin_row(scratch, start, slot, width, first)
            store_first(sums, node, WIDTH, fused(features, lane(early, slot), load_first(sums, node, WIDTH)))
            store_first(
                sums, node + width, WIDTH, fused(features, lane(late, slot), load_first(sums, node + width, WIDTH))
            )


# Calibration and spin together


def offset_tables(model: CalibrationModel, calibration_mas: np.ndarray, spin_table: np.ndarray = _NO_TABLE) -> Tables:
    return Tables(_NO_TABLE, model.table(calibration_mas, np.float32), spin_table)


def add_offsets(rows: Rows, layout: Layout, tables: Tables, along_mas: np.ndarray, across_mas: np.ndarray) -> None:
    """Add Δη and Δζ to arrays with one value per equation. An empty spin table is left out."""
    _add_offsets(rows, layout, tables, along_mas, across_mas, spin_scratch(layout))


@kernel
def _add_offsets(
    rows: Rows, layout: Layout, tables: Tables, along: np.ndarray, across: np.ndarray, scratch: np.ndarray
) -> None:
    for source in range(len(rows.factors)):
        for index in rows_of(rows.offsets, source):
            at = setting_of(rows, source, index)
            bundle = at.bundle
            shift = calibration_shift(layout.along, along_cells(rows, layout, at, index), tables.calibration)
            if len(tables.spin):
                fill_spin_rows(layout.spin, at, scratch, 0)
                shift += spin_shift(layout.spin, at, scratch, 0, tables.spin)
            put_values(bundle, along, bundle["start"], values_of(bundle, along, bundle["start"]) + shift)
            if bundle["across"] >= 0:
                start = rows.across[bundle["across"]]["start"]
                shift = calibration_shift(layout.across, across_cells(rows, layout, at), tables.calibration)
                put_values(bundle, across, start, values_of(bundle, across, start) + shift)
