"""The hot loops of the primary solution: the normal equations, with the sources eliminated.

With A the source rows, B the instrument rows and W the weights, a vector e of one value per
equation gives the source corrections s = (AᵀWA)⁻¹ AᵀW e and the instrument sums BᵀW (e − A s).
For e = B p that is the reduced normal matrix times p; for the residuals it is the right-hand side.

Within a bundle whose observations have weights w and share an error, W e = w (e − k Σ w e).
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.bundles import Bundle, parabola, values_of
from agis.instrument.focal_plane import SLOTS
from agis.instrument.rows import (
    BUNDLE_COEFFICIENTS,
    Layout,
    Rows,
    Tables,
    across_cells,
    along_cells,
    attitude_angles,
    by_attitude,
    calibration_shift,
    fill_spin_rows,
    knot_weights,
    setting_of,
    spin_scratch,
    spin_shift,
    spread_over_attitude,
    spread_over_calibration,
    spread_over_spin,
)
from agis.numerics.cholesky import invert_in_place
from agis.numerics.groups import rows_of
from agis.numerics.kernel import inlined, kernel, signed, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    double,
    fused,
    lane,
    load_first,
    prefetch,
    single,
    store_first,
    total,
    totals,
)
from agis.numerics.vectors import dot, moved, scaled

N_ASTROMETRIC = 5
# In bundles: the attitude is wanted at once, and the rows when the next source but one begins.
_ATTITUDE_AHEAD, _ROWS_AHEAD = 4, 64


class PerEquation(NamedTuple):
    """One float32 for each along-scan and each across-scan equation."""

    along: np.ndarray
    across: np.ndarray


NO_VALUES = PerEquation(np.empty(0, np.float32), np.empty(0, np.float32))
NO_SUMS = Tables(np.empty((0, 3), np.float32), np.empty((0, 0, SLOTS)), np.empty((0, WIDTH), np.float32))


class Block(NamedTuple):
    """One shard's linearised problem. A source whose covariance is zero is held fixed."""

    rows: Rows
    weight: PerEquation
    covariance: np.ndarray
    residual_mas: PerEquation = NO_VALUES  # kept only to judge a step by
    shared: PerEquation = NO_VALUES  # k, per bundle and not per equation; none if no errors are shared

    @property
    def bundle_offsets(self) -> PerEquation:
        """In each direction, bundle i owns the equations from element i up to the next."""
        bundles = self.rows.bundles
        across_starts = self.rows.across["start"] + bundles["first_slot"][bundles["across"] >= 0]
        along_starts = bundles["start"] + bundles["first_slot"]
        return PerEquation(np.r_[along_starts, len(self.weight.along)], np.r_[across_starts, len(self.weight.across)])


class _Work(NamedTuple):
    """`scratch` keeps, for each bundle of the present source, what the second visit would compute again."""

    block: Block
    layout: Layout
    scratch: np.ndarray
    stride: int


# A bundle's part of the scratch space: e in both directions, the knots' weights, the spin rows.
_ALONG, _ACROSS, _KNOTS, _SPIN = 0, WIDTH, 2 * WIDTH, (2 + BUNDLE_COEFFICIENTS) * WIDTH


class Reduced(NamedTuple):
    """Per source: eᵀW (e − A s), and s."""

    square: np.ndarray
    correction: np.ndarray


def reduce_block(block: Block, layout: Layout, vector: Tables, residuals: PerEquation, sums: Tables) -> Reduced:
    """Add BᵀW (e − A s) to `sums`, for e = B vector or, if any are given, for the residuals less that.

    NO_SUMS spares the sums, and leaves the across-scan equations out of `square`.
    """
    stride = _SPIN + len(spin_scratch(layout))
    scratch = aligned_zeros(stride * np.diff(block.rows.offsets).max(initial=0), np.float32)
    reduced = Reduced(np.empty(len(block.covariance)), np.empty((len(block.covariance), N_ASTROMETRIC)))
    _reduce(_Work(block, layout, scratch, stride), vector, residuals, sums, reduced)
    return reduced


@inlined
def shared_of(shared: np.ndarray, index: int) -> float:
    return shared[index] if len(shared) else np.float32(0)  # type: ignore[return-value]


@inlined
def _times_weights(e: Lanes, weight: Lanes, shared: float) -> Lanes:
    weighted = e * weight
    return fused(weight, -shared * total(weighted), weighted) if shared > 0 else weighted


