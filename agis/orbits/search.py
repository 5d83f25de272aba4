"""The search for periods, sixteen trial orbits at a time, in single precision.

A trial is a period, an eccentricity and a phase. Its power is the share of a single star's χ² that its four
Thiele-Innes constants remove. Circular orbits are tried at every frequency. Even at e = 0.9 most of the signal is
at the orbit's own frequency, so eccentric ones are tried only at the highest peaks, and at all long periods.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import (
    WIDTH,
    Lanes,
    aligned,
    aligned_zeros,
    bits_of,
    fused,
    lane,
    lane_numbers,
    load_first,
    lowest_bit,
    single,
    store_first,
)
from agis.numerics.trigonometry import sin_cos
from agis.orbits.kepler import ellipse
from agis.orbits.likelihood import LONGEST_SPANS, OBSERVED, SINGLE, Bench, lay_out, span_years
from agis.orbits.means import Means

SHORTEST_PERIOD_DAYS = 2.0
HIGHEST_FREQUENCY = 365.25 / SHORTEST_PERIOD_DAYS  # per year
# Frequencies are counted in turns over the source's span of time.
STEP_TURNS, FIRST_TURNS = 0.25, 1 / LONGEST_SPANS
_FINE_STEP_TURNS, _N_LONG, _N_PEAKS = 0.1, 7, 12
N_CANDIDATES = _N_LONG + _N_PEAKS
# A candidate is four numbers.
POWER, TURNS, ECCENTRICITY, PERIASTRON_TURNS = range(4)
# Each of these is tried at sixteen phases, the first of which is given in turns.
_ECCENTRICITIES, _FIRST_PHASES = (0.35, 0.65, 0.85, 0.9), (0.0, 0.0, 0.0, 1 / 32)
_TABLE_ROWS = 128
# This share of a trial's own size is added to what the five parameters leave of it, which rounding could make negative.
_RIDGE = 2e-6
_PER_EAST, _SQUARES = SINGLE + 1, 2 * (SINGLE + 1)


class Scanner(NamedTuple):
    """The arrays of a search. Those with lanes have a row for each transit."""

    basis: np.ndarray  # (6, transits): the weighted five parameters and the residuals, made orthonormal
    factors: np.ndarray  # lanes: the basis times cos θ and sin θ, then the weight times their three products
    x: np.ndarray  # lanes: the place in each trial orbit
    y: np.ndarray
    turn: np.ndarray  # (transits, 2): the cosine and sine of the phase from one set of frequencies to the next
    power: np.ndarray  # of circular orbits
    candidates: np.ndarray
    places: np.ndarray  # see `_table_of_places`

    @classmethod
    def beside(cls, bench: Bench, longest_years: float) -> "Scanner":
        room, n_frequencies = len(bench.years), int(HIGHEST_FREQUENCY * longest_years / STEP_TURNS) + 2 * WIDTH
        shapes = (room, WIDTH), (room, WIDTH), (room, WIDTH), (room, 2), n_frequencies
        singles = [aligned_zeros(shape, np.float32) for shape in shapes]
        return cls._make([np.zeros((SINGLE + 1, room)), *singles, np.zeros((N_CANDIDATES, 4)), _table_of_places()])


@cache
def _table_of_places() -> np.ndarray:
    """Return (shape, fine phase, X or Y, coarse phase). Two turns of coarse phases let any sixteen be one load."""
    turns = (np.arange(_TABLE_ROWS)[:, None] + 0.5) / (_TABLE_ROWS * WIDTH) + np.arange(2 * WIDTH) / WIDTH
    shapes = zip(_ECCENTRICITIES, _FIRST_PHASES, strict=True)
    places = np.array([ellipse(e, turns.ravel() + phase).reshape(2, *turns.shape) for e, phase in shapes])
    return aligned(places.transpose(0, 2, 1, 3).astype(np.float32))


@kernel
def prepare(scanner: Scanner, bench: Bench) -> None:
    """Take the bench's source with its present weights, and project the five parameters out."""
    n, basis, factors = bench.n_transits[0], scanner.basis, scanner.factors
    weights = 0.0
    for i in range(n):
        weights += bench.weight[i]
    for j in range(SINGLE + 1):
        for i in range(n):
            basis[j, i] = math.sqrt(bench.weight[i]) * bench.columns[j if j < SINGLE else OBSERVED, i]
        for earlier in range(j + 1):
            overlap = 0.0
            for i in range(n):
                overlap += basis[j, i] * basis[earlier, i]
            shrink = overlap if earlier < j else 1 - 1 / math.sqrt(max(overlap, 1e-300))
            for i in range(n):
                basis[j, i] -= shrink * basis[earlier, i]
    for i in range(n):
        root = math.sqrt(bench.weight[i] / weights)
        east, north = root * bench.columns[0, i], root * bench.columns[1, i]
        for j in range(SINGLE + 1):
            factors[i, j], factors[i, _PER_EAST + j] = north * basis[j, i], east * basis[j, i]
        factors[i, _SQUARES], factors[i, _SQUARES + 1], factors[i, _SQUARES + 2] = north**2, north * east, east**2


