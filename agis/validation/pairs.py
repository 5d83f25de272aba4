"""Exact sums over all pairs of sources, by their separation.

Tree codes gain by lumping pairs into bins that are wide beside their cells. With bins of 0.125° out to 180°
and a dozen sources per square degree there is nothing to lump, so every pair is visited, sixteen at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel, signed, unsigned
from agis.numerics.lanes import WIDTH, Lanes, aligned_zeros, element, fused, load, store_first, total, where
from agis.parallel.workers import Workers

BIN_DEG = 0.125
N_BINS = round(180 / BIN_DEG)
_BINS_PER_RAD = N_BINS / math.pi
# arccos x / √(1 − x) from 0 to 1, in bins, highest power first. It is good to 2e-5 of a bin.
_ARCCOS = np.polynomial.Chebyshev.interpolate(lambda x: _BINS_PER_RAD * np.arccos(x) / np.sqrt(1 - x), 7, (0, 1))
_ARCCOS_POWERS = _ARCCOS.convert(kind=np.polynomial.Polynomial, domain=(-1, 1)).coef[::-1].copy()
_NEAR_AN_EDGE = 1e-4
_TILE = 512  # sources, whose columns stay in the first-level cache
_PARTS = 32


class PairSums(NamedTuple):
    """Per bin of separation."""

    pairs: np.ndarray
    scalar_products: np.ndarray
    vector_products: np.ndarray


def pair_sums(direction: np.ndarray, scalar: np.ndarray, vector: np.ndarray, workers: Workers) -> PairSums:
    """Sum, over each pair once, the product of two sources' scalars and the dot product of their vectors."""
    # Shuffled, since neighbours in a catalogue would add to one bin in a row, and each wait for the last.
    columns = np.c_[direction, scalar, vector][np.random.default_rng(0).permutation(len(scalar))].T.copy()
    pairs, scalar_products, vector_products = np.sum(list(workers.fetch(_part, range(_PARTS), columns)), axis=0).T
    return PairSums(pairs.astype(np.int64), scalar_products, vector_products)


def _part(number: int, columns: np.ndarray) -> np.ndarray:
    sums = aligned_zeros((N_BINS + 1, 4), np.float64)
    _add_pairs(columns, number, sums, aligned_zeros(3 * _TILE, np.float64))
    return sums[:N_BINS, :3]


@inlined
def _dot(columns: np.ndarray, first: int, i: int, start: int, count: int) -> Lanes:
    n = columns.shape[1]
    product = load(columns, first * n + start, 0, count) * columns[first, i]
    product = fused(load(columns, (first + 1) * n + start, 0, count), columns[first + 1, i], product)
    return fused(load(columns, (first + 2) * n + start, 0, count), columns[first + 2, i], product)


@inlined
def _bins(cosine: Lanes) -> Lanes:
    size = min(abs(cosine), 1.0)
    factor = fused(size, _ARCCOS_POWERS[0], _ARCCOS_POWERS[1])
    for k in range(2, len(_ARCCOS_POWERS)):
        factor = fused(factor, size, _ARCCOS_POWERS[k])
    angle = factor * math.sqrt(1 - size)
    return where(cosine > 0, angle, N_BINS - angle)


@kernel
def _add_pairs(columns: np.ndarray, part: int, sums: np.ndarray, scratch: np.ndarray) -> None:
    n = columns.shape[1]
    for tile in range(part * _TILE, n, _PARTS * _TILE):
        stop = min(tile + _TILE, n)
        for i in range(stop - 1):
            first = max(tile, i + 1)
            for start in range(first, stop, WIDTH):
                cosine, at = _dot(columns, 0, i, start, stop - start), start - first
                place = _bins(cosine)
                store_first(scratch, at, WIDTH, place)
                if total(abs(place - math.floor(place) - 0.5) > 0.5 - _NEAR_AN_EDGE) > 0:
                    store_first(scratch, at, WIDTH, cosine)
                    for k in range(at, at + WIDTH):
                        scratch[k] = min(math.acos(min(max(scratch[k], -1.0), 1.0)) * _BINS_PER_RAD, N_BINS - 0.5)
                store_first(scratch, _TILE + at, WIDTH, load(columns, 3 * n + start, 0, stop - start) * columns[3, i])
                store_first(scratch, 2 * _TILE + at, WIDTH, _dot(columns, 4, i, start, stop - start))
            for k in range(stop - first):
                row = unsigned(signed(element(scratch, k)))
                sums[row, 0] += 1.0
                sums[row, 1] += element(scratch, _TILE + k)
                sums[row, 2] += element(scratch, 2 * _TILE + k)