@inlined
def _add_source_sums(sums: tuple, record: Bundle, place: Lanes, weighted: Lanes) -> tuple:
    partials = record["partials"]
    return (
        fused(weighted, parabola(partials[0], place), sums[0]),
        fused(weighted, parabola(partials[1], place), sums[1]),
        fused(weighted, parabola(partials[2], place), sums[2]),
        fused(weighted, parabola(partials[3], place), sums[3]),
        fused(weighted, parabola(partials[4], place), sums[4]),
    )


@inlined
def _less_source(e: Lanes, record: Bundle, place: Lanes, correction: Lanes) -> Lanes:
    """The five parabolas are first added up to one."""
    terms = load_first(record["partials"], 0, 3) * lane(correction, 0)
    for k in range(1, N_ASTROMETRIC):
        terms = fused(load_first(record["partials"], 3 * k, 3), lane(correction, k), terms)
    return e - fused(fused(place, lane(terms, 2), lane(terms, 1)), place, lane(terms, 0))


@inlined
def _prefetch_attitude(rows: Rows, index: int, table: np.ndarray) -> None:
    later = rows.bundles[unsigned(min(signed(index) + _ATTITUDE_AHEAD, len(rows.bundles) - 1))]
    prefetch(table, table.shape[1] * later["knot"])
    prefetch(table, table.shape[1] * later["knot"] + WIDTH)


@inlined
def _prefetch_rows(block: Block, index: int) -> None:
    """The processor's own prefetcher falls idle while a source's rows are read the second time."""
    rows, later = block.rows, signed(index) + _ROWS_AHEAD
    bundle, observations_ahead = rows.bundles[index], SLOTS * _ROWS_AHEAD
    prefetch(rows.bundles, later)
    prefetch(rows.along_cells, later * rows.along_cells.shape[1])
    prefetch(rows.place, bundle["start"] + observations_ahead)
    prefetch(rows.mu, bundle["start"] + observations_ahead)
    prefetch(block.weight.along, bundle["start"] + observations_ahead)
    if bundle["across"] >= 0:
        prefetch(rows.across, bundle["across"] + _ROWS_AHEAD)
        prefetch(block.weight.across, rows.across[unsigned(bundle["across"])]["start"] + observations_ahead)


@inlined
def _three_lanes(scratch: np.ndarray, start: int) -> tuple:
    return (
        load_first(scratch, start, WIDTH),
        load_first(scratch, start + WIDTH, WIDTH),
        load_first(scratch, start + 2 * WIDTH, WIDTH),
    )


@inlined
def _gather(work: _Work, source: int, vector: Tables, residuals: PerEquation) -> Lanes:
    """Put one source's part of e in the scratch space, and return AᵀW e."""
    rows, weight, layout, scratch = work.block.rows, work.block.weight, work.layout, work.scratch
    sums, own, shared = (single(0), single(0), single(0), single(0), single(0)), 0, work.block.shared
    for index in rows_of(rows.offsets, source):
        _prefetch_attitude(rows, index, vector.attitude)
        at = setting_of(rows, source, index)
        bundle, knots, (by_phi, by_zeta) = at.bundle, knot_weights(at), by_attitude(layout, at)
        for j in range(BUNDLE_COEFFICIENTS):
            store_first(scratch, own + _KNOTS + WIDTH * j, WIDTH, knots[j])
        angles = attitude_angles(layout, at, knots, vector.attitude)

        fill_spin_rows(layout.spin, at, scratch, own + _SPIN)
        shift = calibration_shift(layout.along, along_cells(rows, layout, at, index), vector.calibration)
        e = dot(by_phi, angles) - shift - spin_shift(layout.spin, at, scratch, own + _SPIN, vector.spin)
        if len(residuals.along):
            e = values_of(bundle, residuals.along, bundle["start"]) - e
        store_first(scratch, own + _ALONG, WIDTH, e)
        amount = _times_weights(e, values_of(bundle, weight.along, bundle["start"]), shared_of(shared.along, index))
        sums = _add_source_sums(sums, bundle, at.place, amount)

        if bundle["across"] >= 0:
            record = rows.across[unsigned(bundle["across"])]
            shift = calibration_shift(layout.across, across_cells(rows, layout, at), vector.calibration)
            e = dot(by_zeta, angles) - shift
            if len(residuals.along):
                e = values_of(bundle, residuals.across, record["start"]) - e
            store_first(scratch, own + _ACROSS, WIDTH, e)
            k = shared_of(shared.across, unsigned(bundle["across"]))
            amount = _times_weights(e, values_of(bundle, weight.across, record["start"]), k)
            sums = _add_source_sums(sums, record, at.place, amount)
        own += work.stride
    return totals(sums)


