"""Robust statistics."""

import math

import numpy as np

from agis.constants import RSE_PER_INTERDECILE_RANGE
from agis.numerics.kernel import kernel

MEDIAN_ERROR_FACTOR = np.sqrt(np.pi / 2)  # over the error of a mean, for a normal distribution
MEDIAN_OF_HALF_NORMAL = 0.67449
_SHUFFLING_TURNS = 6
_CLIP_ROUNDS = 10


def robust_scatter(values: np.ndarray) -> float:
    """Return the robust scatter estimate (RSE): the standard deviation, for a normal distribution."""
    if len(values) == 0:
        return float("nan")
    low, high = np.percentile(values, [10, 90])
    return RSE_PER_INTERDECILE_RANGE * float(high - low)


def uniform_hash(identifiers: np.ndarray) -> np.ndarray:
    """Return a number from 0 to 1 for each, as if drawn at random (the mixing of SplitMix64)."""
    bits = identifiers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


def shuffled(numbers: np.ndarray, count: int) -> np.ndarray:
    """Return where some of the numbers below `count` go in one fixed shuffle of them all (a Feistel network)."""
    side = math.isqrt(max(count - 1, 0)) + 1
    places, todo = numbers.astype(np.int64), np.ones(len(numbers), dtype=bool)
    while todo.any():
        high, low = np.divmod(places[todo], side)
        for turn in range(1, _SHUFFLING_TURNS + 1):
            high, low = low, (high + (side * uniform_hash(low + (turn << 40))).astype(np.int64)) % side
        # The network shuffles a square number. What falls beyond `count` goes through it again.
        places[todo] = high * side + low
        todo = places >= count
    return places


def band_edges(values: np.ndarray, step: float, fewest: int) -> np.ndarray:
    """Return the lower edges of bands that each hold at least `fewest` of the finite values, on multiples of `step`."""
    lows, counts = np.unique(np.floor(values[np.isfinite(values)] / step) * step, return_counts=True)
    edges, held, left = list(lows[:1]) or [0.0], 0, counts.sum()
    for low, count in zip(lows, counts, strict=True):
        if held >= fewest and left >= fewest:
            edges.append(low)
            held = 0
        held, left = held + count, left - count
    return np.array(edges, dtype=np.float64)


@kernel
def quantile_in_place(values: np.ndarray, share: float) -> float:
    """Return a linearly interpolated quantile, reordering the values (Hoare's selection)."""
    place = share * (len(values) - 1)
    rank, low, high = int(place), 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    following = values[-1]
    for i in range(rank + 1, len(values)):
        following = min(following, values[i])
    return values[rank] + (place - rank) * (following - values[rank])


def clipped_mean(values: np.ndarray, errors: np.ndarray, clip_sigma: float) -> tuple[float, float, np.ndarray]:
    """Return the weighted mean, its error, and which values lie within `clip_sigma` times the scatter.

    It starts from the plain median, so that one precise interloper cannot lead it astray.
    """
    mean = float(np.median(values))
    for _ in range(_CLIP_ROUNDS):
        normalised = (values - mean) / errors
        scatter = max(float(np.median(np.abs(normalised))) / MEDIAN_OF_HALF_NORMAL, 1.0)
        used = np.abs(normalised) < clip_sigma * scatter
        mean = float(np.average(values[used], weights=errors[used] ** -2))
    return mean, scatter * float(np.sum(errors[used] ** -2)) ** -0.5, used