@inlined
def _overlaps(values: np.ndarray, factors: np.ndarray, first: int, n: int) -> tuple[Lanes, ...]:
    """Return the sums of `values` times six of the factors. More would not fit the registers of AVX2."""
    s0 = s1 = s2 = s3 = s4 = s5 = single(0.0)
    for i in range(n):
        own, row = load_first(values, i * WIDTH, WIDTH), unsigned(i)
        s0 = fused(own, factors[row, first], s0)
        s1 = fused(own, factors[row, first + 1], s1)
        s2 = fused(own, factors[row, first + 2], s2)
        s3 = fused(own, factors[row, first + 3], s3)
        s4 = fused(own, factors[row, first + 4], s4)
        s5 = fused(own, factors[row, first + 5], s5)
    return s0, s1, s2, s3, s4, s5


@inlined
def _squares(one: np.ndarray, other: np.ndarray, factors: np.ndarray, n: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the weighted sums of a product times cos² θ, cos θ sin θ and sin² θ."""
    north = mixed = east = single(0.0)
    for i in range(n):
        own, row = load_first(one, i * WIDTH, WIDTH) * load_first(other, i * WIDTH, WIDTH), unsigned(i)
        north = fused(own, factors[row, _SQUARES], north)
        mixed = fused(own, factors[row, _SQUARES + 1], mixed)
        east = fused(own, factors[row, _SQUARES + 2], east)
    return north, mixed, east


@inlined
def _left(whole: Lanes, one: tuple[Lanes, ...], other: tuple[Lanes, ...]) -> Lanes:
    """Return what the five parameters leave of the product of two columns."""
    return whole - (one[0] * other[0] + one[1] * other[1] + one[2] * other[2] + one[3] * other[3] + one[4] * other[4])


@inlined
def _power(scanner: Scanner, n: int) -> Lanes:
    """Return the power of the sixteen trials in `x` and `y`, by Gaussian elimination of A, B, F and G in turn."""
    x, y, factors = scanner.x, scanner.y, scanner.factors
    a, b = _overlaps(x, factors, 0, n), _overlaps(x, factors, _PER_EAST, n)
    f, g = _overlaps(y, factors, 0, n), _overlaps(y, factors, _PER_EAST, n)
    xx, xy, yy = _squares(x, x, factors, n), _squares(x, y, factors, n), _squares(y, y, factors, n)
    ridge = _RIDGE * (xx[0] + xx[2] + yy[0] + yy[2])

    per_a = 1 / max(_left(xx[0], a, a) + ridge, ridge)
    ab, af, ag = _left(xx[1], a, b), _left(xy[0], a, f), _left(xy[1], a, g)
    per_b = 1 / max(_left(xx[2], b, b) + ridge - ab * ab * per_a, ridge)
    bf, bg = _left(xy[1], b, f) - ab * af * per_a, _left(xy[2], b, g) - ab * ag * per_a
    per_f = 1 / max(_left(yy[0], f, f) + ridge - af * af * per_a - bf * bf * per_b, ridge)
    fg = _left(yy[1], f, g) - af * ag * per_a - bf * bg * per_b
    per_g = 1 / max(_left(yy[2], g, g) + ridge - ag * ag * per_a - bg * bg * per_b - fg * fg * per_f, ridge)

    on_a = a[SINGLE]
    on_b = b[SINGLE] - ab * per_a * on_a
    on_f = f[SINGLE] - af * per_a * on_a - bf * per_b * on_b
    on_g = g[SINGLE] - ag * per_a * on_a - bg * per_b * on_b - fg * per_f * on_f
    return on_a * on_a * per_a + on_b * on_b * per_b + on_f * on_f * per_f + on_g * on_g * per_g


@kernel
def scan_circular(scanner: Scanner, bench: Bench) -> int:
    """Fill `power` from FIRST_TURNS on, in steps of STEP_TURNS, and return the number of frequencies."""
    n, span = bench.n_transits[0], span_years(bench)
    for i in range(n):
        deg_per_turn = 360 * bench.years[i] / span
        sin, cos = sin_cos((FIRST_TURNS + STEP_TURNS * lane_numbers()) * deg_per_turn)
        store_first(scanner.x, i * WIDTH, WIDTH, cos)
        store_first(scanner.y, i * WIDTH, WIDTH, sin)
        advance_rad = math.radians(WIDTH * STEP_TURNS * deg_per_turn)
        scanner.turn[i, 0], scanner.turn[i, 1] = math.cos(advance_rad), math.sin(advance_rad)
    count = max(int((HIGHEST_FREQUENCY * span - FIRST_TURNS) / STEP_TURNS) + 3, 3)
    for first in range(0, count, WIDTH):
        store_first(scanner.power, first, WIDTH, _power(scanner, n))
        for i in range(n):
            x, y = load_first(scanner.x, i * WIDTH, WIDTH), load_first(scanner.y, i * WIDTH, WIDTH)
            by_cos, by_sin = scanner.turn[unsigned(i), 0], scanner.turn[unsigned(i), 1]
            store_first(scanner.x, i * WIDTH, WIDTH, fused(x, by_cos, -(y * by_sin)))
            store_first(scanner.y, i * WIDTH, WIDTH, fused(x, by_sin, y * by_cos))
    return count


@kernel
def try_shapes(scanner: Scanner, bench: Bench, turns: float, candidate: np.ndarray) -> None:
    """Try every eccentricity and phase at one frequency, and let any that has more power replace the candidate."""
    n, cells_per_year = bench.n_transits[0], _TABLE_ROWS * WIDTH * turns / span_years(bench)
    for shape in range(len(_ECCENTRICITIES)):
        for i in range(n):
            cell = math.floor(cells_per_year * bench.years[unsigned(i)])
            at = (shape * _TABLE_ROWS + cell % _TABLE_ROWS) * 4 * WIDTH + cell // _TABLE_ROWS % WIDTH
            store_first(scanner.x, i * WIDTH, WIDTH, load_first(scanner.places, at, WIDTH))
            store_first(scanner.y, i * WIDTH, WIDTH, load_first(scanner.places, at + 2 * WIDTH, WIDTH))
        power = _power(scanner, n)
        for _ in range(WIDTH):
            better = bits_of(power > candidate[POWER])
            if not better:
                break
            best = lowest_bit(better)
            candidate[POWER], candidate[TURNS] = lane(power, best), turns
            candidate[ECCENTRICITY] = _ECCENTRICITIES[shape]
            candidate[PERIASTRON_TURNS] = -best / WIDTH - _FIRST_PHASES[shape]


@inlined
def _keep_highest_peaks(power: np.ndarray, count: int, peaks: np.ndarray) -> None:
    """Fill candidates with the highest circular peaks, beyond the long periods, in falling order."""
    first = math.ceil(3 * _N_LONG * _FINE_STEP_TURNS / STEP_TURNS)
    for i in range(first, count - 1):
        if power[i] > peaks[-1, POWER] and power[i] >= power[i + 1] and (power[i] > power[i - 1] or i == first):
            rank = len(peaks) - 1
            while rank and power[i] > peaks[rank - 1, POWER]:
                peaks[rank, POWER], peaks[rank, TURNS] = peaks[rank - 1, POWER], peaks[rank - 1, TURNS]
                rank -= 1
            peaks[rank, POWER], peaks[rank, TURNS] = power[i], FIRST_TURNS + STEP_TURNS * i


@kernel
def search(scanner: Scanner, bench: Bench) -> None:
    """Fill the candidates, each with the best trial near its frequency. One that is not used has no power."""
    candidates = scanner.candidates
    for number in range(N_CANDIDATES):
        for field in range(candidates.shape[1]):
            candidates[number, field] = 0.0
    prepare(scanner, bench)
    _keep_highest_peaks(scanner.power, scan_circular(scanner, bench), candidates[_N_LONG:])
    for number in range(N_CANDIDATES):
        is_long = number < _N_LONG
        middle = FIRST_TURNS + (3 * number + 1) * _FINE_STEP_TURNS if is_long else candidates[number, TURNS]
        for side in range(-1, 2 if middle > 0 else -1):
            try_shapes(scanner, bench, middle + side * _FINE_STEP_TURNS, candidates[number])


def periodogram(means: Means) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies per year, and the best trial's power at each, for one source with fixed variances."""
    bench = Bench.for_transits(len(means.years))
    lay_out(bench, means, 0)
    bench.weight[: len(means.years)] = 1 / means.variance_mas2
    scanner = Scanner.beside(bench, span := float(np.ptp(means.years)))
    prepare(scanner, bench)
    turns = np.arange(FIRST_TURNS, HIGHEST_FREQUENCY * span, _FINE_STEP_TURNS)
    best = np.zeros((len(turns), scanner.candidates.shape[1]))
    for own, candidate in zip(turns, best, strict=True):
        try_shapes(scanner, bench, own, candidate)
    return turns / span, best[:, POWER]