@inlined
def _scatter(work: _Work, source: int, correction: Lanes, sums: Tables) -> float:
    """Add one source's BᵀW (e − A s) to the sums, and return the weighted square of e − A s."""
    rows, weight, layout, scratch = work.block.rows, work.block.weight, work.layout, work.scratch
    square, own, shared = single(0), 0, work.block.shared
    for index in rows_of(rows.offsets, source):
        _prefetch_attitude(rows, index, sums.attitude)
        _prefetch_rows(work.block, index)
        at = setting_of(rows, source, index)
        bundle, (by_phi, by_zeta) = at.bundle, by_attitude(layout, at)
        left = _less_source(load_first(scratch, own + _ALONG, WIDTH), bundle, at.place, correction)
        amount = _times_weights(left, values_of(bundle, weight.along, bundle["start"]), shared_of(shared.along, index))
        square, torque = fused(amount, left, square), scaled(amount, by_phi)
        if not len(sums.attitude):
            own += work.stride
            continue
        spread_over_calibration(layout.along, along_cells(rows, layout, at, index), -amount, sums.calibration)
        spread_over_spin(layout.spin, at, scratch, own + _SPIN, -amount, sums.spin)

        if bundle["across"] >= 0:
            record = rows.across[unsigned(bundle["across"])]
            left = _less_source(load_first(scratch, own + _ACROSS, WIDTH), record, at.place, correction)
            k = shared_of(shared.across, unsigned(bundle["across"]))
            amount = _times_weights(left, values_of(bundle, weight.across, record["start"]), k)
            square, torque = fused(amount, left, square), moved(torque, amount, by_zeta)
            spread_over_calibration(layout.across, across_cells(rows, layout, at), -amount, sums.calibration)
        knots = _three_lanes(scratch, own + _KNOTS) + _three_lanes(scratch, own + _KNOTS + 3 * WIDTH)
        spread_over_attitude(layout, at, knots, torque, sums.attitude)
        own += work.stride
    return total(square)


@kernel
def _reduce(work: _Work, vector: Tables, residuals: PerEquation, sums: Tables, out: Reduced) -> None:
    """A source's rows are still in the cache when they are read the second time."""
    covariance = work.block.covariance
    for source in range(len(covariance)):
        pull, correction = _gather(work, source, vector, residuals), double(0)
        for k in range(N_ASTROMETRIC):
            row = load_first(covariance, N_ASTROMETRIC * (N_ASTROMETRIC * source + k), N_ASTROMETRIC)
            correction = fused(row, lane(pull, k), correction)
        store_first(out.correction, N_ASTROMETRIC * source, N_ASTROMETRIC, correction)
        out.square[source] = _scatter(work, source, single(correction), sums)


@inlined
def _add_source_products(record: Bundle, place: Lanes, weight: Lanes, shared: float, sums: np.ndarray) -> None:
    for j in range(N_ASTROMETRIC):
        weighted = _times_weights(double(parabola(record["partials"][j], place)), double(weight), shared)
        for k in range(j + 1):
            start = WIDTH * (N_ASTROMETRIC * j + k)
            store_first(
                sums,
                start,
                WIDTH,
                fused(weighted, parabola(record["partials"][k], place), load_first(sums, start, WIDTH)),
            )


@kernel
def fill_source_covariance(block: Block, scratch: np.ndarray) -> None:
    """Invert AᵀWA from the rounded rows, which keeps the reduced matrix positive semi-definite."""
    rows, weight = block.rows, block.weight
    for source in range(len(block.covariance)):
        for i in range(len(scratch)):
            scratch[i] = 0.0
        for index in rows_of(rows.offsets, source):
            bundle, _, place, _ = setting_of(rows, source, index)
            shared = shared_of(block.shared.along, index)
            _add_source_products(bundle, place, values_of(bundle, weight.along, bundle["start"]), shared, scratch)
            if bundle["across"] >= 0:
                record, shared = rows.across[bundle["across"]], shared_of(block.shared.across, bundle["across"])
                _add_source_products(record, place, values_of(bundle, weight.across, record["start"]), shared, scratch)
        matrix = block.covariance[source]
        for j in range(N_ASTROMETRIC):
            for k in range(j + 1):
                matrix[j, k] = total(load_first(scratch, WIDTH * (N_ASTROMETRIC * j + k), WIDTH))
        if not invert_in_place(matrix):
            matrix[:] = 0.0
