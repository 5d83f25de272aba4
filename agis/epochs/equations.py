"""The equations of epoch astrometry, solved on the kernel of the secondary solutions.

Each source's equations are made just before they are solved, in the same small arrays. Those of a whole
batch would not stay in the processor's cache.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_YEAR, S_PER_DAY, VISIBILITY_GAP_DAYS
from agis.epochs.design import design_in_lanes, design_of
from agis.epochs.observations import Ccds, Epochs, Fact, fetch_ccds_ahead
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import WIDTH, load, store
from agis.solver.decisions.acceptance import visibility_periods
from agis.solver.sources.source_update import (
    OUTLIER_DOWNWEIGHT,
    Prior,
    Problem,
    RowFit,
    SourceRows,
    SourceUpdate,
    Weighting,
    update_source,
)
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import update_by_transit

_TRANSIT_GAP_YEARS, _VISIBILITY_GAP_YEARS = 120 / S_PER_DAY / 365.25, VISIBILITY_GAP_DAYS / 365.25


class Motion(NamedTuple):
    epoch_years: float  # the reference epoch, from DR4's
    growth_per_year: np.ndarray  # of each source's distance; its parallax and displacement shrink with it


class Solved(NamedTuple):
    update: SourceUpdate
    transits: np.ndarray
    visibility_periods: np.ndarray  # of the good observations


def solve(epochs: Epochs, motion: Motion, prior: Prior, weighting: Weighting, keep_rows: bool) -> Solved:
    """Fit each source to its CCD observations, in mas and Julian years from its origin.

    A sixth parameter in `prior` is the colour's. Without `keep_rows`, the update has no residuals or weights.
    """
    (n_sources, n_parameters), longest = prior.mean.shape, np.diff(epochs.offsets).max(initial=0)
    rows = SourceRows(epochs.offsets.copy(), np.empty((n_parameters, longest)), *np.empty((2, longest)))
    problem = Problem.of(rows, rows.without_rows(), prior, weighting, epochs.facts["low"][:, Fact.AGIS_EXCESS_NOISE])
    kept = RowFit(*np.empty((3, epochs.offsets[-1] if keep_rows else 0)))
    solved = Solved(problem.update._replace(along=kept), *np.empty((2, n_sources), np.int64))
    _solve_each(epochs.offsets, epochs.ccds, motion, problem, solved)
    return solved


def transit_numbers(years: np.ndarray) -> np.ndarray:
    """Return a number that changes from one transit to the next, for a source's observations in order of time."""
    return np.cumsum(np.diff(years, prepend=0) > _TRANSIT_GAP_YEARS)


def transits_of(epochs: Epochs) -> Transits:
    """Group each source's observations into transits, which a gap of two minutes parts."""
    counts = np.diff(epochs.offsets)
    return Transits.of(np.repeat(np.arange(len(counts)), counts), transit_numbers(epochs.ccds.years), len(counts))


def solve_by_transit(epochs: Epochs, motion: Motion, keep_rows: bool) -> Solved:
    """Fit as `solve` does, with noise that a transit's CCDs share.

    Each source is judged alone, so that its result does not depend on what else is in the file.
    """
    ccds, n_sources = epochs.ccds, len(epochs.offsets) - 1
    source, years = np.repeat(np.arange(n_sources), np.diff(epochs.offsets)), ccds.years - motion.epoch_years
    design = design_of(ccds.scan_angle_deg, ccds.parallax_factor, years, motion.growth_per_year[source])
    rows = SourceRows(
        epochs.offsets.copy(), design, np.array(ccds.position_mas, float), np.square(ccds.error_mas, dtype=float)
    )
    transits = transits_of(epochs)
    both = (rows, rows.without_rows()), (transits, Transits.of(source[:0], source[:0], n_sources))
    # With no population to take the noise from, even doubtful noise of a source's own must count.
    update = update_by_transit(*both, Prior.none(n_sources, len(design)), doubt_sigma=0.0).update
    good = update.along.downweight >= OUTLIER_DOWNWEIGHT
    periods = visibility_periods(source[good], years[good] * NS_PER_YEAR, n_sources, VISIBILITY_GAP_DAYS)
    return Solved(
        update if keep_rows else update._replace(along=RowFit(*np.empty((3, 0)))), np.diff(transits.offsets), periods
    )


@kernel
def _solve_each(offsets: np.ndarray, ccds: Ccds, motion: Motion, problem: Problem, out: Solved) -> None:
    own, kept = problem.update.along, out.update.along
    for source in range(len(out.transits)):
        first, n = offsets[source], offsets[source + 1] - offsets[source]
        # Every source in turn takes the first rows of the small arrays.
        problem.along.offsets[source], problem.along.offsets[source + 1] = 0, n
        _fill_rows(ccds, first, n, motion.epoch_years, motion.growth_per_year[source], problem)
        update_source(problem, source)
        out.transits[source], out.visibility_periods[source] = _count_groups(ccds.years, first, n, own.downweight)
        for field in range(len(own)):
            for i in range(n if len(kept.weight) else 0):
                kept[field][unsigned(first + i)] = own[field][unsigned(i)]


@inlined
def _fill_rows(ccds: Ccds, first: int, n: int, epoch_years: float, growth_per_year: float, problem: Problem) -> None:
    rows = problem.along
    for row in range(0, n, WIDTH):
        at, count = first + row, n - row
        fetch_ccds_ahead(ccds, at)
        years, error_mas = load(ccds.years, at, 0, count) - epoch_years, load(ccds.error_mas, at, 0, count)
        angle_deg, factor = load(ccds.scan_angle_deg, at, 0, count), load(ccds.parallax_factor, at, 0, count)
        partials = (
            *design_in_lanes(angle_deg, factor, years, growth_per_year),
            -load(ccds.colour_factor, at, 0, count),
        )
        for parameter in range(len(problem.parameters)):
            store(rows.design, parameter * len(rows.residual_mas) + row, 0, count, partials[parameter])
        store(rows.residual_mas, row, 0, count, load(ccds.position_mas, at, 0, count))
        store(rows.variance_mas2, row, 0, count, error_mas * error_mas)
        store(problem.update.along.downweight, row, 0, count, 1.0)


@inlined
def _count_groups(years: np.ndarray, first: int, n: int, downweight: np.ndarray) -> tuple[int, int]:
    last, last_good, transits, periods = -math.inf, -math.inf, 0, 0
    for i in range(n):
        now = years[unsigned(first + i)]
        transits, last = transits + (now - last > _TRANSIT_GAP_YEARS), now
        if downweight[unsigned(i)] >= OUTLIER_DOWNWEIGHT:
            periods, last_good = periods + (now - last_good >= _VISIBILITY_GAP_YEARS), now
    return transits, periods
